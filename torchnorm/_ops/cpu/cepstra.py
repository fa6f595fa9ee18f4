"""The logarithm of filter-bank outputs. With a basis or an energy column, the plain definition serves."""

from typing import Any

from torch import Tensor

from ..plain.cepstra import Cepstra
from ..records import Kernel
from .compiler import loop
from .lanes import LANES, larger, load, log, store, where
from .launch import run


@loop
def _logarithm(
    x: Any, lengths: Any, offset: float, floor: float, gain: float, bias: float, y: Any, first: int, stop: int
) -> None:
    """A unit is a row. The last lanes of a frame overlap those before them."""
    channels = y.shape[2]
    for row in range(first, stop):
        for t in range(lengths[row]):
            for start in range(0, channels, LANES):
                place = (row, t, min(start, channels - LANES))
                value = larger(load(x, place) + offset, floor)
                store(y, place, log(value) * gain + bias + (value - value))  # the difference passes NaN on
        y[row, lengths[row] :] = 0


@loop
def _logarithm_backward(
    x: Any, lengths: Any, offset: float, floor: float, gain: float, grad: Any, grad_x: Any, first: int, stop: int
) -> None:
    channels = grad.shape[2]
    for row in range(first, stop):
        for t in range(lengths[row]):
            for start in range(0, channels, LANES):
                place = (row, t, min(start, channels - LANES))
                value = load(x, place) + offset
                store(grad_x, place, where(value < floor, 0.0, load(grad, place) * gain / value))
            grad_x[row, t, channels] = 0
        grad_x[row, lengths[row] :] = 0


def _forward(x: Tensor, lengths: Tensor, settings: Cepstra, y: Tensor) -> None:
    run(_logarithm, [x, lengths, settings.offset, settings.floor, settings.gain, settings.bias, y], len(x), x.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Cepstra, grad: Tensor, grad_x: Tensor, learn: bool) -> Cepstra:
    arguments = [x, lengths, settings.offset, settings.floor, settings.gain, grad, grad_x]
    run(_logarithm_backward, arguments, len(x), x.numel())
    return settings


def _accepts(x: Tensor, settings: Cepstra) -> bool:
    return settings.logarithm and settings.basis is None and not settings.energy and x.shape[2] > LANES


KERNEL: Kernel[Cepstra] = Kernel(_forward, _backward, accepts=_accepts)
