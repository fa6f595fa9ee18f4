"""The noise estimate that all spectral layers share: measured in one of three ways, given, or tracked."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.batch import Batch, Lengths, frames_for_kernels
from .._core.constants import Constant
from .._core.declaration import Declaration, Domain
from .._core.layer import Layer
from .._core.pieces import Piece, choose
from .._core.precision import cast_like
from .._core.streaming import Call
from .._formats.files import PathLike
from .._formats.julius.noise import read_noise_spectrum
from .._ops.plain.noise import (
    QUIET_SPAN,
    clean_magnitudes,
    estimate,
    first_estimate,
    levels_of,
    magnitudes_of,
    quiet_frames,
    track,
    with_phase,
)
from ._without_silence import HISTORY, mean_over_rms, quietest_mean, rms_from_minimum, smoothed_power

Noise = Tensor | Sequence[float] | PathLike | None
checked_tracking = partial(checks.optional_number, low=0, high=1, ends="[)")
checked_source = partial(checks.choice, allowed=("leading", "quietest", "minimum"))


def _checked_noise(name: str, noise: Noise) -> Constant:
    constant = Constant(name, read_noise_spectrum(noise) if isinstance(noise, (str, os.PathLike)) else noise)
    checks.finite_tensor(name, constant.host, 0)
    return constant


def check_tracking_of(noise_from: str, tracking: float | None) -> None:
    if noise_from == "minimum" and tracking is not None:
        raise ValueError("tracking cannot be used with noise_from='minimum', which follows the noise by itself")


def mean_from_minimum(smoothed: Tensor, lengths: Tensor) -> Tensor:
    """The noise's mean magnitude in FFT bins."""
    return mean_over_rms(1) * rms_from_minimum(smoothed, lengths, 1)


def noise_for(spectrum: Tensor, noise: Tensor | None) -> Tensor | None:
    """A given noise as ``(1 or batch, bins)``, ready for a computation on the batch ``spectrum``."""
    if noise is None:
        return None
    rows, _, bins = spectrum.shape
    fits_rows = noise.ndim == 1 or (noise.ndim == 2 and (noise.shape[0] == 1 or noise.shape[0] == rows))
    if not fits_rows or noise.shape[-1] != bins:
        raise ValueError(
            f"noise must be (bins,) or (batch, bins) for x's {rows} rows of {bins} bins, got shape {tuple(noise.shape)}"
        )
    return cast_like(noise, spectrum).reshape(-1, bins)


class NoiseReducer(Layer):
    """A layer that cleans magnitudes by :meth:`_rule`, given a noise estimate."""

    _takes_complex = True
    _streaming_hint = "use noise_from='minimum'"
    _checks: ClassVar[Checks] = {
        "noise_frames": partial(checks.integer, minimum=1),
        "tracking": checked_tracking,
        "noise_from": checked_source,
        "noise": KeptAs("_noise", checks.optional(_checked_noise)),
    }
    noise_frames: int
    tracking: float | None
    noise_from: str
    _noise: Constant | None

    def _derive(self, before: Mapping[str, Any]) -> None:
        check_tracking_of(self.noise_from, self.tracking)

    @property
    def noise(self) -> Tensor | None:
        """The given noise spectrum, on the host."""
        return None if self._noise is None else self._noise.host

    def _given_noise(self, spectrum: Tensor) -> Tensor | None:
        return None if self._noise is None else noise_for(spectrum, self._noise.cast_like(spectrum))

    def _rule(self, magnitudes: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def _with_fixed_noise(self, magnitudes: Tensor, lengths: Tensor, noise: Tensor) -> Tensor:
        """The rule as a fused operation, for a noise of ``(1 or batch, bins)``. Only a layer that streams needs it."""
        raise NotImplementedError

    @property
    def _source(self) -> str:
        """A given noise replaces any estimate."""
        return self.noise_from if self._noise is None else "given"

    def _mean_from_minimum(self, smoothed: Tensor, lengths: Tensor) -> Tensor:
        return mean_from_minimum(smoothed, lengths)

    def _estimate_noise(self, magnitudes: Tensor, lengths: Tensor) -> Tensor:
        if self._source == "minimum":
            return self._mean_from_minimum(smoothed_power(magnitudes, lengths), lengths)
        given = quietest_mean(magnitudes) if self._source == "quietest" else self._given_noise(magnitudes)
        return estimate(magnitudes, lengths, self.noise_frames, given, self.tracking)

    def _batch(self, x: Tensor, lengths: Lengths) -> Batch:
        return frames_for_kernels(x, lengths, allow_complex=True, is_causal=lengths is None and self.lookahead == 0)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = self._batch(x, lengths).widened()
        if batch.empty:
            return x.clone()

        def clean(magnitudes: Tensor) -> Tensor:
            return self._rule(magnitudes, self._estimate_noise(magnitudes, batch.lengths))

        return batch.restore(clean_magnitudes(batch.data, batch.lengths, clean))

    def _declaration(self) -> Declaration:
        """The delay is the first frame's. Once the noise is known there is none."""
        delays = {"quietest": None, "leading": self.noise_frames - 1}
        return Declaration(Domain.SPECTRA, Domain.SPECTRA, delay=delays.get(self._source, 0))

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        spectrum = call.held_back(chunk, self.lookahead or 0)
        if spectrum.empty:
            return spectrum.with_data(spectrum.data.clone())
        magnitudes = spectrum.with_data(magnitudes_of(spectrum.data))
        noise = self._next_noise(magnitudes, call)
        if self.tracking is None and self._source != "minimum":
            cleaned = self._with_fixed_noise(magnitudes.data, magnitudes.lengths, noise[:, 0])
        else:
            cleaned = self._rule(magnitudes.data, noise)
        return spectrum.with_data(with_phase(cleaned, spectrum.data, magnitudes.data))

    def _next_noise(self, chunk: Piece, call: Call) -> Tensor:
        x = chunk.data
        if self._source == "minimum":
            earlier = call.kept("power", x, HISTORY)
            power = call.with_history("power", chunk.with_data(smoothed_power(x, chunk.lengths, earlier)), HISTORY)
            noise = power.with_data(self._mean_from_minimum(power.data, power.lengths))
            return noise.cut(earlier.counts, noise.counts, chunk.size).data
        first = first_estimate(x, chunk.lengths, self.noise_frames, self._given_noise(x))
        if self.tracking is None:
            return first if self._source == "given" else call.first_of_all("noise", first, chunk.counts)
        levels = call.with_history("levels", chunk.with_data(levels_of(x)), QUIET_SPAN - 1)
        is_quiet = levels.with_data(quiet_frames(levels.data).to(x.dtype))
        is_quiet = is_quiet.cut(levels.counts - chunk.counts, levels.counts, chunk.size)
        earlier = call.kept("noise", x, 1)
        tracked = track(x, is_quiet.data > 0, choose(earlier.counts > 0, earlier.data, first), self.tracking)
        call.with_history("noise", chunk.with_data(tracked), 1)
        return tracked
