"""CMVN over whole rows, and the moments that fitting needs. Sums are float64, and are about the row's first frame."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.cmvn import Cmvn, NoSettings
from ..records import Kernel
from .arrays import erase
from .compiler import allocating, inlined, loop
from .lanes import LANES, lanes_like, larger, load, sqrt, store, where, wide
from .launch import run_on_frames
from .strips import TILE, clear_padding, column_of, new_vector_table, strip_count

_LANE_NUMBERS = np.arange(LANES, dtype=np.float64)
# Places in a strip's sums. A gap is a value less the row's first.
_SUM_COUNT = 4
_GAPS, _SQUARED_GAPS, _GRADS, _GRADS_TIMES_GAPS = range(_SUM_COUNT)
# Places in a strip's coefficients. The mean is kept as the sum of two numbers, so that it loses nothing to rounding.
_COEFFICIENT_COUNT = 5
_MEAN, _REST_OF_MEAN, _SCALE, _SLOPE, _OFFSET = range(_COEFFICIENT_COUNT)


@allocating
def _new_sums(x: Any) -> Any:
    return new_vector_table(np.float64, strip_count(x.shape[2]), _SUM_COUNT)


@inlined
def _add_up(x: Any, row: int, count: int, grad: Any, sums: Any) -> None:
    """``grad`` may be None."""
    erase(sums, (0, 0, 0), sums.size)
    for start in range(0, count, TILE):
        for strip in range(len(sums)):
            column = column_of(strip, x.shape[2])
            origin = wide(load(x, (row, 0, column)))
            gaps = squares = grads = products = wide(0.0)
            for t in range(start, min(start + TILE, count)):
                gap = load(x, (row, t, column)) - origin
                gaps += gap
                squares += gap * gap
                if grad is not None:
                    g = wide(load(grad, (row, t, column)))
                    grads += g
                    products += g * gap
            store(sums, (strip, _GAPS, 0), load(sums, (strip, _GAPS, 0)) + gaps)
            store(sums, (strip, _SQUARED_GAPS, 0), load(sums, (strip, _SQUARED_GAPS, 0)) + squares)
            if grad is not None:
                store(sums, (strip, _GRADS, 0), load(sums, (strip, _GRADS, 0)) + grads)
                store(sums, (strip, _GRADS_TIMES_GAPS, 0), load(sums, (strip, _GRADS_TIMES_GAPS, 0)) + products)


@inlined
def _shift_and_variance(sums: Any, strip: int, count: int, correction: int) -> tuple[Any, Any]:
    """The shift is the mean less the row's first frame."""
    shift = load(sums, (strip, _GAPS, 0)) / max(count, 1)
    scatter = load(sums, (strip, _SQUARED_GAPS, 0)) - shift * shift * count
    return shift, scatter / max(count - correction, 1)


@inlined
def is_centred(column: int, mean_dims: int) -> Any:
    """1 in each lane whose mean is subtracted, and 0 in the others."""
    return where(load(_LANE_NUMBERS, (0,)) < mean_dims - column, wide(1.0), 0.0)


@inlined
def _keep_mean(coefficients: Any, strip: int, mean: Any) -> None:
    rounded = lanes_like(mean, coefficients)
    store(coefficients, (strip, _MEAN, 0), rounded)
    store(coefficients, (strip, _REST_OF_MEAN, 0), mean - rounded)


@inlined
def _less_mean(values: Any, coefficients: Any, strip: int) -> Any:
    return values - load(coefficients, (strip, _MEAN, 0)) - load(coefficients, (strip, _REST_OF_MEAN, 0))


@loop
def _normalize(
    x: Any, lengths: Any, mean_dims: int, scaled: bool, eps: float, correction: int, y: Any, first: int, stop: int
) -> None:
    width = x.shape[2]
    sums = _new_sums(x)
    coefficients = new_vector_table(x, len(sums), _COEFFICIENT_COUNT)
    for row in range(first, stop):
        _add_up(x, row, lengths[row], None, sums)
        for strip in range(len(sums)):
            column = column_of(strip, width)
            shift, var = _shift_and_variance(sums, strip, lengths[row], correction)
            _keep_mean(coefficients, strip, (load(x, (row, 0, column)) + shift) * is_centred(column, mean_dims))
            store(coefficients, (strip, _SCALE, 0), 1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0))
        for t in range(lengths[row]):
            for strip in range(len(sums)):
                place = (row, t, column_of(strip, width))
                store(
                    y, place, _less_mean(load(x, place), coefficients, strip) * load(coefficients, (strip, _SCALE, 0))
                )
        clear_padding(y, row, lengths[row])


@loop
def _normalize_backward(
    x: Any, lengths: Any, mean_dims: int, scaled: bool, eps: float, correction: int,
    grad: Any, grad_x: Any, first: int, stop: int,
) -> None:  # fmt: skip
    width = x.shape[2]
    sums = _new_sums(x)
    coefficients = new_vector_table(x, len(sums), _COEFFICIENT_COUNT)
    for row in range(first, stop):
        count = lengths[row]
        _add_up(x, row, count, grad, sums)
        for strip in range(len(sums)):
            column = column_of(strip, width)
            centred = is_centred(column, mean_dims)
            shift, var = _shift_and_variance(sums, strip, count, correction)
            mean = load(x, (row, 0, column)) + shift
            grads = load(sums, (strip, _GRADS, 0))
            with_output = load(sums, (strip, _GRADS_TIMES_GAPS, 0)) - grads * (shift - mean * (1.0 - centred))
            scale = 1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0)
            slope = where(var < eps, 0.0, with_output * scale * scale / max(count - correction, 1))
            _keep_mean(coefficients, strip, mean)
            store(coefficients, (strip, _SCALE, 0), scale)
            store(coefficients, (strip, _SLOPE, 0), slope if scaled else wide(0.0))
            store(coefficients, (strip, _OFFSET, 0), grads * centred / count)
        for t in range(count):
            for strip in range(len(sums)):
                place = (row, t, column_of(strip, width))
                of_variance = _less_mean(load(x, place), coefficients, strip) * load(coefficients, (strip, _SLOPE, 0))
                g = load(grad, place) - load(coefficients, (strip, _OFFSET, 0)) - of_variance
                store(grad_x, place, g * load(coefficients, (strip, _SCALE, 0)))
        clear_padding(grad_x, row, count)


@loop
def _measure(x: Any, lengths: Any, moments: Any, first: int, stop: int) -> None:
    sums = _new_sums(x)
    for row in range(first, stop):
        _add_up(x, row, lengths[row], None, sums)
        for strip in range(len(sums)):
            column = column_of(strip, x.shape[2])
            shift, var = _shift_and_variance(sums, strip, lengths[row], 0)
            store(moments, (row, 0, column), load(x, (row, 0, column)) + shift if lengths[row] else shift)
            store(moments, (row, 1, column), larger(var, 0.0))


def _forward(x: Tensor, lengths: Tensor, settings: Cmvn, y: Tensor) -> None:
    run_on_frames(_normalize, [x, lengths, *settings], [y])


def _backward(x: Tensor, lengths: Tensor, settings: Cmvn, grad: Tensor, grad_x: Tensor) -> None:
    run_on_frames(_normalize_backward, [x, lengths, *settings, grad], [grad_x])


def _moments(x: Tensor, lengths: Tensor, settings: NoSettings, y: Tensor) -> None:
    run_on_frames(_measure, [x, lengths], [y], cost=x.shape[1] // y.shape[1])


KERNEL: Kernel[Cmvn] = Kernel(_forward, _backward)
MOMENTS_KERNEL: Kernel[NoSettings] = Kernel(_moments)
