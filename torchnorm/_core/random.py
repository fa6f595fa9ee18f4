"""Random draws for the augmentations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import checks
from .precision import like


def uniform(count: int, x: Tensor, generator: torch.Generator | None) -> Tensor:
    """``(rows, count)`` draws from [0, 1), the same for one generator whatever ``x``'s device and dtype."""
    device = x.device if generator is None else generator.device
    return like(torch.rand(x.shape[0], count, generator=generator, device=device, dtype=torch.float32), x)


def interval(name: str, value: Any, **limits: Any) -> tuple[float, float]:
    """One number, or a ``(low, high)`` pair."""
    pair = tuple(value) if isinstance(value, Sequence) and not isinstance(value, str) else (value, value)
    ends = [checks.number(name, end, **limits) for end in pair]
    if len(ends) != 2 or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a number or a pair (low, high) with low <= high, got {value!r}")
    return ends[0], ends[1]


def within(bounds: tuple[float, float], draw: Tensor) -> Tensor:
    return bounds[0] + (bounds[1] - bounds[0]) * draw
