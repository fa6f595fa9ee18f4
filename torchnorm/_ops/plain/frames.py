"""From samples to spectra and energies."""

from typing import Any, NamedTuple

from torch import Tensor

from ..._core.internals import is_tracing
from ..._core.pieces import Count, Piece, at_least, at_most
from ..._core.precision import computing_dtype, widen
from ..._core.streaming import Call
from .analysis import ANALYSIS, Analysis, output_shape


class Framing(NamedTuple):
    """How a waveform is cut into frames, and what is done to each before its FFT."""

    size: int
    shift: int
    fft_size: int
    preemphasis: float
    zero_mean: bool
    raw_energy: bool

    @property
    def silence(self) -> int:
        """Behind so many zeros, a row's last frame holds nothing else."""
        return self.size + 2 * self.shift

    def frame_counts(self, lengths: Count) -> Any:
        return at_least(lengths - (self.size - self.shift), 0) // self.shift

    def advance(self, chunk: Piece, call: Call) -> tuple[Piece, Count]:
        """The samples from the start of the next frame on, and the number of whole frames in them."""
        samples = call.kept("samples", chunk.data, self.size - 1).then(chunk)
        gap: Count = 0
        if self.shift > self.size:  # the samples between two frames are left out
            gap = call.number("gap", chunk.data)
            skipped = at_most(gap, samples.counts)
            samples = samples.cut(skipped, samples.counts, samples.size)
            gap = gap - skipped
        frames = self.frame_counts(samples.counts)
        done = frames * self.shift
        if self.shift > self.size:
            call.keep_number("gap", gap + at_least(done - samples.counts, 0))
            done = at_most(done, samples.counts)
        call.keep("samples", samples, done, self.size - 1)
        return samples, frames

    def analyse(self, samples: Tensor, counts: Tensor, window: Tensor, power: bool, bank: Tensor | None) -> Tensor:
        """Magnitudes or powers, through ``bank`` if it is given, and then each frame's energy in one more column."""
        settings = Analysis(
            window=window,
            bank=bank,
            size=self.size,
            shift=self.shift,
            fft_size=self.fft_size,
            preemphasis=self.preemphasis,
            zero_mean=self.zero_mean,
            raw_energy=self.raw_energy,
            power=power,
        )
        rows, frames, columns = output_shape(samples, settings)
        if not is_tracing() and (rows == 0 or frames <= 0):  # the FFT refuses empty input
            frames = max(frames, 0)
            return widen(samples)[:, :frames, None].expand(rows, frames, columns)
        return ANALYSIS(samples, counts, settings, computing_dtype(samples.dtype))
