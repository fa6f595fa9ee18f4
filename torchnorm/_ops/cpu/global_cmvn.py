"""Normalization with a given mean and variance."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import EPS
from ..plain.global_cmvn import GivenMoments
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import load, store
from .launch import run_on_frames
from .strips import clear_padding, column_of, strip_count


@inlined
def scales_for(x: Any, var: Any) -> Any:
    scales = np.ones(x.shape[2], x.dtype)
    if var is not None:
        for column in range(len(scales)):
            scales[column] = 1 / math.sqrt(EPS if var[column] < EPS else var[column])
    return scales


@loop
def _shift_and_scale(x: Any, lengths: Any, mean: Any, var: Any, mean_dims: int, y: Any, first: int, stop: int) -> None:
    width = x.shape[2]
    scales = scales_for(x, var)
    offsets = np.zeros(width, x.dtype)
    for column in range(mean_dims):
        offsets[column] = mean[column]
    for row in range(first, stop):
        for t in range(lengths[row]):
            for strip in range(strip_count(width)):
                column = column_of(strip, width)
                gap = load(x, (row, t, column)) - load(offsets, (column,))
                store(y, (row, t, column), gap * load(scales, (column,)))
        clear_padding(y, row, lengths[row])


def _forward(x: Tensor, lengths: Tensor, settings: GivenMoments, y: Tensor) -> None:
    run_on_frames(_shift_and_scale, [x, lengths, *settings], [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: GivenMoments, grad: Tensor, grad_x: Tensor, learn: bool
) -> GivenMoments:
    _forward(grad, lengths, settings._replace(mean_dims=0), grad_x)
    return settings


KERNEL: Kernel[GivenMoments] = Kernel(_forward, _backward)
