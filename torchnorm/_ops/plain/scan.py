"""Recurrences along time in plain PyTorch: no loop over frames, and no matrix product for TF32 to round."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.internals import is_tracing
from .shifts import shifted_sum

_BLOCK = 256  # frames
_LONGEST_TRACED_PADDING = 512  # frames; a trace cannot leave out the steps that reach past a short input
_SMALLEST_RADIUS = 1e-3  # keeps the logarithm finite


def delayed(x: Tensor, frames: int, fill: float = 0.0) -> Tensor:
    """``x[:, t - frames]``. Indexing, unlike slicing, puts no condition on the length when traced."""
    source = torch.arange(x.shape[1], device=x.device) - frames
    return torch.where((source >= 0)[:, None], x.index_select(1, source.clamp_min(0)), fill)


def cumulative_sum(x: Tensor) -> Tensor:
    """A sum in two levels, as accelerators accumulate in float32 and would drift over an hour of frames."""
    size = x.shape[1]
    if not is_tracing() and size <= _BLOCK:
        return x.cumsum(1)
    starts = torch.arange(size // _BLOCK + 2, device=x.device) * _BLOCK
    blocks = x[:, (starts[:, None] + torch.arange(_BLOCK, device=x.device)).clamp_max(size - 1)].cumsum(2)
    before = delayed(blocks[:, :, -1].cumsum(1), 1)
    return (blocks + before[:, :, None]).flatten(1, 2).index_select(1, torch.arange(size, device=x.device))


def all_pole(x: Tensor, feedback: Sequence[Any], radius: float) -> Tensor:
    """``y[t] = x[t] + sum_k feedback[k] y[t - 1 - k]``, for poles within ``radius`` of the origin.

    Multiplying ``1 / A(z)`` above and below by ``A(-z)`` leaves a denominator in ``z ** 2`` whose poles are squared.
    That is repeated until they vanish, so nothing grows and the number of steps does not depend on the length.
    """
    negligible = torch.finfo(x.dtype).eps / 16
    memory = math.log(negligible) / math.log(max(radius, _SMALLEST_RADIUS))
    denominator = [1.0, *(-a for a in feedback)]
    order = len(feedback)
    stride = 1
    while stride < memory and (is_tracing() or stride < x.shape[1]):
        mirrored = [a if k % 2 == 0 else -a for k, a in enumerate(denominator)]
        if is_tracing() and order * stride > _LONGEST_TRACED_PADDING:
            x = sum((mirrored[k] * delayed(x, k * stride) for k in range(1, order + 1)), x)
        else:
            x = shifted_sum(x, mirrored[::-1], stride, zeros_before=order * stride)
        denominator = [
            sum(denominator[i] * mirrored[2 * k - i] for i in range(max(0, 2 * k - order), min(order, 2 * k) + 1))
            for k in range(order + 1)
        ]
        stride *= 2
    return x


def trailing_max(x: Tensor, frames: int) -> Tensor:
    """The maximum of each frame and the ``frames - 1`` before it."""
    covered = 1
    while covered < frames:
        step = min(covered, frames - covered)
        x = torch.maximum(x, delayed(x, step, -math.inf))
        covered = covered + step
    return x
