"""From uniform draws to each row's speed, stretch of noise and masks.

No race in any of these kernels: a program has one row, and writes only that row's numbers.
"""

import math

import torch
import triton.language as tl
from torch import Tensor

from ..plain import draws as plain
from ..plain.draws import Masks
from .launch import helper, kernel, launch
from .tiles import length_of

_TICKS, _PARTS = map(tl.constexpr, (plain.TICKS, plain.PARTS))
_SPEED_APPLIED, _SPEED = map(tl.constexpr, (plain.SPEED_APPLIED, plain.SPEED))
_CLIP, _PLACE, _NOISE_APPLIED, _SNR = map(tl.constexpr, (plain.CLIP, plain.PLACE, plain.NOISE_APPLIED, plain.SNR))
_MASKS_APPLIED, _FIRST_MASK = map(tl.constexpr, (plain.MASKS_APPLIED, plain.FIRST_MASK))
_WARP_SOURCE, _WARP_SHIFT = map(tl.constexpr, (plain.WARP_SOURCE, plain.WARP_SHIFT))
_NEPERS_IN_A_DECIBEL = tl.constexpr(math.log(10) / 20)


@helper
def _pick(draw: tl.tensor, count: tl.tensor) -> tl.tensor:
    return tl.minimum((draw * count).to(tl.int64), count - 1)


@helper
def _within(low: tl.tensor, high: tl.tensor, draw: tl.tensor) -> tl.tensor:
    return tl.full((), low, draw.dtype) + tl.full((), high - low, draw.dtype) * draw


@helper
def _is_under(draw: tl.tensor, p: tl.tensor) -> tl.tensor:
    return draw < tl.full((), p, draw.dtype)


