"""The logarithm of filter-bank outputs. With a basis or an energy column, the plain definition serves."""

from typing import Any, NamedTuple

from torch import Tensor

from ..plain.cepstra import Cepstra
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, larger, load, log, store, where
from .launch import run
from .strips import clear_padding


class Compression(NamedTuple):
    offset: float = 0.0
    floor: float = 1.0
    gain: float = 1.0
    bias: float = 0.0

    @staticmethod
    def of(settings: Cepstra) -> "Compression":
        return Compression(*map(float, (settings.offset, settings.floor, settings.gain, settings.bias)))


@inlined
def compressed(channels: Any, compression: Compression) -> Any:
    value = larger(channels + compression.offset, compression.floor)
    return log(value) * compression.gain + compression.bias + (value - value)  # the difference passes NaN on


@loop
def _logarithm(x: Any, lengths: Any, compression: Compression, y: Any, first: int, stop: int) -> None:
    """A unit is a row. The last lanes of a frame overlap those before them."""
    channels = y.shape[2]
    for row in range(first, stop):
        for t in range(lengths[row]):
            for start in range(0, channels, LANES):
                place = (row, t, min(start, channels - LANES))
                store(y, place, compressed(load(x, place), compression))
        clear_padding(y, row, lengths[row])


@loop
def _logarithm_backward(
    x: Any, lengths: Any, compression: Compression, grad: Any, grad_x: Any, first: int, stop: int
) -> None:
    offset, floor, gain, _ = compression
    channels = grad.shape[2]
    for row in range(first, stop):
        for t in range(lengths[row]):
            for start in range(0, channels, LANES):
                place = (row, t, min(start, channels - LANES))
                value = load(x, place) + offset
                store(grad_x, place, where(value < floor, 0.0, load(grad, place) * gain / value))
            grad_x[row, t, channels] = 0
        clear_padding(grad_x, row, lengths[row])


def _forward(x: Tensor, lengths: Tensor, settings: Cepstra, y: Tensor) -> None:
    run(_logarithm, [x, lengths, Compression.of(settings), y], len(x), x.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Cepstra, grad: Tensor, grad_x: Tensor) -> None:
    run(_logarithm_backward, [x, lengths, Compression.of(settings), grad, grad_x], len(x), x.numel())


def _accepts(x: Tensor, settings: Cepstra) -> bool:
    return settings.logarithm and settings.basis is None and not settings.energy and x.shape[2] > LANES


KERNEL: Kernel[Cepstra] = Kernel(_forward, _backward, accepts=_accepts)
