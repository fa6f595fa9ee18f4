"""SpecAugment's time warp and masks."""

import triton.language as tl
from torch import Tensor

from ..plain.masking import Masking
from ..records import Kernel
from .launch import helper, kernel, launch
from .tiles import Strip, find_tile, frames_from, read, tile_for, write


@helper
def _warped(x: tl.tensor, warp: tl.tensor, strip: Strip, t: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    last = tl.maximum(strip.count - 1, 0).to(tl.int64)
    source = tl.minimum(tl.maximum(tl.load(warp), 0), last)
    target = tl.minimum(tl.maximum(tl.load(warp + 1), 0), last)
    denominator = tl.maximum(tl.where(t < target, target, last - target), 1)
    numerator = tl.where(t < target, t * source, source * denominator + (t - target) * (last - source))
    lower = numerator // denominator
    share = (numerator - lower * denominator).to(TILE.dtype) / denominator
    below = read(x, strip, lower)
    return below + share * (read(x, strip, tl.minimum(lower + 1, last)) - below)


@helper
def _is_covered(masks: tl.tensor, count: tl.tensor, row: tl.tensor, place: tl.tensor) -> tl.tensor:
    covered = place < 0
    for k in range(count):
        own = masks + (row * count + k) * 2
        covered |= (tl.load(own) <= place) & (place < tl.load(own + 1))
    return covered


@kernel
def _mask(
    x: tl.tensor,
    lengths: tl.tensor,
    of_time: tl.tensor,
    of_frequency: tl.tensor,
    warps: tl.tensor,
    fillings: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    time_masks: tl.int32,
    frequency_masks: tl.int32,
    fill: tl.float64,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    values = read(x, strip, t) if warps is None else _warped(x, warps + 2 * strip.row, strip, t, TILE)
    filling = tl.full((), fill, TILE.dtype) if fillings is None else tl.load(fillings + strip.row)
    if of_time is not None:
        values = tl.where(_is_covered(of_time, time_masks, strip.row, t), filling, values)
    if of_frequency is not None:
        values = tl.where(_is_covered(of_frequency, frequency_masks, strip.row, strip.column), filling, values)
    write(y, strip, t, values)


def _forward(x: Tensor, lengths: Tensor, settings: Masking, y: Tensor) -> None:
    tile = tile_for(x, frames=16, columns=64)  # the warp's integer division is done once for each frame
    counts = [0 if masks is None else masks.shape[1] for masks in (settings.frames, settings.channels)]
    tensors = (x, lengths, settings.frames, settings.channels, settings.warp, settings.filling, y)
    launch(_mask, tile.tile_count(x), tile.warps(), *tensors, x.shape[1], *counts, settings.fill, tile)


KERNEL: Kernel[Masking] = Kernel(_forward)
