"""The linear filter of ``filtering``."""

from typing import Any

import numpy as np

from . import LANES
from .lanes import clear, inlined, kernel, lanes_like, load, read, store, strip, write


@inlined
def _filter_strip(x: Any, row: int, column: int, count: int, taps: Any, feedback: Any, shape: Any, y: Any) -> None:
    origin, head, tail, keep_edges, zero_sum = shape
    zero = previous = lanes_like(0.0, x)
    for t in range(count):
        current = read(x, row, t, column)
        if head <= t < count - tail:
            base, total = current if zero_sum else zero, zero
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
            previous = current if keep_edges else zero
        write(y, row, t, column, previous)


@kernel
def linear(x: Any, lengths: Any, taps: Any, feedback: Any, shape: Any, y: Any, first: int, stop: int) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        _filter_strip(x, row, column, lengths[row], taps, feedback, shape, y)
        clear(y, row, lengths[row], column)


@kernel
def linear_backward(
    x: Any, lengths: Any, taps: Any, feedback: Any, shape: Any,
    grad: Any, learn: bool, grad_x: Any, grad_coefficients: Any, first: int, stop: int,
) -> None:  # fmt: skip
    origin, head, tail, keep_edges, _ = shape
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
            store(drive, (reach + t, 0), g if head <= t < count - tail else zero)
        for t in range(count):
            total = zero
            if keep_edges and not head <= t < count - tail:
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
            for k in range(reach):
                total = zero
                for t in range(count):
                    if k < len(taps):
                        total += load(drive, (reach + t, 0)) * load(
                            x, (row, min(max(t + k - origin, 0), count - 1), column)
                        )
                    elif t > k - len(taps):
                        total += load(drive, (reach + t, 0)) * load(y, (0, t - 1 - k + len(taps), column))
                store(grad_coefficients, (row, k, column), total)
