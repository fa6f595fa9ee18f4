"""Moving a row in time, and losing parts of it."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import drawn_within
from .._core.moves import Draws
from .._core.ranges import Count, Range, count_range, ends_of, interval
from .._ops.plain.draws import PARTS, Masks, masks_along
from ..waveform._filters import delayed
from ._shared import WithRate

_LONGEST_MS = 1e6


class Shift(WithRate):
    """Move each row in time, within its own length. It does nothing in ``eval()``.

    Args:
        ms: The delay in milliseconds, which is negative for an advance: a number, or a range from which each row draws.
        wrap: What leaves at one end comes back at the other. Otherwise it is lost, and silence comes in.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The time shift of the Speech Commands recipe, Warden, 2018.

    Example:
        >>> torchnorm.Shift(ms=1, sample_rate=1000)(torch.tensor([0.1, 0.2, 0.3]))
        tensor([0.0000, 0.1000, 0.2000])
    """

    changes_speech = True
    _shown = ("ms", "wrap", "p")
    _checks: ClassVar[Checks] = {
        **WithRate._checks,
        "ms": partial(interval, low=-_LONGEST_MS, high=_LONGEST_MS),
        "wrap": checks.flag,
    }
    ms: tuple[float, float]
    wrap: bool

    def __init__(
        self,
        ms: Range = (-100.0, 100.0),
        wrap: bool = False,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's delay, in ``"samples"``."""
        return {"samples": (self.uniform(x, self.ms) * (self.sample_rate / 1000)).round().long()}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        if not self.wrap:
            return delayed(x, draws["samples"])
        delays = draws["samples"] % lengths.clamp_min(1)
        return delayed(x, delays) + delayed(x, delays - lengths)

    def time_map(self, lengths: Tensor, draws: Draws) -> tuple[float, Tensor]:
        return 1.0, draws["samples"]

    def _wraps(self) -> bool:
        return self.wrap


class DropChunk(WithRate):
    """Silence random stretches of each row, as lost packets do. It does nothing in ``eval()``.

    Args:
        count: The number of stretches in a row: an integer, or ``(low, high)``. They may overlap.
        ms: The duration of one in milliseconds: a number or a range.
        share: The largest share of the row in one, so that a short row is not erased.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The time dropping of SpeechBrain, Ravanelli and others, 2021.

    Example:
        >>> int((torchnorm.DropChunk(count=1, ms=10)(torch.ones(8000)) == 0).sum())
        160
    """

    _shown = ("count", "ms", "p")
    _checks: ClassVar[Checks] = {
        **WithRate._checks,
        "count": partial(count_range, maximum=1000),
        "ms": partial(interval, low=0, high=_LONGEST_MS),
        "share": checks.fraction,
    }
    count: Count
    ms: tuple[float, float]
    share: float

    def __init__(
        self,
        count: Count = (1, 5),
        ms: Range = (62.5, 125.0),
        share: float = 0.2,
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """``"chunks"`` of ``(batch, count, 2)``: each one's first sample, and the one after its last."""
        fewest, most = ends_of(self.count)
        shortest, longest = (round(ms * self.sample_rate / 1000) for ms in self.ms)
        parts = round(self.share * PARTS)
        masks = Masks(fewest, most, shortest, longest, parts, total_parts=None, overhang=False, draws=2 * most + 1)
        every_row = torch.ones_like(lengths, dtype=torch.bool)
        return {"chunks": masks_along(self._numbers(masks.draws, x), lengths, masks, every_row)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        starts, ends = drawn_within("chunks", draws["chunks"], 0, lengths[:, None, None]).unbind(2)
        ones = torch.ones_like(starts, dtype=torch.int32)
        edges = ones.new_zeros(x.shape[0], x.shape[1] + 1).scatter_add(1, starts, ones).scatter_add(1, ends, -ones)
        return torch.where(edges.cumsum(1, dtype=torch.int32)[:, :-1] > 0, 0, x)
