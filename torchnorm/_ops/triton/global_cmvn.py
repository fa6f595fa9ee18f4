"""Normalization with a given mean and variance."""

import triton.language as tl
from torch import Tensor

from ..._core import fitted, precision
from ..plain.global_cmvn import GivenMoments, variance_gradient
from ..records import Kernel
from .launch import helper, kernel, launch, scratch
from .tiles import (
    Strip,
    at_least,
    column_zeros,
    constant_like,
    find_tile,
    frames_from,
    read,
    read_columns,
    slot,
    tile_for,
    tiles_in_strip,
    total,
    write,
)

EPS = tl.constexpr(precision.EPS)
_FLAG_TOLERANCE = tl.constexpr(fitted.FLAG_TOLERANCE)


@helper
def as_when_set(values: tl.tensor, flag: tl.tensor, UNSET: tl.constexpr) -> tl.tensor:
    """See the definition of the running mean."""
    if flag is not None:
        share = tl.load(flag).to(values.dtype)
        is_mixed = (share > constant_like(_FLAG_TOLERANCE, share)) & (share != 1)
        values = tl.where(is_mixed, (values - (1 - share) * UNSET) / share, values)
    return values


@helper
def read_scale(var: tl.tensor, has_var: tl.tensor, strip: Strip, TILE: tl.constexpr) -> tl.tensor:
    scale = column_zeros(TILE) + 1
    if var is not None:
        scale = 1 / tl.sqrt(at_least(as_when_set(read_columns(var, strip, 1, TILE), has_var, 1), EPS))
    return scale


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    mean: tl.tensor,
    var: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    offset = tl.where(strip.column < mean_dims, read_columns(mean, strip, 0, TILE), 0)
    write(y, strip, t, (read(x, strip, t) - offset) * read_scale(var, None, strip, TILE))


@kernel
def _normalize_backward(
    grad: tl.tensor,
    lengths: tl.tensor,
    mean: tl.tensor,
    var: tl.tensor,
    grad_x: tl.tensor,
    x: tl.tensor,
    of_means: tl.tensor,
    products: tl.tensor,
    frames: tl.int32,
    mean_dims: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """With ``x``, it also leaves each tile's ``dmean`` and ``sum(g y)``.

    No race: a program writes only its own tile and its own slot of the sums, and reads nothing that the launch writes.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    result = read(grad, strip, t) * read_scale(var, None, strip, TILE)
    write(grad_x, strip, t, result)
    if x is not None:
        centred = strip.column < mean_dims
        gaps = read(x, strip, t) - tl.where(centred, read_columns(mean, strip, 0, TILE), 0)
        own = slot(strip, tiles_in_strip(frames, TILE), strip.first // TILE.frames)
        tl.store(of_means + own, tl.where(centred, -total(result), 0), strip.inside)
        tl.store(products + own, total(result * gaps), strip.inside)


def _forward(x: Tensor, lengths: Tensor, settings: GivenMoments, y: Tensor) -> None:
    tile = tile_for(x)
    tensors = (x, lengths, settings.mean, settings.var, y)
    launch(_normalize, tile.tile_count(x), tile.warps(), *tensors, x.shape[1], settings.mean_dims, tile)


def _backward(
    x: Tensor, lengths: Tensor, settings: GivenMoments, grad: Tensor, grad_x: Tensor, learn: bool
) -> GivenMoments:
    rows, frames, width = x.shape
    tile = tile_for(x)
    of_means = scratch(x, rows * tile.tiles_in_strip(x), width)
    products = scratch(of_means)
    learning = (x, of_means, products) if learn else (None, None, None)
    tensors = (grad, lengths, settings.mean, settings.var, grad_x, *learning)
    launch(_normalize_backward, tile.tile_count(x), tile.warps(), *tensors, frames, settings.mean_dims, tile)
    if not learn:
        return settings
    return settings._replace(mean=of_means.sum(0), var=variance_gradient(settings.var, products.sum(0)))


KERNEL: Kernel[GivenMoments] = Kernel(_forward, _backward, learns=True)
