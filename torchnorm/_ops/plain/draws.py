"""From uniform draws to the speeds, the stretches of noise and the masks of each row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.random import pick, within
from ..operation import TRITON, RowOperation

TICKS = 1000
"""Speeds are rounded to this part of 1."""
PARTS = 1_000_000
"""Shares are applied in integers, since 0.29 * 100 is below 29 in floating point."""
# The columns of the draws.
SPEED_APPLIED, SPEED = range(2)
CLIP, PLACE, NOISE_APPLIED, SNR = range(4)
MASKS_APPLIED, WARP_SOURCE, WARP_SHIFT, FIRST_MASK = range(4)  # each mask takes two


def _speeds(
    draws: Tensor, lengths: Tensor, choices: Tensor | None, bounds: tuple[int, int], p: float
) -> tuple[Tensor, ...]:
    """Each row's speed in ticks, and its new length. Without ``choices``, any speed within the ``bounds`` is drawn."""
    draw = draws[:, SPEED]
    steps = within(bounds, draw).round().long() if choices is None else choices[pick(draw, len(choices))]
    steps = torch.where(draws[:, SPEED_APPLIED] < p, steps, TICKS)
    return steps, (lengths * TICKS + steps - 1) // steps


def start_within(size: Tensor, length: Tensor | int, draw: Tensor) -> Tensor:
    """Where a stretch of ``length`` starts in a clip of ``size``. It has no seam if the clip is long enough."""
    return (draw * torch.where(size >= length, size - length + 1, size)).long()


def drawn_amplitudes(draws: Tensor, snr: tuple[float, float], p: float) -> Tensor:
    return torch.where(draws[:, NOISE_APPLIED] < p, 10 ** (within(snr, draws[:, SNR]) / -20), 0)


def _noises(
    draws: Tensor, lengths: Tensor, firsts: Tensor, sizes: Tensor, snr: tuple[float, float], p: float
) -> tuple[Tensor, ...]:
    """The three numbers of each row's stretch, and the ratio of its RMS to the speech's."""
    clip = pick(draws[:, CLIP], len(sizes))
    size = sizes[clip]
    return firsts[clip], size, start_within(size, lengths, draws[:, PLACE]), drawn_amplitudes(draws, snr, p)


class Masks(NamedTuple):
    """Those along one axis."""

    number: int
    widest: int | None
    parts: int
    """Their largest share of the axis, in ``PARTS``."""


def _masks(draws: Tensor, sizes: Tensor, masks: Masks, applied: Tensor) -> Tensor:
    """``(batch, masks, 2)`` from two draws for each mask. All lie inside ``sizes``."""
    widest = sizes * masks.parts // PARTS
    if masks.widest is not None:
        widest = widest.clamp_max(masks.widest)
    widths = pick(draws[:, 0::2], torch.where(applied, widest, 0)[:, None] + 1)
    starts = pick(draws[:, 1::2], sizes[:, None] - widths + 1)
    return torch.stack([starts, starts + widths], 2)


def _masks_and_warp(
    draws: Tensor, lengths: Tensor, columns: int, of_time: Masks, of_frequency: Masks, time_warp: int, p: float
) -> tuple[Tensor, ...]:
    applied = draws[:, MASKS_APPLIED] < p
    for_time, for_frequency = draws[:, FIRST_MASK:].split([2 * of_time.number, 2 * of_frequency.number], 1)
    frames = _masks(for_time, lengths, of_time, applied)
    channels = _masks(for_frequency, torch.full_like(lengths, columns), of_frequency, applied)
    margin = time_warp + 1  # the target is never the first or the last frame
    places = lengths - 2 * margin
    source = margin + pick(draws[:, WARP_SOURCE], places.clamp_min(1))
    shift = pick(draws[:, WARP_SHIFT], 2 * time_warp + 1) - time_warp
    return frames, channels, torch.stack([source, source + torch.where(applied & (places > 0), shift, 0)], 1)


DRAW_SPEEDS = RowOperation("draw_speeds", _speeds, lambda: TRITON.draws.speeds)
DRAW_NOISES = RowOperation("draw_noises", _noises, lambda: TRITON.draws.noises)
DRAW_MASKS = RowOperation("draw_masks", _masks_and_warp, lambda: TRITON.draws.masks_and_warp)
