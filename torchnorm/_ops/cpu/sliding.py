"""Normalization over a sliding window, with the pivots of the plain definition.

A *group* is the frames whose windows share a pivot. A *gap* is a value less the pivot's. The sums of the gaps before
the pivot are all kept; those from the pivot on only grow, so they are kept as they stand.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._core.precision import EPS
from ..plain.sliding import FRAMES, MEAN, VAR, SlidingWindow, priors_of
from ..records import Kernel
from .arrays import zeros
from .compiler import allocating, inlined, loop
from .lanes import LANES, lanes_like, larger, load, sqrt, store, where
from .launch import run_on_frames
from .strips import clear_padding, column_of, new_vector_table, new_vectors, strip_count

_SHRINK = 2.0**-30
"""Gaps are scaled by this, so that their squares fit float32. A power of two changes no rounding."""
_FLOOR = EPS * _SHRINK**2
_LONGEST_IN_FLOAT32 = 1024  # frames in a sum
_COST = 3
_TOTAL, _SQUARES = range(2)  # places in a pair of sums
_OFFSET, _SLOPE = range(2)  # places in the line that a frame sends back


class Window(NamedTuple):
    before: int
    after: int
    least: int
    scaled: bool
    is_cut: bool
    """A window that passes the row's end is cut off there, as HOCMN's segments are, and not moved back."""


@inlined
def _bounds(t: int, count: int, window: Window) -> tuple[int, int]:
    """The first frame of the window of frame ``t``, and the one after its last."""
    start = max(t - window.before, 0)
    end = max(t + window.after + 1, window.least)
    return start if window.is_cut else max(start - max(end - count, 0), 0), min(end, count)


@inlined
def _group_from(low: int, count: int, window: Window) -> tuple[int, int]:
    """The pivot of frame ``low``, and the first frame that needs a later one."""
    span = window.before + window.after + 1
    pivot = min(-(-_bounds(low, count, window)[0] // span) * span, count - 1)
    high = low + 1
    while high < count and _bounds(high, count, window)[0] <= pivot:
        high += 1
    return pivot, high


@allocating
def _pairs(like: Any, count: int, strips: int) -> Any:
    return zeros(like, (count, strips, 2, LANES))


@inlined
def _gap(x: Any, row: int, t: int, strip: int, origins: Any) -> Any:
    return load(x, (row, t, column_of(strip, x.shape[2]))) * _SHRINK - load(origins, (strip, 0))


@inlined
def _add_frame(x: Any, row: int, t: int, origins: Any, sums: Any, source: int, target: int) -> None:
    for strip in range(len(origins)):
        gap = lanes_like(_gap(x, row, t, strip, origins), sums)
        store(sums, (target, strip, _TOTAL, 0), load(sums, (source, strip, _TOTAL, 0)) + gap)
        store(sums, (target, strip, _SQUARES, 0), load(sums, (source, strip, _SQUARES, 0)) + gap * gap)


@inlined
def _start_group(x: Any, row: int, pivot: int, leftmost: int, origins: Any, sums: Any) -> None:
    """``sums[k]`` is for the k frames before the pivot, and the last place is for those from it on."""
    for strip in range(len(origins)):
        store(origins, (strip, 0), load(x, (row, pivot, column_of(strip, x.shape[2]))) * _SHRINK)
        store(sums, (len(sums) - 1, strip, _TOTAL, 0), 0.0)
        store(sums, (len(sums) - 1, strip, _SQUARES, 0), 0.0)
    for k in range(1, pivot - leftmost + 1):
        _add_frame(x, row, pivot - k, origins, sums, k - 1, k)


@inlined
def _fill_from_priors(priors: Any, missing: int, origins: Any, sums: Any) -> float:
    """They take the place of the frames before the first pivot, which has none. Returns how many they stand for."""
    sums[0] = 0
    filled = 0.0
    for k in range(len(priors)):
        taken = min(missing - filled, priors[k, FRAMES, 0])
        filled += taken
        for strip in range(len(origins)):
            column = column_of(strip, priors.shape[2])
            gap = lanes_like(load(priors, (k, MEAN, column)) * _SHRINK - load(origins, (strip, 0)), sums)
            square = gap * gap + lanes_like(load(priors, (k, VAR, column)), sums) * _SHRINK**2
            store(sums, (0, strip, _TOTAL, 0), load(sums, (0, strip, _TOTAL, 0)) + gap * taken)
            store(sums, (0, strip, _SQUARES, 0), load(sums, (0, strip, _SQUARES, 0)) + square * taken)
    return filled


@inlined
def _move_on(
    x: Any, row: int, window: Window, priors: Any, bounds: tuple[int, int], reached: int, origins: Any, sums: Any
) -> float:
    """Bring the sums, which go as far as ``reached``, to the window of ``bounds``. Returns 1 over its frames."""
    start, end = bounds
    for later in range(reached, end):
        _add_frame(x, row, later, origins, sums, len(sums) - 1, len(sums) - 1)
    frames = float(end - start)
    if priors is not None:  # noqa: SIM102, as numba drops this branch only if it stands alone
        if start == 0:
            frames += _fill_from_priors(priors[row % len(priors)], window.before + 1 - end, origins, sums)
    return 1.0 / frames


@inlined
def _shift_and_variance(sums: Any, before: int, strip: int, share: float, x: Any) -> tuple[Any, Any]:
    """The shift is the mean of the gaps."""
    after = len(sums) - 1
    shift = (load(sums, (before, strip, _TOTAL, 0)) + load(sums, (after, strip, _TOTAL, 0))) * share
    squares = (load(sums, (before, strip, _SQUARES, 0)) + load(sums, (after, strip, _SQUARES, 0))) * share
    return lanes_like(shift, x), lanes_like(squares - shift * shift, x)


@inlined
def _send_back(
    x: Any, row: int, count: int, window: Window, group: tuple[int, int, int], step: int,
    origins: Any, lines: Any, sums: Any, result: Any,
) -> None:  # fmt: skip
    """Walk in to the pivot from one side. A frame's line counts from the first place that its window holds."""
    low, pivot, high = group
    total = len(sums) - 1
    sums[total] = 0
    t = low if step > 0 else high - 1
    outermost = _bounds(low, count, window)[0] if step > 0 else _bounds(high - 1, count, window)[1] - 1
    for j in range(outermost, pivot if step > 0 else pivot - 1, step):
        while low <= t < high and _bounds(t, count, window)[0] <= j < _bounds(t, count, window)[1]:
            for strip in range(len(origins)):
                for part in (_OFFSET, _SLOPE):
                    place = (total, strip, part, 0)
                    store(sums, place, load(sums, place) + load(lines, (t - low, strip, part, 0)))
            t += step
        for strip in range(len(origins)):
            offset = lanes_like(load(sums, (total, strip, _OFFSET, 0)), x)
            slope = lanes_like(load(sums, (total, strip, _SLOPE, 0)), x)
            sent = offset + slope * _gap(x, row, j, strip, origins)
            store(result, (j, strip, 0), load(result, (j, strip, 0)) - sent)


