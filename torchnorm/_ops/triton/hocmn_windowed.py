"""A stage of HOCMN over moving segments, which stay in registers.

A program has a few output frames of a few columns. It reads the *context*, the frames that their segments span, once.
Then it takes the outputs a *group* at a time, on tensors of ``(context, group, columns)`` in which a mask marks each
output's segment.

Backward, a program adds up its outputs' gradients over its context, and stores that. Contexts overlap, so a second
launch adds them up for each frame. Nothing is kept between steps: to go back through step ``k`` it repeats the ``k``
steps before it.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..plain.hocmn import WindowedStage
from ..records import Kernel
from . import launch as launching
from .hocmn_step import FLAT, TINY, Orders, Step, advance, find_back, find_step, powers, read_orders, retreat
from .launch import helper, kernel, launch, scratch
from .tiles import (
    Strip,
    Tile,
    at_least,
    find_tile,
    frames_from,
    read,
    read_columns,
    slot,
    tile_for,
    tiles_in_strip,
    total,
    write,
    zeros,
)

LONGEST_REACH = 1600
"""Half the longest window whose context, of 4,096 frames, fits a program's registers."""


class _Budget(NamedTuple):
    """How much a program takes on."""

    values_for_a_warp: int
    least_outputs: int


# A thread holds 16 values of each tensor forward, and 8 backward, where it has more tensors. More would spill.
_FORWARD_BUDGET = _Budget(values_for_a_warp=512, least_outputs=4)
_BACKWARD_BUDGET = _Budget(values_for_a_warp=256, least_outputs=4)
_LARGE_BUDGET = _Budget(values_for_a_warp=1 << 18, least_outputs=32)


class _Plan(NamedTuple):
    reach: int
    context: int
    group: int
    odd: bool


class _Segments(NamedTuple):
    """The segments of a group of outputs."""

    gaps: tl.tensor
    """Their frames less the centre frame, and 0 outside the mask."""
    mask: tl.tensor
    is_centre: tl.tensor
    share: tl.tensor
    """1 over the number of frames."""


@helper
def _context_frames(strip: Strip, PLAN: tl.constexpr) -> tl.tensor:
    return strip.first - PLAN.reach + tl.arange(0, PLAN.context)[:, None, None]


@helper
def _segments(context: tl.tensor, half: tl.tensor, strip: Strip, t: tl.tensor, PLAN: tl.constexpr) -> _Segments:
    j = _context_frames(strip, PLAN)
    start = tl.maximum(t - half, 0)
    end = tl.where(t < strip.count, tl.minimum(t + half + 1, strip.count), start)
    mask = (j >= start) & (j < end)
    centre = total(tl.where(j == t, context, 0))
    share = 1 / tl.maximum(end - start, 1).to(context.dtype)
    return _Segments(tl.where(mask, context - centre, 0), mask, j == t, share)


@helper
def _measure(s: tl.tensor, segments: _Segments, orders: Orders, ODD: tl.constexpr) -> tuple[tl.tensor, tl.tensor, Step]:
    """A step's ``d``, its ``p``, and what it finds."""
    mean = total(s) * segments.share
    d = tl.where(segments.mask, s - mean, 0)
    peak = at_least(tl.max(tl.abs(d), 0, keep_dims=True), FLAT)
    p = powers(d, peak, orders)
    moment = at_least(total(p) * segments.share, TINY)
    skew = mean
    spread = mean
    if ODD:
        c = tl.where(segments.mask, p - moment, 0)
        skew = total(c * d) * segments.share
        spread = total(c * c) * segments.share
    return d, p, find_step(mean, peak, moment, skew, spread, orders, ODD)


@helper
def _iterate(segments: _Segments, orders: Orders, steps: tl.tensor, ODD: tl.constexpr) -> tl.tensor:
    s = segments.gaps
    for _ in range(steps):
        d, p, step = _measure(s, segments, orders, ODD)
        s = tl.where(segments.mask, advance(d, p, step), 0)
    return s


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    given_orders: tl.tensor,
    log_targets: tl.tensor,
    halves: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    steps: tl.int32,
    PLAN: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    orders = read_orders(given_orders, log_targets, strip, TILE)
    half = read_columns(halves, strip, 0, TILE).to(tl.int32)
    context = read(x, strip, _context_frames(strip, PLAN))
    for first in range(strip.first, tl.minimum(strip.first + TILE.frames, frames), PLAN.group):
        t = first + tl.arange(0, PLAN.group)[None, :, None]
        result = tl.full((1, PLAN.group, TILE.columns), 0, TILE.dtype)
        if first < strip.count:
            segments = _segments(context, half, strip, t, PLAN)
            s = tl.where(half > 0, _iterate(segments, orders, steps, PLAN.odd), context)
            result = total(tl.where(segments.is_centre, s, 0))
        write(y, strip, t, result)


