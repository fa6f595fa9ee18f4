"""Subtracting a running mean. A program walks its strip, and carries the sum from tile to tile."""

import triton.language as tl
from torch import Tensor

from ..plain.map_cmn import RunningMean
from ..records import Kernel
from .global_cmvn import as_when_set, read_scale
from .launch import helper, kernel, launch
from .tiles import (
    Strip,
    column_zeros,
    find_strip,
    frames_from,
    read,
    read_columns,
    strip_tile_for,
    tiles_in_strip,
    total,
    write,
)


@helper
def _add_exactly(carry: tl.tensor, lost: tl.tensor, values: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Kahan's sum, which keeps what rounding loses: float32 alone drifts over an hour of frames."""
    added = total(values) + lost
    result = carry + added
    return result, added - (result - carry)


@helper
def _read_weight(given_weight: tl.tensor, has_mean: tl.tensor) -> tl.tensor:
    weight = tl.load(given_weight)
    if has_mean is not None:
        weight *= tl.load(has_mean).to(weight.dtype)
    return weight


@helper
def _origin(
    x: tl.tensor, mean: tl.tensor, has_mean: tl.tensor, weight: tl.tensor, strip: Strip, TILE: tl.constexpr
) -> tl.tensor:
    return tl.where(weight > 0, as_when_set(read_columns(mean, strip, 0, TILE), has_mean, 0), read(x, strip, 0))


@kernel
def _subtract(
    x: tl.tensor,
    lengths: tl.tensor,
    mean: tl.tensor,
    var: tl.tensor,
    given_weight: tl.tensor,
    has_mean: tl.tensor,
    has_var: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    BY_ROW: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``y``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    if BY_ROW:
        mean += strip.row * TILE.width
        given_weight += strip.row
    centred = strip.column < mean_dims
    weight = _read_weight(given_weight, has_mean)
    origin = tl.where(centred, _origin(x, mean, has_mean, weight, strip, TILE), 0)
    scale = read_scale(var, has_var, strip, TILE)
    carry = column_zeros(TILE)
    lost = column_zeros(TILE)
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        gaps = read(x, strip, t) - origin
        running_mean = (carry + tl.cumsum(gaps, 0)) / (weight + (t + 1))
        write(y, strip, t, (gaps - tl.where(centred, running_mean, 0)) * scale)
        carry, lost = _add_exactly(carry, lost, gaps)


@kernel
def _subtract_backward(
    grad: tl.tensor,
    lengths: tl.tensor,
    var: tl.tensor,
    given_weight: tl.tensor,
    has_mean: tl.tensor,
    has_var: tl.tensor,
    grad_x: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``grad_x``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    weight = _read_weight(given_weight, has_mean)
    scale = read_scale(var, has_var, strip, TILE)
    carry = column_zeros(TILE)
    lost = column_zeros(TILE)
    tiles = tiles_in_strip(frames, TILE)
    for done in range(tiles):
        t = frames_from((tiles - 1 - done) * TILE.frames, TILE)
        g = read(grad, strip, t) * scale
        shares = tl.where(strip.column < mean_dims, g / (weight + (t + 1)), 0)
        write(grad_x, strip, t, g - (carry + tl.cumsum(shares, 0, reverse=True)))
        carry, lost = _add_exactly(carry, lost, shares)


def _forward(x: Tensor, lengths: Tensor, settings: RunningMean, y: Tensor) -> None:
    tile = strip_tile_for(x)
    by_row = settings.mean.ndim > 1
    tensors = (x, lengths, settings.mean, settings.var, settings.weight, settings.has_mean, settings.has_var, y)
    launch(_subtract, tile.strip_count(x), tile.warps(), *tensors, x.shape[1], settings.mean_dims, by_row, tile)


def _backward(x: Tensor, lengths: Tensor, settings: RunningMean, grad: Tensor, grad_x: Tensor) -> None:
    tile = strip_tile_for(x)
    tensors = (grad, lengths, settings.var, settings.weight, settings.has_mean, settings.has_var, grad_x)
    launch(_subtract_backward, tile.strip_count(x), tile.warps(), *tensors, x.shape[1], settings.mean_dims, tile)


KERNEL: Kernel[RunningMean] = Kernel(_forward, _backward)
BY_ROW_KERNEL: Kernel[RunningMean] = Kernel(_forward)
