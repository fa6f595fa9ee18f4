"""Normalization with a given mean and variance."""

import triton.language as tl
from torch import Tensor

from ..._core import fitted, precision
from ..plain.global_cmvn import GivenMoments
from ..records import Kernel
from .launch import helper, kernel, launch
from .tiles import (
    Strip,
    at_least,
    column_zeros,
    constant_like,
    find_tile,
    frames_from,
    read,
    read_columns,
    tile_for,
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


def _forward(x: Tensor, lengths: Tensor, settings: GivenMoments, y: Tensor) -> None:
    tile = tile_for(x)
    tensors = (x, lengths, settings.mean, settings.var, y)
    launch(_normalize, tile.tile_count(x), tile.warps(), *tensors, x.shape[1], settings.mean_dims, tile)


def _backward(x: Tensor, lengths: Tensor, settings: GivenMoments, grad: Tensor, grad_x: Tensor) -> None:
    """The gradient is only scaled."""
    _forward(grad, lengths, settings._replace(mean_dims=0), grad_x)


KERNEL: Kernel[GivenMoments] = Kernel(_forward, _backward)
