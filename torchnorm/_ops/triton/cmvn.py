"""CMVN over whole rows. A program walks its strip three times, and finds it in the cache after the first."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ..plain import cmvn as plain
from ..plain.cmvn import Cmvn
from ..records import Kernel
from .launch import helper, kernel, launch
from .tiles import Strip, at_least, column_zeros, find_strip, frames_from, read, strip_tile_for, total, write, zeros

LARGEST_SQUARED = tl.constexpr(plain.LARGEST_SQUARED)


class _Centre(NamedTuple):
    """The mean is ``origin + shift``. It is subtracted in these two parts, so a constant column gives exactly 0."""

    origin: tl.tensor
    shift: tl.tensor
    guard: tl.tensor
    """A divisor that keeps squares within float32."""


@helper
def _centre(x: tl.tensor, strip: Strip, TILE: tl.constexpr) -> _Centre:
    origin = read(x, strip, 0)
    sums = zeros(TILE)
    peaks = zeros(TILE)
    for first in range(0, strip.count, TILE.frames):
        t = frames_from(first, TILE)
        gap = tl.where(t < strip.count, read(x, strip, t) - origin, 0)
        sums += gap
        peaks = tl.maximum(peaks, tl.abs(gap))
    share = 1 / tl.maximum(strip.count, 1).to(TILE.dtype)
    guard = at_least(tl.max(peaks, 0, keep_dims=True) / LARGEST_SQUARED, 1)
    return _Centre(origin, total(sums) * share, guard)


@helper
def _gaps(values: tl.tensor, centre: _Centre, strip: Strip, t: tl.tensor) -> tl.tensor:
    return tl.where(t < strip.count, values - centre.origin - centre.shift, 0)


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    correction: tl.int32,
    least_deviation: tl.float64,
    NORM_VARS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``y``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    centre = _centre(x, strip, TILE)
    scale = column_zeros(TILE) + 1
    if NORM_VARS:
        squares = zeros(TILE)
        for first in range(0, strip.count, TILE.frames):
            t = frames_from(first, TILE)
            scaled = _gaps(read(x, strip, t), centre, strip, t) / centre.guard
            squares += scaled * scaled
        deviation = tl.sqrt(total(squares) / tl.maximum(strip.count - correction, 1)) * centre.guard
        scale = 1 / at_least(deviation, tl.full((), least_deviation, TILE.dtype))
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        values = read(x, strip, t)
        write(y, strip, t, tl.where(strip.column < mean_dims, _gaps(values, centre, strip, t), values) * scale)


@kernel
def _normalize_backward(
    x: tl.tensor,
    lengths: tl.tensor,
    grad: tl.tensor,
    grad_x: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    correction: tl.int32,
    least_deviation: tl.float64,
    NORM_VARS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``grad_x``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    centred = strip.column < mean_dims
    if NORM_VARS:
        centre = _centre(x, strip, TILE)
    grads = zeros(TILE)
    squares = zeros(TILE)
    products = zeros(TILE)
    for first in range(0, strip.count, TILE.frames):
        t = frames_from(first, TILE)
        g = read(grad, strip, t)
        grads += g
        if NORM_VARS:
            values = read(x, strip, t)
            scaled = _gaps(values, centre, strip, t) / centre.guard
            squares += scaled * scaled
            products += g * tl.where(centred, scaled, values / centre.guard)
    offset = tl.where(centred, total(grads) / tl.maximum(strip.count, 1), 0)
    if NORM_VARS:
        deviation = tl.sqrt(total(squares) / tl.maximum(strip.count - correction, 1)) * centre.guard
        floor = tl.full((), least_deviation, TILE.dtype)
        scale = 1 / at_least(deviation, floor)
        grad_times_output = total(products) / tl.maximum(strip.count - correction, 1) * (centre.guard * scale)
        slope = tl.where(deviation < floor, 0, grad_times_output * scale)
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        result = read(grad, strip, t) - offset
        if NORM_VARS:
            result = (result - _gaps(read(x, strip, t), centre, strip, t) * slope) * scale
        write(grad_x, strip, t, result)


def _run(which: object, x: Tensor, lengths: Tensor, settings: Cmvn, *tensors: Tensor) -> None:
    tile = strip_tile_for(x)
    options = (settings.mean_dims, settings.correction, settings.eps**0.5, settings.norm_vars, tile)
    launch(which, tile.strip_count(x), tile.warps(), x, lengths, *tensors, x.shape[1], *options)


def _forward(x: Tensor, lengths: Tensor, settings: Cmvn, y: Tensor) -> None:
    _run(_normalize, x, lengths, settings, y)


def _backward(x: Tensor, lengths: Tensor, settings: Cmvn, grad: Tensor, grad_x: Tensor) -> None:
    _run(_normalize_backward, x, lengths, settings, grad, grad_x)


KERNEL: Kernel[Cmvn] = Kernel(_forward, _backward)
