"""Subtracting a running mean. Sums are float64 from one block of frames to the next."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import EPS
from ..plain.map_cmn import RunningMean
from ..records import Kernel
from .cmvn import is_centred
from .compiler import allocating, inlined, loop
from .lanes import lanes_like, load, store
from .launch import run_on_frames
from .strips import clear_padding, column_of, new_vector_table, new_vectors, strip_count

_BLOCK = 16  # frames
_BEFORE_BLOCK, _IN_BLOCK = range(2)  # places in a strip's sums


@allocating
def _scales(x: Any, var: Any) -> Any:
    scales = np.ones(x.shape[2], x.dtype)
    if var is not None:
        for column in range(len(scales)):
            scales[column] = 1 / math.sqrt(EPS if var[column] < EPS else var[column])
    return scales


@allocating
def _shares(x: Any, weight: float) -> Any:
    """One over the weight of all that the mean at each frame is taken from."""
    shares = np.empty(x.shape[1], x.dtype)
    for t in range(len(shares)):
        shares[t] = 1 / (weight + t + 1)
    return shares


@allocating
def _centred_strips(x: Any, mean_dims: int) -> Any:
    centred = new_vectors(x, strip_count(x.shape[2]))
    for strip in range(len(centred)):
        store(centred, (strip, 0), is_centred(column_of(strip, x.shape[2]), mean_dims))
    return centred


@inlined
def _end_the_block(totals: Any, sums: Any) -> None:
    for strip in range(len(totals)):
        total = load(totals, (strip, 0)) + load(sums, (strip, _IN_BLOCK, 0))
        store(totals, (strip, 0), total)
        store(sums, (strip, _BEFORE_BLOCK, 0), lanes_like(total, sums))
        store(sums, (strip, _IN_BLOCK, 0), 0.0)


@inlined
def _running_sum(sums: Any, strip: int, value: Any) -> Any:
    """Add ``value``, and give the sum so far."""
    in_block = load(sums, (strip, _IN_BLOCK, 0)) + value
    store(sums, (strip, _IN_BLOCK, 0), in_block)
    return load(sums, (strip, _BEFORE_BLOCK, 0)) + in_block


@loop
def _subtract(
    x: Any, lengths: Any, means: Any, var: Any, weights: Any, mean_dims: int, y: Any, first: int, stop: int
) -> None:
    """There is one mean and one weight, or one for each row."""
    scales = _scales(x, var)
    shares = _shares(x, weights[0, 0])
    centred = _centred_strips(x, mean_dims)
    origins = new_vectors(x, len(centred))
    totals = new_vectors(np.float64, len(centred))
    sums = new_vector_table(x, len(centred), 2)
    for row in range(first, stop):
        own = row if len(means) > 1 else 0
        weight = weights[own, 0]
        if len(means) > 1:
            shares = _shares(x, weight)
        totals[:] = 0
        sums[:] = 0
        for strip in range(len(origins)):
            column = column_of(strip, x.shape[2])
            origin = load(means, (own, column)) if weight > 0 else load(x, (row, 0, column))
            store(origins, (strip, 0), origin * load(centred, (strip, 0)))
        for start in range(0, lengths[row], _BLOCK):
            for t in range(start, min(start + _BLOCK, lengths[row])):
                share = shares[t]
                for strip in range(len(origins)):
                    column = column_of(strip, x.shape[2])
                    gap = load(x, (row, t, column)) - load(origins, (strip, 0))
                    total = _running_sum(sums, strip, gap * load(centred, (strip, 0)))
                    store(y, (row, t, column), (gap - total * share) * load(scales, (column,)))
            _end_the_block(totals, sums)
        clear_padding(y, row, lengths[row])


@loop
def _subtract_backward(
    grad: Any, lengths: Any, var: Any, weight: float, mean_dims: int, grad_x: Any, first: int, stop: int
) -> None:
    scales = _scales(grad, var)
    shares = _shares(grad, weight)
    centred = _centred_strips(grad, mean_dims)
    totals = new_vectors(np.float64, len(centred))
    sums = new_vector_table(grad, len(centred), 2)
    for row in range(first, stop):
        totals[:] = 0
        sums[:] = 0
        for end in range(lengths[row], 0, -_BLOCK):
            for t in range(end - 1, max(end - _BLOCK, 0) - 1, -1):
                share = shares[t]
                for strip in range(len(totals) - 1, -1, -1):
                    column = column_of(strip, grad.shape[2])
                    g = load(grad, (row, t, column)) * load(scales, (column,))
                    later = _running_sum(sums, strip, g * share)
                    store(grad_x, (row, t, column), g - load(centred, (strip, 0)) * later)
            _end_the_block(totals, sums)
        clear_padding(grad_x, row, lengths[row])


def _forward(x: Tensor, lengths: Tensor, settings: RunningMean, y: Tensor) -> None:
    means = settings.mean.reshape(-1, x.shape[2])
    weights = settings.weight.reshape(-1, 1)
    run_on_frames(_subtract, [x, lengths, means, settings.var, weights, settings.mean_dims], [y])


def _backward(x: Tensor, lengths: Tensor, settings: RunningMean, grad: Tensor, grad_x: Tensor) -> None:
    inputs = [grad, lengths, settings.var, settings.weight.item(), settings.mean_dims]
    run_on_frames(_subtract_backward, inputs, [grad_x])


KERNEL: Kernel[RunningMean] = Kernel(_forward, _backward)
BY_ROW_KERNEL: Kernel[RunningMean] = Kernel(_forward)
