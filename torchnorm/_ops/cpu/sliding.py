"""Sliding CMVN, with the pivots of the plain definition. Sums are float64."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import EPS
from ..plain.sliding import SlidingWindow
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, larger, load, sqrt, store, where, wide
from .launch import run_on_strips
from .strips import clear, read, strip, write

# Places in the sums before a pivot.
_TOTAL, _SQUARES = range(2)
# Places in the notes on a frame. The backward pass replaces the first two by the line that the frame sends back.
_SHIFT, _VARIANCE, _DEVIATION = range(3)
_OFFSET, _SLOPE = _SHIFT, _VARIANCE


@inlined
def _span(window: SlidingWindow) -> int:
    return window.before + window.after + 1


@inlined
def _bounds(t: int, count: int, window: SlidingWindow) -> tuple[int, int]:
    """The first frame of the window of frame ``t``, and the one after its last."""
    start = max(t - window.before, 0)
    end = max(t + window.after + 1, window.least)
    return max(start - max(end - count, 0), 0), min(end, count)


@inlined
def _sums_before(x: Any, row: int, column: int, pivot: int, span: int, sums: Any) -> Any:
    """Fill ``sums[k]`` for the k frames before the pivot, and return the pivot's frame, which they are taken about."""
    origin, total, squares = load(x, (row, pivot, column)), wide(0.0), wide(0.0)
    for k in range(1, min(span, pivot + 1)):
        gap = wide(read(x, row, pivot - k, column, -1) - origin)
        total += gap
        squares += gap * gap
        store(sums, (k, _TOTAL, 0), total)
        store(sums, (k, _SQUARES, 0), squares)
    return origin


@inlined
def _slide(x: Any, row: int, column: int, count: int, window: SlidingWindow, sums: Any, y: Any, found: Any) -> None:
    """Normalize a strip into ``y``, or leave each frame's shift, variance and deviation in ``found``."""
    span = _span(window)
    scaled = window.norm_vars
    pivot, reached = -span, 0
    origin, total, squares = lanes_like(0.0, x), wide(0.0), wide(0.0)
    for t in range(count):
        start, end = _bounds(t, count, window)
        if start > pivot:
            pivot = reached = pivot + span
            origin, total, squares = _sums_before(x, row, column, pivot, span, sums), wide(0.0), wide(0.0)
        while reached < end:
            gap = wide(read(x, row, reached, column) - origin)
            total += gap
            squares += gap * gap
            reached += 1
        share = 1.0 / (end - start)
        shift = (total + load(sums, (pivot - start, _TOTAL, 0))) * share
        deviation = read(x, row, t, column) - origin - lanes_like(shift, x)
        var = lanes_like(1.0, x)
        if scaled:
            var = lanes_like((squares + load(sums, (pivot - start, _SQUARES, 0))) * share - shift * shift, x)
        if y is not None:
            write(y, row, t, column, deviation / sqrt(larger(var, EPS)) if scaled else deviation)
        if found is not None:
            store(found, (t, _SHIFT, 0), shift)
            store(found, (t, _VARIANCE, 0), var)
            store(found, (t, _DEVIATION, 0), deviation)


@loop
def _normalize(x: Any, lengths: Any, window: SlidingWindow, y: Any, first: int, stop: int) -> None:
    sums = np.zeros((min(_span(window), x.shape[1]), 2, LANES))
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        _slide(x, row, column, lengths[row], window, sums, y, None)
        clear(y, row, lengths[row], column)


@loop
def _normalize_backward(
    x: Any, lengths: Any, window: SlidingWindow, grad: Any, grad_x: Any, first: int, stop: int
) -> None:
    span = _span(window)
    scaled = window.norm_vars
    sums = np.zeros((min(span, x.shape[1]), 2, LANES))
    found, result = np.zeros((x.shape[1], 3, LANES), x.dtype), np.empty((x.shape[1], LANES), x.dtype)
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count = lengths[row]
        if scaled:
            _slide(x, row, column, count, window, sums, None, found)
        # Frame t sends offset + slope * (x[j] - x[pivot]) back to each frame j of its window.
        for t in range(count):
            start, end = _bounds(t, count, window)
            g, share = read(grad, row, t, column), 1.0 / (end - start)
            offset = g * share
            if scaled:
                var = load(found, (t, _VARIANCE, 0))
                scale = 1.0 / sqrt(larger(var, EPS))
                g *= scale
                slope = where(var < EPS, 0.0, g * share * (load(found, (t, _DEVIATION, 0)) * scale) * scale)
                offset = g * share - slope * load(found, (t, _SHIFT, 0))
                store(found, (t, _SLOPE, 0), slope)
            store(found, (t, _OFFSET, 0), offset)
            store(result, (t, 0), g)
        low = 0
        for pivot in range(0, count, span):
            high = low
            while high < count:
                start, _ = _bounds(high, count, window)
                if start > pivot:
                    break
                high += 1
            if high > low:
                _send_back(x, row, column, count, window, found, result, pivot, low, high)
            low = high
        for t in range(count):
            write(grad_x, row, t, column, load(result, (t, 0)))
        clear(grad_x, row, count, column)


@inlined
def _send_back(
    x: Any,
    row: int,
    column: int,
    count: int,
    window: SlidingWindow,
    found: Any,
    result: Any,
    pivot: int,
    low: int,
    high: int,
) -> None:
    """Serve the frames ``low`` to ``high``, whose windows share a pivot, by walking in to it from either side."""
    origin = load(x, (row, pivot, column))
    leftmost, _ = _bounds(low, count, window)
    _, past_rightmost = _bounds(high - 1, count, window)
    for step in (1, -1):
        offset, slope = wide(0.0), wide(0.0)
        t = low if step > 0 else high - 1
        for j in range(leftmost, pivot, 1) if step > 0 else range(past_rightmost - 1, pivot - 1, -1):
            while low <= t < high:
                start, end = _bounds(t, count, window)
                if not start <= j < end:
                    break
                offset += load(found, (t, _OFFSET, 0))
                slope += load(found, (t, _SLOPE, 0))
                t += step
            sent = lanes_like(offset, x) + lanes_like(slope, x) * (load(x, (row, j, column)) - origin)
            store(result, (j, 0), load(result, (j, 0)) - sent)


def _forward(x: Tensor, lengths: Tensor, window: SlidingWindow, y: Tensor) -> None:
    run_on_strips(_normalize, [x, lengths, window], [y])


def _backward(
    x: Tensor, lengths: Tensor, window: SlidingWindow, grad: Tensor, grad_x: Tensor, learn: bool
) -> SlidingWindow:
    run_on_strips(_normalize_backward, [x, lengths, window, grad], [grad_x])
    return window


KERNEL: Kernel[SlidingWindow] = Kernel(_forward, _backward)
