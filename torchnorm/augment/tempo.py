"""Changing the tempo without the pitch, and the pitch without the tempo."""

import math
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import drawn_within
from .._core.batch import Padded, zero_padding
from .._core.moves import Draws, Linear, Move, OfSpeech
from .._core.ranges import Range, interval
from .._ops.plain.draws import TICKS
from .._ops.plain.speed import Speed, at_other_speeds, new_lengths
from ..waveform._with_factors import WithFactors, speed_settings
from ._shared import WithRate
from ._wsola import hop_for, offsets_for, overlapped

_OCTAVE = 12


class Tempo(WithFactors):
    """Let each row be spoken at a random tempo, and keep its pitch. It does nothing in ``eval()``.

    It joins pieces of 30 ms where their waveforms fit, as ``sox tempo`` does, so a sound may lie up to 15 ms from its
    exact place. It returns ``(waveforms, lengths)``. A row at the factor 1 is copied.

    Args:
        factors: The tempos that a row draws from, each from 0.5 to 2. They are rounded to thousandths.
        continuous: Draw any tempo from the smallest of ``factors`` to the largest.
        p: The probability that a row draws a tempo; the others stay as they are.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` in. The output is padded for the slowest possible tempo.

    Source:
        Verhelst and Roelands, ICASSP 1993.

    Example:
        >>> y, lengths = torchnorm.Tempo([1.25])(torch.zeros(2, 1000), [1000, 500])
        >>> y.shape, lengths
        (torch.Size([2, 800]), tensor([800, 400]))
    """

    _checks: ClassVar[Checks] = {**WithFactors._checks, "sample_rate": checks.sample_rate}

    def __init__(
        self,
        factors: float | Sequence[float] = (0.9, 1.0, 1.1),
        continuous: bool = False,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def _as_heard(self, x: Tensor, speech: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        """``speech``, cut and joined at the places that suit ``x``."""
        speeds = self._speeds(x, draws)
        steps, width = speeds.steps, speeds.width
        counts = new_lengths(lengths, speeds)
        if x.numel() == 0:
            return speech.new_zeros(x.shape[0], width), counts
        hop = hop_for(self.sample_rate)
        offsets = offsets_for(x, steps, torch.full_like(steps, TICKS), width, hop)
        return zero_padding(overlapped(speech, offsets, width, hop), counts), counts

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        x = zero_padding(x, lengths)
        return self._as_heard(x, x, lengths, draws)

    def _move(self, x: Tensor, lengths: Tensor, draws: Draws, y: Tensor) -> Move:
        def follow(audio: Tensor, counts: Tensor, room: str) -> Padded:
            return self._as_heard(zero_padding(x, lengths), audio, counts, draws)

        return Linear(follow, (x.shape[1], y.shape[1]), lengths, *self.time_map(lengths, draws))


class PitchShift(WithRate):
    """Raise or lower each row by a random interval, and keep its tempo. It does nothing in ``eval()``.

    It changes the speed as :class:`SpeedPerturb` does, and then the tempo back as :class:`Tempo` does. So the formants
    move with the pitch. The ratio of the frequencies is rounded to thousandths.

    Args:
        semitones: The interval, from -12 to 12: a number, or a range from which each row draws.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        Verhelst and Roelands, ICASSP 1993, for the change of tempo.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 200 * torch.arange(16000) / 16000)
        >>> int(torch.fft.rfft(torchnorm.PitchShift(12)(tone)).abs().argmax())
        400
    """

    changes_speech = True
    _shown = ("semitones", "p")
    _checks: ClassVar[Checks] = {**WithRate._checks, "semitones": partial(interval, low=-_OCTAVE, high=_OCTAVE)}
    semitones: tuple[float, float]

    def __init__(
        self,
        semitones: Range = (-3.0, 3.0),
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"semitones"`` of each row."""
        return {"semitones": self.uniform(x, self.semitones).clamp(*self.semitones)}

    def _speeds(self, x: Tensor, draws: Draws) -> Speed:
        semitones = drawn_within("semitones", draws["semitones"], *self.semitones)
        low, high = (TICKS * 2 ** (end / _OCTAVE) for end in self.semitones)
        smallest, largest = math.floor(low), math.ceil(high)
        steps = (TICKS * 2 ** (semitones / _OCTAVE)).round().long().clamp(smallest, largest)
        return speed_settings(x, steps, smallest, largest)

    def _as_heard(self, x: Tensor, speech: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        """``speech``, cut and joined at the places that suit ``x``."""
        speeds = self._speeds(x, draws)
        hop = hop_for(self.sample_rate)
        fast, _ = at_other_speeds(x, lengths, speeds)
        offsets = offsets_for(fast, torch.full_like(speeds.steps, TICKS), speeds.steps, x.shape[1], hop)
        if speech is not x:
            fast, _ = at_other_speeds(speech, lengths, speeds)
        return overlapped(fast, offsets, x.shape[1], hop)

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return self._as_heard(x, x, lengths, draws)

    def _move(self, x: Tensor, lengths: Tensor, draws: Draws, y: Tensor) -> Move | None:
        def follow(audio: Tensor, counts: Tensor, room: str) -> Padded:
            return zero_padding(self._as_heard(x, audio, counts, draws), counts), counts

        return OfSpeech(follow) if x.numel() else None
