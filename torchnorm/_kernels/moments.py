"""Whole-row, sliding and running means and variances. Sums are float64, taken about a frame of their own window."""

from typing import Any

import numpy as np

from . import LANES
from .lanes import (
    clear,
    inlined,
    kernel,
    lanes_like,
    larger,
    load,
    prefetch,
    read,
    sqrt,
    store,
    strip,
    where,
    wide,
    write,
)


@inlined
def _row_moments(x: Any, row: int, count: int, column: int, out: Any, grad: Any) -> tuple[Any, Any, Any, Any]:
    """The mean and the variance; and, unless ``grad`` is None, its sum and its sum of products with ``x - mean``."""
    origin = load(x, (row, 0, column))
    total = squares = grad_total = product = wide(0.0)
    for t in range(count):
        prefetch(out, (row, t, column))  # the next pass writes there
        gap = wide(read(x, row, t, column) - origin)
        total += gap
        squares += gap * gap
        if grad is not None:
            g = wide(read(grad, row, t, column))
            grad_total += g
            product += g * gap
    shift = total / max(count, 1)
    return origin + shift, squares / max(count, 1) - shift * shift, grad_total, product - shift * grad_total


@inlined
def _split(value: Any, x: Any) -> tuple[Any, Any]:
    """``value`` as the sum of two numbers of ``x``'s precision."""
    high = lanes_like(value, x)
    return high, lanes_like(value - high, x)


@kernel
def whole(x: Any, lengths: Any, centred: Any, scaled: bool, eps: float, y: Any, first: int, stop: int) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        mean, var, _, _ = _row_moments(x, row, lengths[row], column, y, None)
        high, low = _split(mean * load(centred, (0, column)), x)
        scale = lanes_like(1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0), x)
        for t in range(lengths[row]):
            store(y, (row, t, column), (load(x, (row, t, column)) - high - low) * scale)
        clear(y, row, lengths[row], column)


@kernel
def whole_backward(
    x: Any, lengths: Any, centred: Any, scaled: bool, eps: float,
    grad: Any, learn: bool, grad_x: Any, unused: Any, first: int, stop: int,
) -> None:  # fmt: skip
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count, centre = lengths[row], load(centred, (0, column))
        mean, var, total, product = _row_moments(x, row, count, column, grad_x, grad)
        product += total * mean * (1.0 - centre)
        scale = 1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0)
        slope = lanes_like(where(var < eps, 0.0, product * scale * scale / count) if scaled else wide(0.0), x)
        offset, gain = lanes_like(total * centre / count, x), lanes_like(scale, x)
        high, low = _split(mean, x)
        for t in range(count):
            gap = load(x, (row, t, column)) - high - low
            store(grad_x, (row, t, column), (load(grad, (row, t, column)) - offset - gap * slope) * gain)
        clear(grad_x, row, count, column)


@inlined
def _bounds(t: int, count: int, before: int, after: int, least: int) -> tuple[int, int]:
    start, end = max(t - before, 0), max(t + after + 1, least)
    return max(start - max(end - count, 0), 0), min(end, count)


@inlined
def _sums_before(x: Any, row: int, column: int, pivot: int, span: int, sums: Any) -> Any:
    """Fill ``sums[k]`` for the k frames before the pivot, and return the pivot's frame, which they are taken about."""
    origin, total, squares = load(x, (row, pivot, column)), wide(0.0), wide(0.0)
    for k in range(1, min(span, pivot + 1)):
        gap = wide(read(x, row, pivot - k, column, -1) - origin)
        total += gap
        squares += gap * gap
        store(sums, (k, 0, 0), total)
        store(sums, (k, 1, 0), squares)
    return origin


@inlined
def _slide(
    x: Any, row: int, column: int, count: int, window: Any, scaled: bool, eps: float, sums: Any, y: Any, found: Any
) -> None:
    """Normalize a strip into ``y``, or leave each frame's shift, variance and deviation in ``found``."""
    before, after, least = window
    span = before + after + 1
    pivot, reached = -span, 0
    origin, total, squares = lanes_like(0.0, x), wide(0.0), wide(0.0)
    for t in range(count):
        start, end = _bounds(t, count, before, after, least)
        if start > pivot:
            pivot = reached = pivot + span
            origin, total, squares = _sums_before(x, row, column, pivot, span, sums), wide(0.0), wide(0.0)
        while reached < end:
            gap = wide(read(x, row, reached, column) - origin)
            total += gap
            squares += gap * gap
            reached += 1
        share = 1.0 / (end - start)
        shift = (total + load(sums, (pivot - start, 0, 0))) * share
        deviation = read(x, row, t, column) - origin - lanes_like(shift, x)
        var = lanes_like(1.0, x)
        if scaled:
            var = lanes_like((squares + load(sums, (pivot - start, 1, 0))) * share - shift * shift, x)
        if y is not None:
            write(y, row, t, column, deviation / sqrt(larger(var, eps)) if scaled else deviation)
        if found is not None:
            store(found, (t, 0, 0), shift)
            store(found, (t, 1, 0), var)
            store(found, (t, 2, 0), deviation)


