"""Subtracting a running mean. A program walks its strip, and carries the sum from tile to tile."""

import triton.language as tl
from torch import Tensor

from ..plain.global_cmvn import variance_gradient
from ..plain.map_cmn import RunningMean
from ..records import Kernel
from .global_cmvn import as_when_set, read_scale
from .launch import helper, kernel, launch, scratch
from .tiles import (
    Strip,
    column_zeros,
    find_strip,
    frames_from,
    read,
    read_columns,
    slot,
    strip_tile_for,
    tiles_in_strip,
    total,
    write,
    zeros,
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
    mean: tl.tensor,
    var: tl.tensor,
    given_weight: tl.tensor,
    has_mean: tl.tensor,
    has_var: tl.tensor,
    grad_x: tl.tensor,
    x: tl.tensor,
    of_means: tl.tensor,
    products: tl.tensor,
    of_weights: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """With ``x``, it also leaves each row's ``dmean``, ``sum(g y)`` and ``dw``.

    No race: a program writes only its own strip and its own slot of the sums, and reads nothing that the launch writes.
    """
    strip = find_strip(lengths, frames, TILE)
    centred = strip.column < mean_dims
    weight = _read_weight(given_weight, has_mean)
    scale = read_scale(var, has_var, strip, TILE)
    carry = column_zeros(TILE)
    lost = column_zeros(TILE)
    if x is not None:
        origin = tl.where(centred, _origin(x, mean, has_mean, weight, strip, TILE), 0)
        weight_carry = column_zeros(TILE)
        result_sums = zeros(TILE)
        product_sums = zeros(TILE)
        weight_sums = zeros(TILE)
    tiles = tiles_in_strip(frames, TILE)
    for done in range(tiles):
        t = frames_from((tiles - 1 - done) * TILE.frames, TILE)
        g = read(grad, strip, t) * scale
        shares = tl.where(centred, g / (weight + (t + 1)), 0)
        result = g - (carry + tl.cumsum(shares, 0, reverse=True))
        write(grad_x, strip, t, result)
        carry, lost = _add_exactly(carry, lost, shares)
        if x is not None:
            gaps = tl.where(t < strip.count, read(x, strip, t) - origin, 0)
            weight_shares = shares / (weight + (t + 1))
            result_sums += result
            product_sums += result * gaps
            weight_sums += gaps * (weight_carry + tl.cumsum(weight_shares, 0, reverse=True))
            weight_carry += total(weight_shares)
    if x is not None:
        own = slot(strip, 1, 0)
        of_mean = tl.where(weight > 0, -total(result_sums), 0)
        tl.store(of_means + own, tl.where(centred, of_mean, 0), strip.inside)
        tl.store(products + own, total(product_sums), strip.inside)
        tl.store(of_weights + own, total(weight_sums), strip.inside)


def _forward(x: Tensor, lengths: Tensor, settings: RunningMean, y: Tensor) -> None:
    tile = strip_tile_for(x)
    by_row = settings.mean.ndim > 1
    tensors = (x, lengths, settings.mean, settings.var, settings.weight, settings.has_mean, settings.has_var, y)
    launch(_subtract, tile.strip_count(x), tile.warps(), *tensors, x.shape[1], settings.mean_dims, by_row, tile)


def _backward(
    x: Tensor, lengths: Tensor, settings: RunningMean, grad: Tensor, grad_x: Tensor, learn: bool
) -> RunningMean:
    rows, frames, width = x.shape
    tile = strip_tile_for(x)
    of_means, products, of_weights = (scratch(x, rows, width) for _ in range(3))
    learning = (x, of_means, products, of_weights) if learn else (None, None, None, None)
    tensors = (
        grad,
        lengths,
        settings.mean,
        settings.var,
        settings.weight,
        settings.has_mean,
        settings.has_var,
        grad_x,
        *learning,
    )
    launch(_subtract_backward, tile.strip_count(x), tile.warps(), *tensors, frames, settings.mean_dims, tile)
    if not learn:
        return settings
    of_var = variance_gradient(settings.var, products.sum(0))
    return settings._replace(mean=of_means.sum(0), var=of_var, weight=of_weights.sum())


KERNEL: Kernel[RunningMean] = Kernel(_forward, _backward, learns=True)
BY_ROW_KERNEL: Kernel[RunningMean] = Kernel(_forward, None)
