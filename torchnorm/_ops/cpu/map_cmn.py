"""Subtracting a running mean. Sums are float64."""

from typing import Any

from torch import Tensor

from ..plain.cmvn import centred_columns
from ..plain.global_cmvn import scale_of
from ..plain.map_cmn import RunningMean
from ..records import Kernel
from .compiler import loop
from .lanes import lanes_like, load, wide
from .launch import run_on_strips
from .strips import clear, read, strip, write


@loop
def _subtract(
    x: Any, lengths: Any, means: Any, centred: Any, scales: Any, weight: float, y: Any, first: int, stop: int
) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        centre = load(centred, (column,))
        scale = load(scales, (column,))
        origin = (load(means, (column,)) if weight > 0 else load(x, (row, 0, column))) * centre
        total = wide(0.0)
        for t in range(lengths[row]):
            gap = read(x, row, t, column) - origin
            total += gap
            write(y, row, t, column, (gap - centre * lanes_like(total * (1.0 / (weight + t + 1)), x)) * scale)
        clear(y, row, lengths[row], column)


@loop
def _subtract_backward(
    grad: Any, lengths: Any, centred: Any, scales: Any, weight: float, grad_x: Any, first: int, stop: int
) -> None:
    for unit in range(first, stop):
        row, column = strip(unit, grad.shape[2])
        centre = load(centred, (column,))
        scale = load(scales, (column,))
        total = wide(0.0)
        for t in range(lengths[row] - 1, -1, -1):
            g = read(grad, row, t, column, -1) * scale
            total += g * (1.0 / (weight + t + 1))
            write(grad_x, row, t, column, g - centre * lanes_like(total, grad), -1)
        clear(grad_x, row, lengths[row], column)


def _shared_arguments(x: Tensor, settings: RunningMean) -> list[Any]:
    return [centred_columns(settings.mean_dims, x), scale_of(settings.var, x), settings.weight.item()]


def _forward(x: Tensor, lengths: Tensor, settings: RunningMean, y: Tensor) -> None:
    run_on_strips(_subtract, [x, lengths, settings.mean, *_shared_arguments(x, settings)], [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: RunningMean, grad: Tensor, grad_x: Tensor, learn: bool
) -> RunningMean:
    run_on_strips(_subtract_backward, [grad, lengths, *_shared_arguments(x, settings)], [grad_x])
    return settings


KERNEL: Kernel[RunningMean] = Kernel(_forward, _backward)
