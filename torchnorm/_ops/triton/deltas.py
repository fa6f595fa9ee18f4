"""Deltas, with one launch for each order. Each writes its block straight into the result."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ..plain.deltas import DeltaWindows, regression_taps
from ..records import Kernel
from .launch import helper, kernel, launch, scratch
from .taps import Shape, apply_taps, apply_taps_backward, ramp_of
from .tiles import Strip, find_tile, frames_from, read, same_frames, tile_for, write


class _Blocks(NamedTuple):
    """The layout of the result, whose block 0 holds the statics."""

    width: int
    dropped: int


@helper
def _block(strip: Strip, NUMBER: tl.constexpr, BLOCKS: tl.constexpr, TILE: tl.constexpr) -> Strip:
    """The strip's columns in a block of the result."""
    if NUMBER == 0:
        block = same_frames(strip, BLOCKS.width, strip.column, strip.column < TILE.width - BLOCKS.dropped)
    else:
        block = same_frames(strip, BLOCKS.width, strip.column + (NUMBER * TILE.width - BLOCKS.dropped), strip.inside)
    return block


@kernel
def _append(
    source: tl.tensor,
    lengths: tl.tensor,
    y: tl.tensor,
    unrounded: tl.tensor,
    frames: tl.int32,
    ORDER: tl.constexpr,
    BLOCKS: tl.constexpr,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Filter the order below into block ``ORDER``, and into ``unrounded`` for the next order to read.

    No race: a program writes only its own tile of each, and reads nothing that the launch writes.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    if ORDER == 1:
        write(y, _block(strip, 0, BLOCKS, TILE), t, read(source, strip, t))
    result = apply_taps(source, None, strip, t, SHAPE, TILE)
    write(y, _block(strip, ORDER, BLOCKS, TILE), t, result)
    if unrounded is not None:
        write(unrounded, strip, t, result)


@kernel
def _append_backward(
    grad: tl.tensor,
    lengths: tl.tensor,
    above: tl.tensor,
    below: tl.tensor,
    frames: tl.int32,
    ORDER: tl.constexpr,
    BLOCKS: tl.constexpr,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """From the whole gradient of ``ORDER``, in ``above`` or for the highest in ``grad``, find that of the order below.

    No race: a program gathers the gradient of its own tile, and writes only that.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    own = read(grad, _block(strip, ORDER - 1, BLOCKS, TILE), t)  # read any later, it makes the assembler spill
    if above is None:
        result = apply_taps_backward(grad, None, _block(strip, ORDER, BLOCKS, TILE), t, SHAPE, TILE)
    else:
        result = apply_taps_backward(above, None, strip, t, SHAPE, TILE)
    write(below, strip, t, result + own)


def _run(which: object, x: Tensor, settings: DeltaWindows, order: int, y: Tensor, *tensors: Tensor | None) -> None:
    half = settings.halves[order - 1]
    tile = tile_for(x)
    blocks = _Blocks(y.shape[2], settings.dropped)
    shape = Shape(taps=2 * half + 1, ramp=ramp_of(regression_taps(half)), origin=half, zero_sum=True)
    arguments = (*tensors, x.shape[1], order, blocks, shape, tile)
    launch(which, tile.tile_count(x), tile.warps(), *arguments)


def _forward(x: Tensor, lengths: Tensor, settings: DeltaWindows, y: Tensor) -> None:
    source: Tensor | None = x
    for order in range(1, len(settings.halves) + 1):
        unrounded = scratch(x) if order < len(settings.halves) else None
        _run(_append, x, settings, order, y, source, lengths, y, unrounded)
        source = unrounded


def _backward(x: Tensor, lengths: Tensor, settings: DeltaWindows, grad: Tensor, grad_x: Tensor) -> None:
    above = None
    for order in range(len(settings.halves), 0, -1):
        below = grad_x if order == 1 else scratch(x)
        _run(_append_backward, x, settings, order, grad, grad, lengths, above, below)
        above = below


def _accepts(x: Tensor, settings: DeltaWindows) -> bool:
    return bool(settings.halves) and not settings.from_statics


KERNEL: Kernel[DeltaWindows] = Kernel(_forward, _backward, accepts=_accepts)
