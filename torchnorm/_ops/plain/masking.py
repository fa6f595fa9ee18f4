"""SpecAugment's time warp, and then its masks. The kernel has no gradient."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask
from ..operation import TRITON, Operation


class Masking(NamedTuple):
    frames: Tensor | None
    channels: Tensor | None
    """``(batch, masks, 2)``: each mask's first place, and the one after its last."""
    warp: Tensor | None
    """``(batch, 2)``: a frame, and the place that it moves to."""
    fill: float
    filling: Tensor | None
    """One value for each row, instead of ``fill``."""


def _warped(x: Tensor, lengths: Tensor, warp: Tensor) -> Tensor:
    """Frame ``source`` moves to ``target``, the first and last frames stay, and those between are interpolated."""
    rows, size, width = x.shape
    last = (lengths[:, None] - 1).clamp_min(0)
    source, target = torch.minimum(warp.clamp_min(0), last).split(1, 1)
    t = torch.minimum(torch.arange(size, device=x.device), last)
    # Output t reads the input at numerator / denominator, which is kept in integers so that it is exact.
    is_before = t < target
    denominator = torch.where(is_before, target, last - target).clamp_min(1)
    numerator = torch.where(is_before, t * source, source * denominator + (t - target) * (last - source))
    lower = numerator // denominator
    share = (numerator % denominator).to(x.dtype) / denominator
    first_of_row = torch.arange(rows, device=x.device)[:, None] * size
    frames = x.reshape(-1, width)
    below = frames.index_select(0, (first_of_row + lower).flatten())
    above = frames.index_select(0, (first_of_row + torch.minimum(lower + 1, last)).flatten())
    return torch.lerp(below, above, share.reshape(-1, 1)).reshape(x.shape)


def _covered(masks: Tensor, size: int) -> Tensor:
    """``(batch, size)``: whether any mask covers each place."""
    places = torch.arange(size, device=masks.device)
    return ((masks[:, :, :1] <= places) & (places < masks[:, :, 1:])).any(1)


def definition(x: Tensor, lengths: Tensor, settings: Masking) -> Tensor:
    is_valid = valid_mask(x, lengths)
    is_kept = is_valid
    if settings.frames is not None:
        is_kept = is_kept & ~_covered(settings.frames, x.shape[1])[:, :, None]
    if settings.channels is not None:
        is_kept = is_kept & ~_covered(settings.channels, x.shape[2])[:, None]
    filling = x.new_full((), settings.fill) if settings.filling is None else settings.filling[:, None, None]
    y = x if settings.warp is None else _warped(x, lengths, settings.warp)
    return torch.where(is_kept, y, torch.where(is_valid, filling, 0))


MASKING = Operation(
    "masking",
    Masking,
    plain=definition,
    triton=lambda: TRITON.masking.KERNEL,
    sizes_vary=True,
    by_row=("frames", "channels", "warp", "filling"),
    has_backward=False,
)
