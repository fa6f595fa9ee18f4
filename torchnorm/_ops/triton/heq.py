"""Histogram equalization over moving segments. A kernel counts ranks, and PyTorch finds their quantiles."""

import torch
import triton.language as tl
from torch import Tensor

from ..._core.precision import real_dtype
from ..plain.heq import RankWindow, cmvn_stage
from ..records import Kernel
from . import hocmn_windowed
from .launch import kernel, launch, scratch
from .tiles import find_tile, frames_from, read, tile_for, write, zeros


@kernel
def _rank(
    x: tl.tensor,
    lengths: tl.tensor,
    tails: tl.tensor,
    signs: tl.tensor,
    frames: tl.int32,
    half: tl.int32,
    TILE: tl.constexpr,
) -> None:
    """Leave the probability of each frame's nearer tail, and the factor that turns its quantile into the result.

    No race: a program writes only its own tile of both, and reads nothing that the launch writes.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    centre = read(x, strip, t)
    balance = zeros(TILE)
    reach = tl.minimum(half, strip.count)
    for distance in range(-reach, reach + 1):
        j = t + distance
        other = tl.where((j >= 0) & (j < strip.count), read(x, strip, j), centre)
        balance += tl.where(other < centre, 1, tl.where(other > centre, -1, 0))
    count = tl.maximum(tl.minimum(t + half + 1, strip.count) - tl.maximum(t - half, 0), 1)
    # A GPU divides by a reciprocal, so n / 2n need not be the half that gives a constant column exactly 0.
    tail = tl.where((t < strip.count) & (balance != 0), (count - tl.abs(balance)) / (2 * count), 0.5)
    # The padding needs a finite quantile too, so this does not go through write.
    tl.store(tails + (strip.start + strip.stride * t), tail, strip.inside & (t < frames))
    write(signs, strip, t, tl.where(balance > 0, -1, 1) + (centre - centre))  # the difference passes NaN on


def _forward(x: Tensor, lengths: Tensor, window: RankWindow, y: Tensor) -> None:
    frames = x.shape[1]
    tile = tile_for(x)
    tails = scratch(x)
    signs = scratch(x)
    launch(_rank, tile.tile_count(x), tile.warps(), x, lengths, tails, signs, frames, window.half, tile)
    outputs = slice(window.lead, frames - window.trail)
    torch.mul(torch.special.ndtri(tails[:, outputs]), signs[:, outputs], out=y)


def _backward(x: Tensor, lengths: Tensor, window: RankWindow, grad: Tensor, grad_x: Tensor) -> None:
    hocmn_windowed.backward(x, lengths, cmvn_stage(window, x, real_dtype(x)), grad, grad_x)


KERNEL: Kernel[RankWindow] = Kernel(
    _forward, _backward, accepts=lambda x, window: window.half <= hocmn_windowed.LONGEST_REACH
)
