"""Normalization with a given mean and variance."""

from typing import Any

import torch
from torch import Tensor

from ..plain.global_cmvn import GivenMoments, offset_of, scale_of
from ..records import Kernel
from .compiler import loop
from .launch import run


@loop
def _shift_and_scale(x: Any, lengths: Any, offsets: Any, scales: Any, y: Any, first: int, stop: int) -> None:
    """A unit is a row. Columns do not depend on one another, so numba vectorizes this by itself."""
    for row in range(first, stop):
        for t in range(lengths[row]):
            for column in range(x.shape[2]):
                y[row, t, column] = (x[row, t, column] - offsets[column]) * scales[column]
        y[row, lengths[row] :] = 0


def _forward(x: Tensor, lengths: Tensor, settings: GivenMoments, y: Tensor) -> None:
    run(_shift_and_scale, [x, lengths, offset_of(settings), scale_of(settings.var, x), y], len(x), x.numel())


def _backward(
    x: Tensor, lengths: Tensor, settings: GivenMoments, grad: Tensor, grad_x: Tensor, learn: bool
) -> GivenMoments:
    _forward(grad, lengths, settings._replace(mean=torch.zeros_like(settings.mean)), grad_x)
    return settings


KERNEL: Kernel[GivenMoments] = Kernel(_forward, _backward)