@kernel
def _normalize_backward(
    x: tl.tensor,
    lengths: tl.tensor,
    given_orders: tl.tensor,
    log_targets: tl.tensor,
    halves: tl.tensor,
    grad: tl.tensor,
    of_contexts: tl.tensor,
    of_orders: tl.tensor,
    of_targets: tl.tensor,
    frames: tl.int32,
    steps: tl.int32,
    PLAN: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own slots of the three outputs, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    orders = read_orders(given_orders, log_targets, strip, TILE)
    half = read_columns(halves, strip, 0, TILE).to(tl.int32)
    context = read(x, strip, _context_frames(strip, PLAN))
    of_context = tl.full((PLAN.context, PLAN.group, TILE.columns), 0, TILE.dtype)
    of_order = tl.full((1, PLAN.group, TILE.columns), 0, TILE.dtype)
    of_target = tl.full((1, PLAN.group, TILE.columns), 0, TILE.dtype)
    for first in range(strip.first, tl.minimum(strip.first + TILE.frames, strip.count), PLAN.group):
        t = first + tl.arange(0, PLAN.group)[None, :, None]
        segments = _segments(context, half, strip, t, PLAN)
        incoming = tl.where(segments.is_centre, read(grad, strip, t), 0)
        of_context += tl.where(half > 0, 0, incoming)
        g = tl.where(half > 0, incoming, 0)
        for done in range(steps):
            s = segments.gaps
            if PLAN.odd:  # the even stage has only one step
                s = _iterate(segments, orders, steps - 1 - done, PLAN.odd)
            d, p, step = _measure(s, segments, orders, PLAN.odd)
            h = g * step.gain
            of_slope = total(h * (p - step.moment))
            back = find_back(step, total(h), total(h * d), of_slope, segments.share, orders, PLAN.odd)
            of_d, order_terms = retreat(h, d, p, step, back, orders)
            of_d = tl.where(segments.mask, of_d, 0)
            g = tl.where(segments.mask, of_d - total(of_d) * segments.share, 0)
            if of_orders is not None:
                of_order += back.of_order + total(order_terms)
                of_target += back.of_target
        of_context += g
    tiles = tiles_in_strip(frames, TILE).to(tl.int64)
    number = (strip.first // TILE.frames).to(tl.int64)
    places = slot(strip, tiles * PLAN.context, number * PLAN.context + tl.arange(0, PLAN.context)[:, None])
    tl.store(of_contexts + places, tl.sum(of_context, 1), strip.inside)
    if of_orders is not None:
        tl.store(of_orders + slot(strip, tiles, number), tl.sum(of_order, 1), strip.inside)
        tl.store(of_targets + slot(strip, tiles, number), tl.sum(of_target, 1), strip.inside)


@kernel
def _add_contexts(
    of_contexts: tl.tensor,
    lengths: tl.tensor,
    grad_x: tl.tensor,
    frames: tl.int32,
    OUTPUTS: tl.constexpr,
    PLAN: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """``OUTPUTS`` is the distance from one context to the next.

    No race: a program writes only its own tile of ``grad_x``. What it reads was finished by the launch before.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    contexts = ((frames + OUTPUTS - 1) // OUTPUTS).to(tl.int64)
    result = zeros(TILE)
    for earlier in range((PLAN.context + OUTPUTS - 1) // OUTPUTS):
        number = (t + PLAN.reach) // OUTPUTS - earlier
        place = t + PLAN.reach - number * OUTPUTS
        holds = strip.inside & (number >= 0) & (number < contexts) & (place < PLAN.context)
        places = slot(strip, contexts * PLAN.context, number.to(tl.int64) * PLAN.context + place)
        result += tl.load(of_contexts + places, holds, other=0)
    write(grad_x, strip, t, result)


def _divide(x: Tensor, stage: WindowedStage, budget: _Budget) -> tuple[_Plan, Tile, int]:
    """The plan, the tile of outputs, and the number of warps. One warp needs no shared memory for its sums."""
    budget = _LARGE_BUDGET if launching.large_tiles else budget
    # With at least half the reach in outputs, the stored contexts are at most five times the size of the input.
    context = triton.next_power_of_2(2 * stage.reach + max(stage.reach // 2, budget.least_outputs))
    room = context - 2 * stage.reach
    warps = max(context // budget.values_for_a_warp, 1)
    segments = warps * budget.values_for_a_warp // context
    columns = min(triton.next_power_of_2(x.shape[2]), segments)
    group = min(segments // columns, triton.next_power_of_2(room + 1) // 2)
    return _Plan(stage.reach, context, group, stage.odd), tile_for(x, room // group * group, columns), warps


def _forward(x: Tensor, lengths: Tensor, stage: WindowedStage, y: Tensor) -> None:
    frames = x.shape[1]
    plan, tile, warps = _divide(x, stage, _FORWARD_BUDGET)
    whole = y if y.shape == x.shape else y.new_empty(x.shape)
    tensors = (x, lengths, stage.orders, stage.log_targets, stage.halves, whole)
    launch(_normalize, tile.tile_count(x), warps, *tensors, frames, stage.steps, plan, tile)
    if whole is not y:
        y.copy_(whole[:, stage.lead : frames - stage.trail])


def backward(
    x: Tensor, lengths: Tensor, stage: WindowedStage, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> WindowedStage:
    rows, frames, width = x.shape
    if grad.shape != x.shape:
        grad = torch.nn.functional.pad(grad, (0, 0, stage.lead, stage.trail))
    plan, outputs, warps = _divide(x, stage, _BACKWARD_BUDGET)
    contexts = rows * outputs.tiles_in_strip(x)
    of_contexts = scratch(x, contexts, plan.context, width)
    of_orders = scratch(x, contexts, width)
    of_targets = scratch(x, contexts, width)
    learning = (of_orders, of_targets) if learn else (None, None)
    tensors = (x, lengths, stage.orders, stage.log_targets, stage.halves, grad, of_contexts, *learning)
    launch(_normalize_backward, outputs.tile_count(x), warps, *tensors, frames, stage.steps, plan, outputs)
    tile = tile_for(x)
    launch(
        _add_contexts,
        tile.tile_count(x),
        tile.warps(),
        of_contexts,
        lengths,
        grad_x,
        frames,
        outputs.frames,
        plan,
        tile,
    )
    return stage._replace(orders=of_orders.sum(0), log_targets=of_targets.sum(0)) if learn else stage


KERNEL: Kernel[WindowedStage] = Kernel(
    _forward, backward, learns=True, accepts=lambda x, stage: stage.reach <= LONGEST_REACH
)
