"""Random filters. Each has a linear phase and no delay, so labels and clean targets stay where they are."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.moves import Draws
from .._core.ranges import Count, Range, count_range, ends_of, interval, within
from ..waveform._filters import with_gains
from ._shared import WithRate

_MEL_CORNER = 700  # Hz
_OCTAVES = 6  # from the equalizer's lowest band to its highest
_checked_hertz = partial(interval, low=1, high=1e6)
_checked_order = partial(checks.integer, minimum=1, maximum=32)


def _on_mel_scale(bounds: tuple[float, float], numbers: Tensor) -> Tensor:
    """Frequencies that are uniform on that scale."""
    low, high = (math.log1p(end / _MEL_CORNER) for end in bounds)
    return (_MEL_CORNER * within((low, high), numbers).expm1()).clamp(*bounds)


def _butterworth(ratio: Tensor, order: int) -> Tensor:
    """The gain at ``ratio`` times the cutoff of a low-pass filter."""
    return (1 + ratio ** (2 * order)).rsqrt()


def _check_that_it_is_in_the_band(name: str, bounds: tuple[float, float], sample_rate: float) -> None:
    if bounds[0] >= sample_rate / 2:
        raise ValueError(f"{name} must start below half the sample_rate of {sample_rate:g} Hz, got {bounds[0]:g}")


class _WithCutoff(WithRate):
    _shown = ("cutoff", "order", "p")
    _checks: ClassVar[Checks] = {**WithRate._checks, "cutoff": _checked_hertz, "order": _checked_order}
    cutoff: tuple[float, float]
    order: int

    def _derive(self, before: Mapping[str, Any]) -> None:
        _check_that_it_is_in_the_band("cutoff", self.cutoff, self.sample_rate)

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's ``"cutoff"``, in Hz."""
        return {"cutoff": _on_mel_scale(self.cutoff, self.uniform(x))}

    def _ratios(self, x: Tensor, draws: Draws) -> Tensor:
        return self._frequencies(x) / draws["cutoff"][:, None].clamp_min(1)


class LowPass(_WithCutoff):
    """Take away the high frequencies of each row. It does nothing in ``eval()``.

    The gains are those of an analog Butterworth filter, but nothing is delayed.

    Args:
        cutoff: Where the gain is -3 dB, in Hz: a number, or a range from which each row draws on the mel scale.
        order: The gain falls by 6 dB an octave for each.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        Butterworth, 1930.

    Example:
        >>> whistle = torch.sin(2 * torch.pi * 6000 * torch.arange(8000) / 16000)
        >>> bool(torchnorm.LowPass(1000)(whistle).std() < 0.01)
        True
    """

    def __init__(
        self,
        cutoff: Range = (2000.0, 7500.0),
        order: int = 4,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return with_gains(x, _butterworth(self._ratios(x, draws), self.order))


class HighPass(_WithCutoff):
    """Take away the low frequencies of each row. It does nothing in ``eval()``.

    The gains are those of an analog Butterworth filter, blurred over about 30 Hz, but nothing is delayed.

    Args:
        cutoff: Where the gain is -3 dB, in Hz: a number, or a range from which each row draws on the mel scale.
        order: The gain falls by 6 dB an octave for each.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        Butterworth, 1930.

    Example:
        >>> hum = torch.sin(2 * torch.pi * 50 * torch.arange(8000) / 16000)
        >>> bool(torchnorm.HighPass(400)(hum).std() < 0.01)
        True
    """

    def __init__(
        self,
        cutoff: Range = (50.0, 400.0),
        order: int = 4,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return with_gains(x, _butterworth(1 / self._ratios(x, draws), self.order))


class BandStop(WithRate):
    """Take random bands of frequencies out of each row, without a delay. It does nothing in ``eval()``.

    Args:
        center: The middle of a band in Hz: a number, or a range from which each band draws on the mel scale.
        width: The distance between its two points of -3 dB, in Hz: a number or a range.
        count: The number of bands in a row: an integer, or ``(low, high)``.
        relative: Take ``width`` as a multiple of the band's middle.
        order: The steepness of the edges, as for :class:`LowPass`.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The frequency dropping of SpeechBrain, Ravanelli and others, 2021.

    Example:
        >>> tone = torch.sin(2 * torch.pi * 1000 * torch.arange(8000) / 16000)
        >>> bool(torchnorm.BandStop(center=1000, width=400)(tone).std() < 0.05)
        True
    """

    _shown = ("center", "width", "count", "p")
    _checks: ClassVar[Checks] = {
        **WithRate._checks,
        "center": _checked_hertz,
        "width": partial(interval, low=0, high=1e6),
        "count": partial(count_range, maximum=100),
        "relative": checks.flag,
        "order": _checked_order,
    }
    center: tuple[float, float]
    width: tuple[float, float]
    count: Count
    relative: bool
    order: int

    def __init__(
        self,
        center: Range = (200.0, 4000.0),
        width: Range = (200.0, 1000.0),
        count: Count = 1,
        relative: bool = False,
        order: int = 4,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def _derive(self, before: Mapping[str, Any]) -> None:
        _check_that_it_is_in_the_band("center", self.center, self.sample_rate)

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"center"`` and the ``"width"`` of each band in Hz, as ``(batch, bands)``. Unused ones have no width."""
        fewest, most = ends_of(self.count)
        count = fewest + self.integers(x, most - fewest + 1)
        center = _on_mel_scale(self.center, self._numbers(most, x))
        width = within(self.width, self._numbers(most, x)) * (center if self.relative else 1)
        return {"center": center, "width": torch.where(torch.arange(most, device=x.device) < count[:, None], width, 0)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        distances = (self._frequencies(x) - draws["center"][:, :, None]).abs().clamp_min(1e-3)
        return with_gains(x, _butterworth(draws["width"][:, :, None] / 2 / distances, self.order).prod(1))


class Equalizer(WithRate):
    """Give each row a random smooth frequency response, without a delay. It does nothing in ``eval()``.

    The bands are spread evenly over the six octaves below half the sample rate: at 16 kHz, seven lie at 125, 250, ...
    8000 Hz. Between them the gain in dB follows half a cosine.

    Args:
        db: The gain of a band in dB: a number, or a range from which each band draws.
        bands: The number of bands.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        A graphic equalizer. The default range is that of openWakeWord's recipe.

    Example:
        >>> torchnorm.Equalizer(db=20)(torch.full((2,), 0.05)).round(decimals=4)
        tensor([0.5000, 0.5000])
    """

    _shown = ("db", "bands", "p")
    _checks: ClassVar[Checks] = {
        **WithRate._checks,
        "db": partial(interval, low=-100, high=100),
        "bands": partial(checks.integer, minimum=2, maximum=100),
    }
    db: tuple[float, float]
    bands: int

    def __init__(
        self,
        db: Range = (-6.0, 6.0),
        bands: int = 7,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"db"`` of each band, as ``(batch, bands)``."""
        return {"db": within(self.db, self._numbers(self.bands, x))}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        octaves = (self._frequencies(x) * (2 / self.sample_rate)).log2().clamp(-_OCTAVES, 0)
        places = (1 + octaves / _OCTAVES) * (self.bands - 1)
        below = places.long().clamp_max(self.bands - 2)
        shares = torch.sin(torch.pi / 2 * (places - below)).square()
        db = torch.lerp(draws["db"][:, below], draws["db"][:, below + 1], shares)
        return with_gains(x, 10 ** (db / 20))
