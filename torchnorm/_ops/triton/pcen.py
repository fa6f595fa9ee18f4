"""PCEN. A program walks its strip, and a scan over each tile solves the recurrence."""

import triton
import triton.language as tl
from torch import Tensor

from ..plain.pcen import PcenTable
from ..records import Kernel
from .launch import helper, kernel, launch
from .tiles import (
    at_least,
    column_zeros,
    find_strip,
    frames_from,
    read,
    read_columns,
    strip_tile_for,
    total,
    write,
    zeros,
)


@triton.jit
def _one_after_another(
    decay: tl.tensor, intake: tl.tensor, later_decay: tl.tensor, later_intake: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Two steps of the form ``M -> decay M + intake`` are one such step."""
    return decay * later_decay, intake * later_decay + later_intake


@helper
def _log1p(x: tl.tensor) -> tl.tensor:
    """Kahan's way: the rounding of ``1 + x`` cancels in the ratio."""
    rounded = 1 + x
    return tl.where(rounded == 1, x, tl.log(rounded) * (x / (rounded - 1)))


@helper
def _expm1(x: tl.tensor) -> tl.tensor:
    """Likewise."""
    rounded = tl.exp(x)
    return tl.where(rounded == 1, x, (rounded - 1) * (x / tl.log(rounded)))


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    smoothings: tl.tensor,
    gains: tl.tensor,
    biases: tl.tensor,
    powers: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    eps: tl.float64,
    INITIAL: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``y``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    smoothing = read_columns(smoothings, strip, 1, TILE)
    gain = read_columns(gains, strip, 1, TILE)
    bias = read_columns(biases, strip, 1, TILE)
    power = read_columns(powers, strip, 1, TILE)
    before = at_least(read(x, strip, 0), 0) if INITIAL is None else column_zeros(TILE) + INITIAL
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        energies = at_least(read(x, strip, t), 0)
        decay, intake = tl.associative_scan((zeros(TILE) + 1 - smoothing, smoothing * energies), 0, _one_after_another)
        smoothed = decay * before + intake
        before = total(tl.where(t == first + TILE.frames - 1, smoothed, 0))
        controlled = energies * tl.exp(-gain * tl.log(tl.full((), eps, TILE.dtype) + smoothed))
        write(y, strip, t, _expm1(power * _log1p(controlled / bias)) * tl.exp(power * tl.log(bias)))


def _forward(x: Tensor, lengths: Tensor, settings: PcenTable, y: Tensor) -> None:
    tile = strip_tile_for(x)
    tensors = (x, lengths, settings.smoothing, settings.gain, settings.bias, settings.power, y)
    launch(_normalize, tile.strip_count(x), tile.warps(), *tensors, x.shape[1], settings.eps, settings.initial, tile)


KERNEL: Kernel[PcenTable] = Kernel(_forward)
