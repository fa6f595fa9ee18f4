"""The taps of the linear filter, forward and backward, for the kernels of filters and deltas."""

from typing import NamedTuple

import triton.language as tl

from .launch import helper
from .tiles import NOWHERE, Strip, column_zeros, read, read_columns, zeros


class Shape(NamedTuple):
    """What of a filter is fixed when a kernel is compiled. The plain ``LinearFilter`` explains the fields."""

    taps: int
    by_column: bool
    origin: int
    zero_sum: bool
    order: int = 0
    head: int = 0
    tail: int = 0
    keep_edges: bool = False


@helper
def is_filtered(t: tl.tensor, strip: Strip, SHAPE: tl.constexpr) -> tl.tensor:
    return (strip.count - SHAPE.tail > t) & (t >= SHAPE.head)


@helper
def _tap(taps: tl.tensor, k: tl.tensor, strip: Strip, SHAPE: tl.constexpr, TILE: tl.constexpr) -> tl.tensor:
    if SHAPE.by_column:  # noqa: SIM108 (Triton compiles only the branch of a statement that is taken)
        tap = read_columns(taps + k * TILE.width, strip, 0)
    else:
        tap = tl.load(taps + k)
    return tap


@helper
def read_source(x: tl.tensor, strip: Strip, t: tl.tensor, k: tl.tensor, SHAPE: tl.constexpr) -> tl.tensor:
    """What tap ``k`` reads for frames ``t``."""
    return read(x, strip, tl.minimum(tl.maximum(t + k - SHAPE.origin, 0), strip.count - 1))


@helper
def apply_taps(
    x: tl.tensor, taps: tl.tensor, strip: Strip, t: tl.tensor, SHAPE: tl.constexpr, TILE: tl.constexpr
) -> tl.tensor:
    base = zeros(TILE)
    if SHAPE.zero_sum:
        base = read(x, strip, t)
    result = zeros(TILE)
    for k in range(SHAPE.taps):
        result += _tap(taps, k, strip, SHAPE, TILE) * (read_source(x, strip, t, k, SHAPE) - base)
    return result


@helper
def read_drive(drive: tl.tensor, strip: Strip, t: tl.tensor, SHAPE: tl.constexpr) -> tl.tensor:
    return read(drive, strip, tl.where(is_filtered(t, strip, SHAPE), t, NOWHERE))


@helper
def apply_taps_backward(
    drive: tl.tensor, taps: tl.tensor, strip: Strip, t: tl.tensor, SHAPE: tl.constexpr, TILE: tl.constexpr
) -> tl.tensor:
    """The gradient of the program's tile, whose frames are ``t``."""
    result = zeros(TILE)
    for k in range(SHAPE.taps):
        result += _tap(taps, k, strip, SHAPE, TILE) * read_drive(drive, strip, t + SHAPE.origin - k, SHAPE)
    # A tap that looks back by n frames also read the first frame for the outputs 0 to n - 1; likewise at the end.
    if strip.first == 0:
        readers = column_zeros(TILE)
        for n in range(1, SHAPE.origin + 1):
            readers += read_drive(drive, strip, n - 1, SHAPE)
            result += tl.where(t == 0, _tap(taps, SHAPE.origin - n, strip, SHAPE, TILE) * readers, 0)
    if (strip.first < strip.count) & (strip.count <= strip.first + TILE.frames):
        readers = column_zeros(TILE)
        for n in range(1, SHAPE.taps - SHAPE.origin):
            readers += read_drive(drive, strip, strip.count - n, SHAPE)
            result += tl.where(t == strip.count - 1, _tap(taps, SHAPE.origin + n, strip, SHAPE, TILE) * readers, 0)
    return result