@kernel
def sliding(x: Any, lengths: Any, window: Any, scaled: bool, eps: float, y: Any, first: int, stop: int) -> None:
    sums = np.zeros((min(window[0] + window[1] + 1, x.shape[1]), 2, LANES))
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        _slide(x, row, column, lengths[row], window, scaled, eps, sums, y, None)
        clear(y, row, lengths[row], column)


@kernel
def sliding_backward(
    x: Any, lengths: Any, window: Any, scaled: bool, eps: float,
    grad: Any, learn: bool, grad_x: Any, unused: Any, first: int, stop: int,
) -> None:  # fmt: skip
    before, after, least = window
    span = before + after + 1
    sums = np.zeros((min(span, x.shape[1]), 2, LANES))
    found, result = np.zeros((x.shape[1], 3, LANES), x.dtype), np.empty((x.shape[1], LANES), x.dtype)
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count = lengths[row]
        if scaled:
            _slide(x, row, column, count, window, scaled, eps, sums, None, found)
        # Frame t sends offset + slope * (x[j] - x[pivot]) back to each frame j of its window.
        for t in range(count):
            start, end = _bounds(t, count, before, after, least)
            g, share = read(grad, row, t, column), 1.0 / (end - start)
            offset = g * share
            if scaled:
                var = load(found, (t, 1, 0))
                scale = 1.0 / sqrt(larger(var, eps))
                g *= scale
                slope = where(var < eps, 0.0, g * share * (load(found, (t, 2, 0)) * scale) * scale)
                offset = g * share - slope * load(found, (t, 0, 0))
                store(found, (t, 1, 0), slope)
            store(found, (t, 0, 0), offset)
            store(result, (t, 0), g)
        low = 0
        for pivot in range(0, count, span):
            high = low
            while high < count and _bounds(high, count, before, after, least)[0] <= pivot:
                high += 1
            if high > low:
                _send_back(x, row, column, count, window, found, result, pivot, low, high)
            low = high
        for t in range(count):
            write(grad_x, row, t, column, load(result, (t, 0)))
        clear(grad_x, row, count, column)


@inlined
def _send_back(
    x: Any, row: int, column: int, count: int, window: Any, found: Any, result: Any, pivot: int, low: int, high: int
) -> None:
    """Serve the frames ``low`` to ``high``, whose windows share a pivot, by walking in to it from either side."""
    before, after, least = window
    origin = load(x, (row, pivot, column))
    for side in range(2):
        offset, slope = wide(0.0), wide(0.0)
        t, step = (low, 1) if side == 0 else (high - 1, -1)
        for j in range(_bounds(t, count, before, after, least)[side] - side, pivot - side, step):
            while low <= t < high:
                start, end = _bounds(t, count, before, after, least)
                if not start <= j < end:
                    break
                offset += load(found, (t, 0, 0))
                slope += load(found, (t, 1, 0))
                t += step
            sent = lanes_like(offset, x) + lanes_like(slope, x) * (load(x, (row, j, column)) - origin)
            store(result, (j, 0), load(result, (j, 0)) - sent)


@kernel
def running(x: Any, lengths: Any, table: Any, weight: float, y: Any, first: int, stop: int) -> None:
    """``table`` holds the generic mean, whether a column is centred, and its scale."""
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        centre, scale = load(table, (1, column)), load(table, (2, column))
        origin = (load(table, (0, column)) if weight > 0 else load(x, (row, 0, column))) * centre
        total = wide(0.0)
        for t in range(lengths[row]):
            gap = read(x, row, t, column) - origin
            total += gap
            write(y, row, t, column, (gap - centre * lanes_like(total * (1.0 / (weight + t + 1)), x)) * scale)
        clear(y, row, lengths[row], column)


@kernel
def running_backward(
    x: Any, lengths: Any, table: Any, weight: float,
    grad: Any, learn: bool, grad_x: Any, unused: Any, first: int, stop: int,
) -> None:  # fmt: skip
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        centre, scale, total = load(table, (1, column)), load(table, (2, column)), wide(0.0)
        for t in range(lengths[row] - 1, -1, -1):
            g = read(grad, row, t, column, -1) * scale
            total += g * (1.0 / (weight + t + 1))
            write(grad_x, row, t, column, g - centre * lanes_like(total, x), -1)
        clear(grad_x, row, lengths[row], column)
