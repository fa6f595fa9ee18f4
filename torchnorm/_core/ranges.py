"""From uniform draws to numbers in a range."""

import math
from typing import Any

from torch import Tensor

from . import checks

Range = float | tuple[float, float]
"""``(low, high)``, or one number."""


def pick(draw: Tensor, count: Tensor | int) -> Tensor:
    """An integer from 0 to ``count - 1``. The product alone could be rounded up to ``count``."""
    return (draw * count).long().clamp(max=count - 1)


def interval(name: str, value: Any, **limits: Any) -> tuple[float, float]:
    """One number, or a ``(low, high)`` pair."""
    ends = [checks.number(name, end, **limits) for end in checks.listed(name, value)]
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be a number or a pair (low, high) with low <= high, got {value!r}")
    return ends[0], ends[-1]


def within(bounds: tuple[float, float], draw: Tensor) -> Tensor:
    return bounds[0] + (bounds[1] - bounds[0]) * draw


Count = int | tuple[int, int]
"""An integer, or ``(low, high)`` with both ends included."""


def count_range(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> Count:
    ends = [checks.integer(name, end, minimum, maximum) for end in checks.listed(name, value)]
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be an integer or a pair (low, high) with low <= high, got {value!r}")
    return ends[0] if len(ends) == 1 else (ends[0], ends[1])


def ends_of(count: Count) -> tuple[int, int]:
    return count if isinstance(count, tuple) else (count, count)
