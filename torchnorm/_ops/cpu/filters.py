"""The linear filter along time."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..plain.filters import LinearFilter
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, store
from .launch import run_on_strips
from .strips import clear, read, strip, write


class _Shape(NamedTuple):
    """The settings that are not coefficients."""

    origin: int
    head: int
    tail: int
    keep_edges: bool
    zero_sum: bool


@inlined
def _filter_strip(x: Any, row: int, column: int, count: int, taps: Any, feedback: Any, shape: _Shape, y: Any) -> None:
    origin = shape.origin
    zero = previous = lanes_like(0.0, x)
    for t in range(count):
        current = read(x, row, t, column)
        if shape.head <= t < count - shape.tail:
            base, total = current if shape.zero_sum else zero, zero
            if origin <= t <= count + origin - len(taps):
                for k in range(len(taps)):
                    total += load(taps, (k, column)) * (load(x, (row, t + k - origin, column)) - base)
            else:
                for k in range(len(taps)):
                    source = min(max(t + k - origin, 0), count - 1)
                    total += load(taps, (k, column)) * (load(x, (row, source, column)) - base)
            for k in range(1, min(len(feedback), t)):
                total += load(feedback, (k, column)) * load(y, (row, t - 1 - k, column))
            previous = total + load(feedback, (0, column)) * previous if len(feedback) else total
        else:
            previous = current if shape.keep_edges else zero
        write(y, row, t, column, previous)


@loop
def _filter(x: Any, lengths: Any, taps: Any, feedback: Any, shape: _Shape, y: Any, first: int, stop: int) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        _filter_strip(x, row, column, lengths[row], taps, feedback, shape, y)
        clear(y, row, lengths[row], column)


@loop
def _filter_backward(
    x: Any, lengths: Any, taps: Any, feedback: Any, shape: _Shape,
    grad: Any, learn: bool, grad_x: Any, of_taps: Any, of_feedback: Any, first: int, stop: int,
) -> None:  # fmt: skip
    origin = shape.origin
    reach = len(taps) + len(feedback)
    drive = np.zeros((x.shape[1] + 2 * reach, LANES), x.dtype)  # each filtered frame's gradient, between zeros
    y = np.empty((1, x.shape[1] if learn else 0, x.shape[2]), x.dtype)
    zero = lanes_like(0.0, x)
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count = lengths[row]
        drive[reach + count : 2 * reach + count] = 0
        for t in range(count - 1, -1, -1):
            g = read(grad, row, t, column, -1)
            for k in range(len(feedback)):
                g += load(feedback, (k, column)) * load(drive, (reach + t + 1 + k, 0))
            store(drive, (reach + t, 0), g if shape.head <= t < count - shape.tail else zero)
        for t in range(count):
            total = zero
            if shape.keep_edges and not shape.head <= t < count - shape.tail:
                total = read(grad, row, t, column)
                for k in range(len(feedback)):
                    total += load(feedback, (k, column)) * load(drive, (reach + t + 1 + k, 0))
            for k in range(len(taps)):
                total += load(taps, (k, column)) * load(drive, (reach + t + origin - k, 0))
            if t in (0, count - 1):  # an edge frame also stood in for those beyond it
                for k in range(len(taps)):
                    for reader in range(origin - k if t == 0 else 0):
                        total += load(taps, (k, column)) * load(drive, (reach + reader, 0))
                    for reader in range(count + origin - k, count if t == count - 1 else -reach):
                        total += load(taps, (k, column)) * load(drive, (reach + reader, 0))
            write(grad_x, row, t, column, total)
        clear(grad_x, row, count, column)
        if learn:
            _filter_strip(x[row : row + 1], 0, column, count, taps, feedback, shape, y)
            for k in range(len(taps)):
                total = zero
                for t in range(count):
                    source = min(max(t + k - origin, 0), count - 1)
                    total += load(drive, (reach + t, 0)) * load(x, (row, source, column))
                store(of_taps, (row, k, column), total)
            for k in range(len(feedback)):
                total = zero
                for t in range(k + 1, count):
                    total += load(drive, (reach + t, 0)) * load(y, (0, t - 1 - k, column))
                store(of_feedback, (row, k, column), total)


def _arguments(x: Tensor, lengths: Tensor, settings: LinearFilter) -> list[Any]:
    """The loops take coefficients for each column."""
    taps = x.new_tensor(settings.taps)[:, None] if settings.column_taps is None else settings.column_taps
    feedback = x.new_tensor(settings.feedback) if settings.feedback_tensor is None else settings.feedback_tensor
    shape = _Shape(settings.origin, settings.head, settings.tail, settings.keep_edges, settings.zero_sum)
    width = x.shape[2]
    return [x, lengths, taps.expand(-1, width).contiguous(), feedback.expand(settings.order, width).contiguous(), shape]


def _forward(x: Tensor, lengths: Tensor, settings: LinearFilter, y: Tensor) -> None:
    run_on_strips(_filter, _arguments(x, lengths, settings), [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: LinearFilter, grad: Tensor, grad_x: Tensor, learn: bool
) -> LinearFilter:
    rows, _, width = x.shape
    tap_count = len(settings.taps if settings.column_taps is None else settings.column_taps)
    of_taps = x.new_empty(rows, tap_count, width)
    of_feedback = x.new_empty(rows, settings.order, width)
    run_on_strips(_filter_backward, [*_arguments(x, lengths, settings), grad, learn], [grad_x, of_taps, of_feedback])
    if learn and settings.column_taps is not None:
        settings = settings._replace(column_taps=of_taps.sum(0))
    if learn and settings.feedback_tensor is not None:
        settings = settings._replace(feedback_tensor=of_feedback.sum_to_size(settings.feedback_tensor.shape))
    return settings


KERNEL: Kernel[LinearFilter] = Kernel(_forward, _backward, learns=True)
