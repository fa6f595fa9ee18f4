"""From uniform draws to the speeds, the stretches of noise and the masks of each row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.ranges import pick, within
from ..operation import TRITON, RowOperation

TICKS = 1000
"""Speeds are rounded to this part of 1."""
PARTS = 1_000_000
"""Shares are applied in integers, since 0.29 * 100 is below 29 in floating point."""
# The columns of the draws.
SPEED_APPLIED, SPEED = range(2)
CLIP, PLACE, NOISE_APPLIED, SNR = range(4)
MASKS_APPLIED, WARP_SOURCE, WARP_SHIFT, FIRST_MASK = range(4)


def drawn_speeds(draws: Tensor, choices: Tensor | None, bounds: tuple[int, int], p: float) -> tuple[Tensor, Tensor]:
    """Whether each row is applied, and its speed in ticks. Without ``choices``, it is any within the ``bounds``."""
    draw = draws[:, SPEED]
    steps = within(bounds, draw).round().long() if choices is None else choices[pick(draw, len(choices))]
    return draws[:, SPEED_APPLIED] < p, steps


def _speeds(
    draws: Tensor, lengths: Tensor, choices: Tensor | None, bounds: tuple[int, int], p: float
) -> tuple[Tensor, ...]:
    """Each row's speed, and its new length."""
    steps = torch.where(*drawn_speeds(draws, choices, bounds, p), TICKS)
    return steps, (lengths * TICKS + steps - 1) // steps


def start_within(size: Tensor, length: Tensor | int, draw: Tensor) -> Tensor:
    """Where a stretch of ``length`` starts in a clip of ``size``. It has no seam if the clip is long enough."""
    return (draw * torch.where(size >= length, size - length + 1, size)).long()


def amplitude_at(snr: Tensor, applied: Tensor) -> Tensor:
    """The ratio of the noise's RMS to the speech's."""
    return torch.where(applied, 10 ** (snr / -20), 0)


def _noises(
    draws: Tensor, lengths: Tensor, firsts: Tensor, sizes: Tensor, snr: tuple[float, float], p: float
) -> tuple[Tensor, ...]:
    """The three numbers of each row's stretch, and its amplitude."""
    clip = pick(draws[:, CLIP], len(sizes))
    size = sizes[clip]
    amplitude = amplitude_at(within(snr, draws[:, SNR]), draws[:, NOISE_APPLIED] < p)
    return firsts[clip], size, start_within(size, lengths, draws[:, PLACE]), amplitude


class Masks(NamedTuple):
    """Those along one axis."""

    fewest: int
    number: int
    narrowest: int
    widest: int | None
    parts: int
    """The largest share of the axis in one, in ``PARTS``."""
    total_parts: int | None
    """The largest share in all of them together."""
    overhang: bool
    draws: int
    """Two for each mask, and then one for their count if that varies."""


def masks_along(draws: Tensor, sizes: Tensor, masks: Masks, applied: Tensor) -> Tensor:
    """``(batch, masks, 2)``. All lie inside ``sizes``, and those that a row does not get are empty."""
    count = torch.where(applied, masks.number, 0)
    if masks.fewest < masks.number:
        count = torch.minimum(count, masks.fewest + pick(draws[:, -1], masks.number - masks.fewest + 1))
    widest = sizes * masks.parts // PARTS
    if masks.widest is not None:
        widest = widest.clamp_max(masks.widest)
    if masks.total_parts is not None:
        total = sizes * masks.total_parts // PARTS
        count = torch.minimum(count, (total + widest - 1) // widest.clamp_min(1))
        widest = torch.minimum(widest, total // count.clamp_min(1))
    narrowest = widest.clamp_max(masks.narrowest)[:, None]
    widths = narrowest + pick(draws[:, 0 : 2 * masks.number : 2], widest[:, None] - narrowest + 1)
    widths = torch.where(torch.arange(masks.number, device=draws.device) < count[:, None], widths, 0)
    places = sizes[:, None].clamp_min(1) if masks.overhang else sizes[:, None] - widths + 1
    starts = pick(draws[:, 1 : 2 * masks.number : 2], places)
    return torch.stack([starts, torch.minimum(starts + widths, sizes[:, None])], 2)


def masks_and_warp(
    draws: Tensor, lengths: Tensor, columns: int, of_time: Masks, of_frequency: Masks, time_warp: int, p: float
) -> tuple[Tensor, ...]:
    applied = draws[:, MASKS_APPLIED] < p
    for_time, for_frequency = draws[:, FIRST_MASK:].split([of_time.draws, of_frequency.draws], 1)
    frames = masks_along(for_time, lengths, of_time, applied)
    channels = masks_along(for_frequency, torch.full_like(lengths, columns), of_frequency, applied)
    margin = time_warp + 1  # the target is never the first or the last frame
    places = lengths - 2 * margin
    source = margin + pick(draws[:, WARP_SOURCE], places.clamp_min(1))
    shift = pick(draws[:, WARP_SHIFT], 2 * time_warp + 1) - time_warp
    return frames, channels, torch.stack([source, source + torch.where(applied & (places > 0), shift, 0)], 1)


DRAW_SPEEDS = RowOperation("draw_speeds", _speeds, lambda: TRITON.draws.speeds)
DRAW_NOISES = RowOperation("draw_noises", _noises, lambda: TRITON.draws.noises)
DRAW_MASKS = RowOperation("draw_masks", masks_and_warp, lambda: TRITON.draws.masks_and_warp)