@helper
def _find_row(lengths: tl.tensor, checked: tl.tensor, size: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    row = tl.program_id(0).to(tl.int64)
    length = length_of(lengths, row, size).to(tl.int64)
    tl.store(checked + row, length)
    return row, length


@kernel
def _draw_speeds(
    draws: tl.tensor,
    lengths: tl.tensor,
    choices: tl.tensor,
    checked: tl.tensor,
    steps: tl.tensor,
    new_lengths: tl.tensor,
    size: tl.int32,
    choice_count: tl.int32,
    low: tl.int32,
    high: tl.int32,
    p: tl.float64,
) -> None:
    row, length = _find_row(lengths, checked, size)
    draw = tl.load(draws + 2 * row + _SPEED)
    if choices is None:
        step = (_within(low, high, draw) + 0.5).to(tl.int64)
    else:
        step = tl.load(choices + _pick(draw, choice_count))
    step = tl.where(_is_under(tl.load(draws + 2 * row + _SPEED_APPLIED), p), step, _TICKS)
    tl.store(steps + row, step)
    tl.store(new_lengths + row, (length * _TICKS + step - 1) // step)


@kernel
def _draw_noises(
    draws: tl.tensor,
    lengths: tl.tensor,
    clip_firsts: tl.tensor,
    clip_sizes: tl.tensor,
    checked: tl.tensor,
    firsts: tl.tensor,
    sizes: tl.tensor,
    starts: tl.tensor,
    amplitudes: tl.tensor,
    size: tl.int32,
    clips: tl.int32,
    low: tl.float64,
    high: tl.float64,
    p: tl.float64,
) -> None:
    row, length = _find_row(lengths, checked, size)
    own = draws + 4 * row
    clip = _pick(tl.load(own + _CLIP), clips)
    clip_size = tl.load(clip_sizes + clip)
    places = tl.where(clip_size >= length, clip_size - length + 1, clip_size)
    amplitude = tl.exp(-_within(low, high, tl.load(own + _SNR)) * _NEPERS_IN_A_DECIBEL)
    tl.store(firsts + row, tl.load(clip_firsts + clip))
    tl.store(sizes + row, clip_size)
    tl.store(starts + row, (tl.load(own + _PLACE) * places).to(tl.int64))
    tl.store(amplitudes + row, tl.where(_is_under(tl.load(own + _NOISE_APPLIED), p), amplitude, 0))


@helper
def _draw_along(draws: tl.tensor, masks: tl.tensor, size: tl.tensor, applied: tl.tensor, MASKS: tl.constexpr) -> None:
    count = tl.where(applied, MASKS.number, 0).to(tl.int64)
    if MASKS.fewest < MASKS.number:
        count = tl.minimum(
            count, MASKS.fewest + _pick(tl.load(draws + MASKS.draws - 1), MASKS.number - MASKS.fewest + 1)
        )
    widest = size * MASKS.parts // _PARTS
    if MASKS.widest is not None:
        widest = tl.minimum(widest, MASKS.widest)
    if MASKS.total_parts is not None:
        total = size * MASKS.total_parts // _PARTS
        count = tl.minimum(count, tl.cdiv(total, tl.maximum(widest, 1)))
        widest = tl.minimum(widest, total // tl.maximum(count, 1))
    narrowest = tl.minimum(widest, MASKS.narrowest)
    for k in range(MASKS.number):
        width = tl.where(k < count, narrowest + _pick(tl.load(draws + 2 * k), widest - narrowest + 1), 0)
        start = _pick(tl.load(draws + 2 * k + 1), tl.maximum(size, 1) if MASKS.overhang else size - width + 1)
        tl.store(masks + 2 * k, start)
        tl.store(masks + 2 * k + 1, tl.minimum(start + width, size))


@kernel
def _draw_masks(
    draws: tl.tensor,
    lengths: tl.tensor,
    checked: tl.tensor,
    frames: tl.tensor,
    channels: tl.tensor,
    warps: tl.tensor,
    size: tl.int32,
    columns: tl.int64,
    time_warp: tl.int64,
    p: tl.float64,
    TIME: tl.constexpr,
    FREQUENCY: tl.constexpr,
) -> None:
    row, length = _find_row(lengths, checked, size)
    own = draws + row * (_FIRST_MASK + TIME.draws + FREQUENCY.draws)
    applied = _is_under(tl.load(own + _MASKS_APPLIED), p)
    _draw_along(own + _FIRST_MASK, frames + row * 2 * TIME.number, length, applied, TIME)
    of_frequency = own + _FIRST_MASK + TIME.draws
    _draw_along(of_frequency, channels + row * 2 * FREQUENCY.number, columns.to(tl.int64), applied, FREQUENCY)
    places = length - 2 * (time_warp + 1)
    source = time_warp + 1 + _pick(tl.load(own + _WARP_SOURCE), tl.maximum(places, 1))
    shift = _pick(tl.load(own + _WARP_SHIFT), 2 * time_warp + 1) - time_warp
    tl.store(warps + 2 * row, source)
    tl.store(warps + 2 * row + 1, source + tl.where(applied & (places > 0), shift, 0))


def _integers(draws: Tensor, *shape: int) -> Tensor:
    return draws.new_empty(len(draws), *shape, dtype=torch.int64)


def speeds(
    draws: Tensor, lengths: Tensor, size: int, choices: Tensor | None, bounds: tuple[int, int], p: float
) -> tuple[Tensor, ...]:
    results = [_integers(draws) for _ in ("lengths", "steps", "new lengths")]
    count = 0 if choices is None else len(choices)
    launch(_draw_speeds, len(draws), 1, draws, lengths, choices, *results, size, count, *bounds, p)
    return tuple(results)


def noises(
    draws: Tensor, lengths: Tensor, size: int, firsts: Tensor, sizes: Tensor, snr: tuple[float, float], p: float
) -> tuple[Tensor, ...]:
    results = [*(_integers(draws) for _ in ("lengths", "firsts", "sizes", "starts")), draws.new_empty(len(draws))]
    launch(_draw_noises, len(draws), 1, draws, lengths, firsts, sizes, *results, size, len(sizes), *snr, p)
    return tuple(results)


def masks_and_warp(
    draws: Tensor, lengths: Tensor, size: int, columns: int, of_time: Masks, of_frequency: Masks, warp: int, p: float
) -> tuple[Tensor, ...]:
    masks = [_integers(draws, each.number, 2) for each in (of_time, of_frequency)]
    results = [_integers(draws), *masks, _integers(draws, 2)]
    launch(_draw_masks, len(draws), 1, draws, lengths, *results, size, columns, warp, p, of_time, of_frequency)
    return tuple(results)
