"""The taps of the linear filter, forward and backward, for the kernels of filters and deltas."""

import math
from typing import NamedTuple

import triton.language as tl

from .launch import helper
from .tiles import NOWHERE, Strip, column_zeros, read, zeros


class Shape(NamedTuple):
    """What of a filter is fixed when a kernel is compiled. The plain ``LinearFilter`` explains the fields."""

    taps: int
    ramp: tuple[float, float] | None
    """The first tap, and the step to each next one. None if each column has its own taps."""
    origin: int
    zero_sum: bool
    order: int = 0
    head: int = 0
    tail: int = 0
    keep_edges: bool = False


def ramp_of(taps: tuple[float, ...]) -> tuple[float, float] | None:
    """Fixed taps lie on a straight line, so they need no tensor, which a CUDA graph could not keep."""
    step = (taps[-1] - taps[0]) / max(len(taps) - 1, 1)
    is_straight = all(math.isclose(tap, taps[0] + k * step, abs_tol=1e-15) for k, tap in enumerate(taps))
    return (taps[0], step) if is_straight else None


@helper
def is_filtered(t: tl.tensor, strip: Strip, SHAPE: tl.constexpr) -> tl.tensor:
    return (strip.count - SHAPE.tail > t) & (t >= SHAPE.head)


@helper
def _tap(taps: tl.tensor, k: tl.tensor, strip: Strip, SHAPE: tl.constexpr, TILE: tl.constexpr) -> tl.tensor:
    if SHAPE.ramp is None:
        tap = tl.load(taps + (strip.column * SHAPE.taps + k), strip.inside, other=0).to(TILE.dtype)
    else:
        tap = tl.full((), SHAPE.ramp[0], TILE.dtype) + tl.full((), SHAPE.ramp[1], TILE.dtype) * k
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
def _stand_in_gradient(
    drive: tl.tensor,
    taps: tl.tensor,
    strip: Strip,
    edge: tl.tensor,
    SIDE: tl.constexpr,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """What an ``edge`` frame gets for standing in for those beyond it. ``SIDE`` is -1 at the start and 1 at the end.

    A tap that looks ``n`` frames to that side read the edge frame for the ``n`` outputs nearest to it.
    """
    reach: tl.constexpr = SHAPE.origin if SIDE < 0 else SHAPE.taps - 1 - SHAPE.origin
    readers = column_zeros(TILE)
    result = column_zeros(TILE)
    for n in range(1, reach + 1):
        readers += read_drive(drive, strip, edge - (n - 1) * SIDE, SHAPE)
        result += _tap(taps, n * SIDE + SHAPE.origin, strip, SHAPE, TILE) * readers
    return result


@helper
def apply_taps_backward(
    drive: tl.tensor, taps: tl.tensor, strip: Strip, t: tl.tensor, SHAPE: tl.constexpr, TILE: tl.constexpr
) -> tl.tensor:
    """The gradient of the program's tile, whose frames are ``t``."""
    result = zeros(TILE)
    for k in range(SHAPE.taps):
        result += _tap(taps, k, strip, SHAPE, TILE) * read_drive(drive, strip, t + SHAPE.origin - k, SHAPE)
    if strip.first == 0:
        result += tl.where(t == 0, _stand_in_gradient(drive, taps, strip, 0, -1, SHAPE, TILE), 0)
    last = strip.count - 1
    if (strip.first <= last) & (last < strip.first + TILE.frames):
        result += tl.where(t == last, _stand_in_gradient(drive, taps, strip, last, 1, SHAPE, TILE), 0)
    return result
