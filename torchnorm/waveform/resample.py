"""Changing the sample rate."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_waveforms
from .._core.context import context
from .._core.declaration import Declaration, resampling
from .._core.layer import Layer
from .._core.moves import Linear
from .._core.pieces import Piece, at_least, choose
from .._core.record import add_move
from .._core.streaming import Call
from .._ops.plain.speed import Speed, interpolated, reach_of


def _checked_rate(name: str, rate: int) -> int:
    """Only the ratio of the two rates counts, so small numbers serve too."""
    return checks.integer(name, rate, 1, checks.SAMPLE_RATES[1])


def _period(orig_freq: int, new_freq: int) -> tuple[int, int]:
    """The numbers of inputs and of outputs after which the two fall on the same time again."""
    common, rest = orig_freq, new_freq
    while rest:  # Euclid's algorithm, because torch.compile cannot trace math.gcd
        common, rest = rest, common % rest
    return orig_freq // common, new_freq // common


def resample(x: Tensor, lengths: Lengths = None, *, orig_freq: int, new_freq: int) -> tuple[Tensor, Tensor]:
    """Change the sample rate of each waveform.

    The layer is :class:`torchnorm.Resample`, which describes the filter.

    Args:
        x: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        orig_freq: Their sample rate, in Hz.
        new_freq: The sample rate of the result.

    Returns:
        The waveforms and their new lengths, ``length * new_freq / orig_freq`` rounded up.

    Example:
        >>> y, lengths = torchnorm.functional.resample(torch.zeros(2, 800), [800, 401], orig_freq=8000, new_freq=16000)
        >>> y.shape, lengths
        (torch.Size([2, 1600]), tensor([1600,  802]))
    """
    batch = as_waveforms(x, lengths)
    inputs, outputs = _period(_checked_rate("orig_freq", orig_freq), _checked_rate("new_freq", new_freq))
    width = (batch.data.shape[1] * outputs + inputs - 1) // inputs
    steps = torch.full_like(batch.lengths, inputs)
    return interpolated(batch, Speed(steps, outputs, inputs, width))


class Resample(Layer):
    """Change the sample rate. It returns ``(waveforms, lengths)``, and :class:`Sequential` passes the new lengths on.

    The filter is a windowed sinc, which delays nothing. It is flat within 0.1 dB up to 91 % of the lower Nyquist
    frequency, which is 7.3 kHz for audio at 16 kHz. Aliases and images are at least 80 dB down. Each row is taken to
    have zeros beyond its ends. Equal rates change nothing.

    Args:
        orig_freq: The sample rate of the input, in Hz.
        new_freq: The sample rate of the output.

    Shape:
        ``(batch, samples)`` in. A row of n samples gives ``n * new_freq / orig_freq``, rounded up.

    Source:
        Band-limited interpolation, with the three-term window of Nuttall, 1981.

    Example:
        >>> chain = torchnorm.Sequential(torchnorm.Resample(8000, 16000), torchnorm.KaldiFrontEnd())
        >>> chain(0.1 * torch.randn(2, 8000), [8000, 4000])[1]
        tensor([98, 48])
    """

    _shown = ("orig_freq", "new_freq")
    _checks: ClassVar[Checks] = {"orig_freq": _checked_rate, "new_freq": _checked_rate}

    def __init__(self, orig_freq: int, new_freq: int) -> None:
        super().__init__()
        self.orig_freq = orig_freq
        self.new_freq = new_freq

    @property
    def _reach(self) -> int:
        """An output needs so many input samples on each side."""
        return 0 if self.orig_freq == self.new_freq else reach_of(self.orig_freq, self.new_freq)

    def _declaration(self) -> Declaration:
        return resampling(self.orig_freq, self.new_freq)._replace(delay=self._reach, returns_lengths=True)

    def forward(self, x: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        resampled = partial(resample, orig_freq=self.orig_freq, new_freq=self.new_freq)
        y, counts = resampled(x, lengths)
        if context.record is not None:
            scale = self.new_freq / self.orig_freq

            def follow(audio: Tensor, own_lengths: Tensor, room: str) -> tuple[Tensor, Tensor]:
                return resampled(audio, own_lengths)

            add_move(Linear(follow, (x.shape[-1], y.shape[-1]), as_waveforms(x, lengths).lengths, scale))
        return y, counts

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        # The kept samples start at a whole period, so their outputs fall on the times of the stream's.
        inputs, outputs = _period(self.orig_freq, self.new_freq)
        reach = self._reach

        def outputs_of(count: Any) -> Any:
            return (count * outputs + inputs - 1) // inputs

        earlier = call.kept("samples", chunk.data, 2 * reach + inputs)
        x = earlier.then(chunk)
        call.keep("samples", x, at_least(x.counts - 2 * reach, 0) // inputs * inputs, 2 * reach + inputs)
        y = Piece(self.forward(x.data, x.lengths)[0], outputs_of(x.counts))
        start = outputs_of(at_least(earlier.counts - reach, 0))
        stop = choose(call.final, y.counts, outputs_of(at_least(x.counts - reach, 0)))
        return y.cut(start, stop, outputs_of(chunk.size + reach))