@inlined
def _note_gradient(
    g: Any, deviation: Any, shift: Any, var: Any, share: float, window: Window, line: tuple[int, int], lines: Any
) -> Any:
    """Leave the line that a frame sends back to its window in ``lines``, and give the frame's own gradient."""
    slope = lanes_like(0.0, lines)
    if window.scaled:
        scale = 1.0 / sqrt(larger(var, _FLOOR))
        g *= scale * _SHRINK
        slope = where(var < _FLOOR, 0.0, g * share * (deviation * scale) * scale)
    store(lines, (line[0], line[1], _OFFSET, 0), g * share - slope * shift)
    store(lines, (line[0], line[1], _SLOPE, 0), slope)
    return g


@loop
def _normalize(
    x: Any, lengths: Any, window: Window, priors: Any, precision: Any, grad: Any, y: Any, first: int, stop: int
) -> None:
    """``y`` gets the result, or with ``grad`` the gradient of ``x``. numba compiles the two apart."""
    width = x.shape[2]
    span = window.before + window.after + 1
    origins = new_vectors(x, strip_count(width))
    sums = _pairs(precision, min(span, x.shape[1]) + 1, len(origins))
    kept_frames = 0 if grad is None else x.shape[1]
    lines = _pairs(x, min(2 * span + window.least, kept_frames), len(origins))
    of_x = new_vector_table(x, kept_frames, len(origins))
    for row in range(first, stop):
        count = lengths[row]
        low = 0
        while low < count:
            pivot, high = _group_from(low, count, window)
            _start_group(x, row, pivot, _bounds(low, count, window)[0], origins, sums)
            reached = pivot
            for t in range(low, high):
                start, end = _bounds(t, count, window)
                share = _move_on(x, row, window, priors, (start, end), reached, origins, sums)
                reached = end
                for strip in range(len(origins)):
                    place = (row, t, column_of(strip, width))
                    shift, var = _shift_and_variance(sums, pivot - start, strip, share, x)
                    deviation = _gap(x, row, t, strip, origins) - shift
                    if grad is not None:
                        g = load(grad, place)
                        own = _note_gradient(g, deviation, shift, var, share, window, (t - low, strip), lines)
                        store(of_x, (t, strip, 0), load(of_x, (t, strip, 0)) + own)
                    elif window.scaled:
                        store(y, place, deviation / sqrt(larger(var, _FLOOR)))
                    else:
                        store(y, place, deviation * (1 / _SHRINK))
            if grad is not None:
                for step in (1, -1):
                    _send_back(x, row, count, window, (low, pivot, high), step, origins, lines, sums, of_x)
            low = high
        for t in range(min(count, kept_frames)):
            for strip in range(len(origins)):
                store(y, (row, t, column_of(strip, width)), load(of_x, (t, strip, 0)))
                store(of_x, (t, strip, 0), 0.0)
        clear_padding(y, row, count)


def _precision(x: Tensor, window: Window) -> np.ndarray:
    """An array whose dtype is that of the sums."""
    is_short = max(window.before + window.after + 1, window.least) <= _LONGEST_IN_FLOAT32
    return np.empty((), np.float32 if is_short and x.element_size() == 4 else np.float64)


def normalize(
    x: Tensor, lengths: Tensor, window: Window, grad: Tensor | None, y: Tensor, priors: Tensor | None = None
) -> None:
    run_on_frames(_normalize, [x, lengths, window, priors, _precision(x, window), grad], [y], _COST)


def _moved_back(window: SlidingWindow) -> Window:
    return Window(window.before, window.after, window.least, window.norm_vars, is_cut=False)


def _forward(x: Tensor, lengths: Tensor, window: SlidingWindow, y: Tensor) -> None:
    normalize(x, lengths, _moved_back(window), None, y, priors_of(window))


def _backward(x: Tensor, lengths: Tensor, window: SlidingWindow, grad: Tensor, grad_x: Tensor) -> None:
    normalize(x, lengths, _moved_back(window), grad, grad_x, priors_of(window))


KERNEL: Kernel[SlidingWindow] = Kernel(_forward, _backward)
