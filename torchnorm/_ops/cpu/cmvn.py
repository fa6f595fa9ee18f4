"""CMVN over whole rows. Sums are float64, and are taken about the row's first frame."""

from typing import Any

from torch import Tensor

from ..plain.cmvn import Cmvn, centred_columns
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import lanes_like, larger, load, prefetch, sqrt, store, where, wide
from .launch import run_on_strips
from .strips import clear, read, strip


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


@loop
def _normalize(
    x: Any, lengths: Any, centred: Any, scaled: bool, eps: float, correction: int, y: Any, first: int, stop: int
) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        mean, var, _, _ = _row_moments(x, row, lengths[row], column, y, None)
        var *= lengths[row] / max(lengths[row] - correction, 1)
        high, low = _split(mean * load(centred, (column,)), x)
        scale = lanes_like(1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0), x)
        for t in range(lengths[row]):
            store(y, (row, t, column), (load(x, (row, t, column)) - high - low) * scale)
        clear(y, row, lengths[row], column)


@loop
def _normalize_backward(
    x: Any,
    lengths: Any,
    centred: Any,
    scaled: bool,
    eps: float,
    correction: int,
    grad: Any,
    grad_x: Any,
    first: int,
    stop: int,
) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count, centre = lengths[row], load(centred, (column,))
        mean, var, total, product = _row_moments(x, row, count, column, grad_x, grad)
        divisor = max(count - correction, 1)
        var *= count / divisor
        product += total * mean * (1.0 - centre)
        scale = 1.0 / sqrt(larger(var, eps)) if scaled else wide(1.0)
        slope = lanes_like(where(var < eps, 0.0, product * scale * scale / divisor) if scaled else wide(0.0), x)
        offset, gain = lanes_like(total * centre / count, x), lanes_like(scale, x)
        high, low = _split(mean, x)
        for t in range(count):
            gap = load(x, (row, t, column)) - high - low
            store(grad_x, (row, t, column), (load(grad, (row, t, column)) - offset - gap * slope) * gain)
        clear(grad_x, row, count, column)


def _forward(x: Tensor, lengths: Tensor, settings: Cmvn, y: Tensor) -> None:
    centred = centred_columns(settings.mean_dims, x)
    run_on_strips(_normalize, [x, lengths, centred, settings.norm_vars, settings.eps, settings.correction], [y])


def _backward(x: Tensor, lengths: Tensor, settings: Cmvn, grad: Tensor, grad_x: Tensor, learn: bool) -> Cmvn:
    centred = centred_columns(settings.mean_dims, x)
    run_on_strips(
        _normalize_backward,
        [x, lengths, centred, settings.norm_vars, settings.eps, settings.correction, grad],
        [grad_x],
    )
    return settings


KERNEL: Kernel[Cmvn] = Kernel(_forward, _backward)
