"""Subtracting a running mean. Sums are float64 from tile to tile."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.map_cmn import RunningMean
from ..records import Kernel
from .cmvn import is_centred
from .compiler import inlined, loop
from .global_cmvn import scales_for
from .lanes import lanes_like, load, store
from .launch import run_on_frames
from .strips import TILE, clear_padding, column_of, room, strip_count


@inlined
def _shares(x: Any, weight: float) -> Any:
    """One over the weight of all that the mean at each frame is taken from."""
    shares = np.empty(x.shape[1], x.dtype)
    for t in range(len(shares)):
        shares[t] = 1 / (weight + t + 1)
    return shares


@inlined
def _centred_strips(x: Any, mean_dims: int) -> Any:
    centred = room(x, strip_count(x.shape[2]))
    for strip in range(len(centred)):
        store(centred, (strip, 0), is_centred(column_of(strip, x.shape[2]), mean_dims))
    return centred


@loop
def _subtract(
    x: Any, lengths: Any, mean: Any, var: Any, weight: float, mean_dims: int, y: Any, first: int, stop: int
) -> None:
    scales = scales_for(x, var)
    shares = _shares(x, weight)
    centred = _centred_strips(x, mean_dims)
    totals = room(np.empty(0), len(centred))
    for row in range(first, stop):
        totals[:] = 0
        for start in range(0, lengths[row], TILE):
            for strip in range(len(totals)):
                column = column_of(strip, x.shape[2])
                centre = load(centred, (strip, 0))
                scale = load(scales, (column,))
                origin = (load(mean, (column,)) if weight > 0 else load(x, (row, 0, column))) * centre
                before = lanes_like(load(totals, (strip, 0)), x)
                added = lanes_like(0.0, x)
                for t in range(start, min(start + TILE, lengths[row])):
                    gap = load(x, (row, t, column)) - origin
                    added += gap * centre
                    store(y, (row, t, column), (gap - (before + added) * shares[t]) * scale)
                store(totals, (strip, 0), load(totals, (strip, 0)) + added)
        clear_padding(y, row, lengths[row])


@loop
def _subtract_backward(
    grad: Any, lengths: Any, var: Any, weight: float, mean_dims: int, grad_x: Any, first: int, stop: int
) -> None:
    scales = scales_for(grad, var)
    shares = _shares(grad, weight)
    centred = _centred_strips(grad, mean_dims)
    totals = room(np.empty(0), len(centred))
    for row in range(first, stop):
        totals[:] = 0
        for end in range(lengths[row], 0, -TILE):
            for strip in range(len(totals) - 1, -1, -1):
                column = column_of(strip, grad.shape[2])
                centre = load(centred, (strip, 0))
                scale = load(scales, (column,))
                later = lanes_like(load(totals, (strip, 0)), grad)
                added = lanes_like(0.0, grad)
                for t in range(end - 1, max(end - TILE, 0) - 1, -1):
                    g = load(grad, (row, t, column)) * scale
                    added += g * shares[t]
                    store(grad_x, (row, t, column), g - centre * (later + added))
                store(totals, (strip, 0), load(totals, (strip, 0)) + added)
        clear_padding(grad_x, row, lengths[row])


def _forward(x: Tensor, lengths: Tensor, settings: RunningMean, y: Tensor) -> None:
    run_on_frames(_subtract, [x, lengths, settings.mean, settings.var, settings.weight.item(), settings.mean_dims], [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: RunningMean, grad: Tensor, grad_x: Tensor, learn: bool
) -> RunningMean:
    inputs = [grad, lengths, settings.var, settings.weight.item(), settings.mean_dims]
    run_on_frames(_subtract_backward, inputs, [grad_x])
    return settings


KERNEL: Kernel[RunningMean] = Kernel(_forward, _backward)
