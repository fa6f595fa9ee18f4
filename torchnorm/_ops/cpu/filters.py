"""The linear filter along time. Coefficients come as ``(count, columns)``, and a row as ``(frames, columns)``."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..plain.filters import LinearFilter
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import lanes_like, load, store
from .launch import run_on_frames
from .strips import clear_padding, column_of, strip_count

_COST = 2


class _Shape(NamedTuple):
    """The settings that are not coefficients."""

    origin: int
    head: int
    tail: int
    keep_edges: bool
    zero_sum: bool


@inlined
def _inner_frames(
    x: Any, y: Any, frames: tuple[int, int, int], taps: Any, tap_count: int, feedback: Any, order: int,
    origin: int, zero_sum: bool,
) -> None:  # fmt: skip
    """Filter a ``range`` of frames for which all inputs and earlier outputs exist. Earlier means against its step."""
    start, stop, step = frames
    width = x.shape[1]
    for t in range(start, stop, step):
        for strip in range(strip_count(width)):
            column = column_of(strip, width)
            base = load(x, (t, column)) if zero_sum else lanes_like(0.0, x)
            total = lanes_like(0.0, x)
            for k in range(tap_count):
                total += load(taps, (k, column)) * (load(x, (t + k - origin, column)) - base)
            for k in range(order, 0, -1):
                total += load(feedback, (k - 1, column)) * load(y, (t - k * step, column))
            store(y, (t, column), total)


@loop
def _filter_inside(
    x: Any, y: Any, frames: tuple[int, int, int], taps: Any, feedback: Any, origin: int, zero_sum: bool
) -> None:
    """The usual sizes are given as constants, so that the compiler unrolls their loops."""
    sizes = (len(taps), len(feedback))
    if sizes == (5, 1):
        _inner_frames(x, y, frames, taps, 5, feedback, 1, origin, zero_sum)
    elif sizes == (3, 2):
        _inner_frames(x, y, frames, taps, 3, feedback, 2, origin, zero_sum)
    elif sizes == (5, 0):
        _inner_frames(x, y, frames, taps, 5, feedback, 0, origin, zero_sum)
    else:
        _inner_frames(x, y, frames, taps, len(taps), feedback, len(feedback), origin, zero_sum)


@inlined
def _outer_frame(x: Any, y: Any, t: int, taps: Any, feedback: Any, shape: _Shape) -> None:
    """One frame near an end of the row, where edge frames stand in for those beyond."""
    count, width = x.shape
    for strip in range(strip_count(width)):
        column = column_of(strip, width)
        total = zero = lanes_like(0.0, x)
        if shape.head <= t < count - shape.tail:
            base = load(x, (t, column)) if shape.zero_sum else zero
            for k in range(len(taps)):
                source = min(max(t + k - shape.origin, 0), count - 1)
                total += load(taps, (k, column)) * (load(x, (source, column)) - base)
            for k in range(min(len(feedback), t), 0, -1):
                total += load(feedback, (k - 1, column)) * load(y, (t - k, column))
        elif shape.keep_edges:
            total = load(x, (t, column))
        store(y, (t, column), total)


@inlined
def _filter_row(x: Any, y: Any, taps: Any, feedback: Any, shape: _Shape) -> None:
    count = len(x)
    start = min(max(shape.head, shape.origin, len(feedback)), count)
    stop = max(count - max(shape.tail, len(taps) - 1 - shape.origin), start)
    for t in range(start):
        _outer_frame(x, y, t, taps, feedback, shape)
    _filter_inside(x, y, (start, stop, 1), taps, feedback, shape.origin, shape.zero_sum)
    for t in range(stop, count):
        _outer_frame(x, y, t, taps, feedback, shape)


@loop
def _filter(x: Any, lengths: Any, taps: Any, feedback: Any, shape: _Shape, y: Any, first: int, stop: int) -> None:
    for row in range(first, stop):
        _filter_row(x[row, : lengths[row]], y[row], taps, feedback, shape)
        clear_padding(y, row, lengths[row])


@inlined
def _add_edges(grad: Any, drive: Any, margin: int, taps: Any, feedback: Any, shape: _Shape, grad_x: Any) -> None:
    """What frames get for passing unchanged, and what the first and the last get for standing in for others."""
    count, width = grad.shape
    head = min(shape.head, count)
    for start, stop in ((0, head), (max(count - shape.tail, head), count)):
        for t in range(start, stop if shape.keep_edges else start):
            for column in range(width):
                grad_x[t, column] += grad[t, column]
                for k in range(len(feedback)):
                    grad_x[t, column] += feedback[k, column] * drive[margin + t + 1 + k, column]
    for k in range(len(taps)):
        for edge, start, stop in ((0, 0, shape.origin - k), (count - 1, count + shape.origin - k, count)):
            for reader in range(max(start, 0), min(stop, count)):
                for column in range(width):
                    grad_x[edge, column] += taps[k, column] * drive[margin + reader, column]


@inlined
def _correlate(drive: Any, margin: int, values: Any, shift: int, repeats_edges: bool, sums: Any) -> None:
    """``sum_t drive[t] values[t + shift]`` for each column."""
    count, width = values.shape
    for strip in range(strip_count(width)):
        column = column_of(strip, width)
        total = lanes_like(0.0, values)
        for t in range(0 if repeats_edges else -shift, count):
            total += load(drive, (margin + t, column)) * load(values, (min(max(t + shift, 0), count - 1), column))
        store(sums, (column,), total)


@loop
def _filter_backward(
    x: Any, lengths: Any, taps: Any, feedback: Any, shape: _Shape,
    grad: Any, learn: bool, grad_x: Any, of_taps: Any, of_feedback: Any, first: int, stop: int,
) -> None:  # fmt: skip
    _, frames, width = x.shape
    margin = len(taps) + len(feedback)
    drive = np.empty((frames + 2 * margin, width), x.dtype)  # each filtered frame's gradient, between zeros
    y = np.empty((frames if learn else 0, width), x.dtype)
    one = np.ones((1, width), x.dtype)
    reversed_taps = taps[::-1].copy()
    for row in range(first, stop):
        count = lengths[row]
        head = min(shape.head, count)
        end = max(count - shape.tail, head)
        drive[: margin + head] = 0
        drive[margin + end : 2 * margin + count] = 0
        _filter_inside(grad[row], drive[margin:], (end - 1, head - 1, -1), one, feedback, 0, False)
        origin = len(taps) - 1 - shape.origin - margin
        _filter_inside(drive, grad_x[row], (0, count, 1), reversed_taps, feedback[:0], origin, False)
        _add_edges(grad[row, :count], drive, margin, taps, feedback, shape, grad_x[row])
        clear_padding(grad_x, row, count)
        if learn:
            _filter_row(x[row, :count], y, taps, feedback, shape)
            for k in range(len(taps)):
                _correlate(drive, margin, x[row, :count], k - shape.origin, True, of_taps[row, k])
            for k in range(len(feedback)):
                _correlate(drive, margin, y[:count], -1 - k, False, of_feedback[row, k])


@lru_cache(maxsize=256)
def _for_each_column(values: tuple[float, ...], width: int, size: int) -> np.ndarray:
    return np.repeat(np.array(values, f"f{size}")[:, None], width, 1)


def _arguments(x: Tensor, lengths: Tensor, settings: LinearFilter) -> list[Any]:
    width = x.shape[2]
    taps: Any = _for_each_column(settings.taps, width, x.element_size())
    feedback: Any = _for_each_column((settings.feedback,) * settings.order, width, x.element_size())
    if settings.column_taps is not None:
        taps = settings.column_taps.mT.expand(-1, width).contiguous()
    if settings.feedback_tensor is not None:
        feedback = settings.feedback_tensor.expand(settings.order, width).contiguous()
    shape = _Shape(settings.origin, settings.head, settings.tail, settings.keep_edges, settings.zero_sum)
    return [x, lengths, taps, feedback, shape]


def _forward(x: Tensor, lengths: Tensor, settings: LinearFilter, y: Tensor) -> None:
    run_on_frames(_filter, _arguments(x, lengths, settings), [y], _COST)


def _backward(
    x: Tensor, lengths: Tensor, settings: LinearFilter, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> LinearFilter:
    rows, _, width = x.shape
    tap_count = len(settings.taps) if settings.column_taps is None else settings.column_taps.shape[1]
    of_taps = x.new_empty(rows, tap_count, width)
    of_feedback = x.new_empty(rows, settings.order, width)
    inputs = [*_arguments(x, lengths, settings), grad, learn]
    run_on_frames(_filter_backward, inputs, [grad_x, of_taps, of_feedback], _COST)
    if learn and settings.column_taps is not None:
        settings = settings._replace(column_taps=of_taps.sum(0).mT)
    if learn and settings.feedback_tensor is not None:
        settings = settings._replace(feedback_tensor=of_feedback.sum_to_size(settings.feedback_tensor.shape))
    return settings


KERNEL: Kernel[LinearFilter] = Kernel(_forward, _backward, learns=True)
