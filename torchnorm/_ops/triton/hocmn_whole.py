"""A stage of HOCMN over whole rows.

A row can be of any length, so each step's input lies in a *plane* of working memory, which has the shape of ``x``. A
program walks its strip of a plane once for each round of sums.
"""

import triton.language as tl
from torch import Tensor

from ..plain.hocmn import WholeStage
from ..records import Kernel
from .hocmn_step import FLAT, TINY, Orders, Step, advance, find_back, find_step, powers, read_orders, retreat
from .launch import helper, kernel, launch, scratch
from .tiles import (
    Strip,
    at_least,
    column_zeros,
    find_strip,
    frames_from,
    read,
    read_columns,
    slot,
    tile_for,
    total,
    write,
    zeros,
)

_TILE_COLUMNS = 8  # narrow strips make more programs, and there are only rows x strips of them


@helper
def _share(strip: Strip, TILE: tl.constexpr) -> tl.tensor:
    return 1 / tl.maximum(strip.count, 1).to(TILE.dtype)


@helper
def _deviations(plane: tl.tensor, strip: Strip, t: tl.tensor, mean: tl.tensor) -> tl.tensor:
    return tl.where(t < strip.count, read(plane, strip, t) - mean, 0)


@helper
def _measure(plane: tl.tensor, strip: Strip, orders: Orders, ODD: tl.constexpr, TILE: tl.constexpr) -> Step:
    start = read(plane, strip, 0)
    sums = zeros(TILE)
    highest = zeros(TILE) + start
    lowest = zeros(TILE) + start
    for first in range(0, strip.count, TILE.frames):
        t = frames_from(first, TILE)
        s = read(plane, strip, t)
        sums += s
        highest = tl.maximum(highest, tl.where(t < strip.count, s, start))
        lowest = tl.minimum(lowest, tl.where(t < strip.count, s, start))
    mean = total(sums) * _share(strip, TILE)
    peak = at_least(tl.max(tl.maximum(highest - mean, mean - lowest), 0, keep_dims=True), FLAT)

    sums = zeros(TILE)
    for first in range(0, strip.count, TILE.frames):
        sums += powers(_deviations(plane, strip, frames_from(first, TILE), mean), peak, orders)
    moment = at_least(total(sums) * _share(strip, TILE), TINY)

    skews = zeros(TILE)
    spreads = zeros(TILE)
    if ODD:
        for first in range(0, strip.count, TILE.frames):
            t = frames_from(first, TILE)
            d = _deviations(plane, strip, t, mean)
            c = tl.where(t < strip.count, powers(d, peak, orders) - moment, 0)
            skews += c * d
            spreads += c * c
    skew = total(skews) * _share(strip, TILE)
    return find_step(mean, peak, moment, skew, total(spreads) * _share(strip, TILE), orders, ODD)


@helper
def _result(plane: tl.tensor, strip: Strip, t: tl.tensor, step: Step, orders: Orders) -> tl.tensor:
    d = _deviations(plane, strip, t, step.mean)
    return advance(d, powers(d, step.peak, orders), step)


@helper
def _fill_planes(
    x: tl.tensor,
    work: tl.tensor,
    plane_size: tl.tensor,
    planes: tl.tensor,
    steps: tl.tensor,
    strip: Strip,
    orders: Orders,
    ODD: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Leave the input of step ``k`` in plane ``k % planes``."""
    origin = read(x, strip, 0)  # makes a constant column exactly 0
    for first in range(0, strip.count, TILE.frames):
        t = frames_from(first, TILE)
        write(work, strip, t, read(x, strip, t) - origin)
    tl.debug_barrier()
    if ODD:  # the even stage has only one step
        for k in range(steps - 1):
            plane = work + plane_size * (k % planes)
            step = _measure(plane, strip, orders, ODD, TILE)
            for first in range(0, strip.count, TILE.frames):
                t = frames_from(first, TILE)
                write(work + plane_size * ((k + 1) % planes), strip, t, _result(plane, strip, t, step, orders))
            tl.debug_barrier()


@helper
def _passes_unchanged(halves: tl.tensor, strip: Strip, TILE: tl.constexpr) -> tl.tensor:
    passes = strip.column < 0
    if halves is not None:
        passes = read_columns(halves, strip, 0, TILE) > 0
    return passes


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    given_orders: tl.tensor,
    log_targets: tl.tensor,
    halves: tl.tensor,
    work: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    steps: tl.int32,
    plane_size: tl.int64,
    ODD: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """``work`` holds two planes, which the steps use in turn.

    No race: a program touches only its own strip. It never writes the plane that it is reading, and a barrier follows
    each walk that writes one.
    """
    strip = find_strip(lengths, frames, TILE)
    orders = read_orders(given_orders, log_targets, strip, TILE)
    _fill_planes(x, work, plane_size, 2, steps, strip, orders, ODD, TILE)
    plane = work + plane_size * ((steps - 1) % 2)
    step = _measure(plane, strip, orders, ODD, TILE)
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        result = _result(plane, strip, t, step, orders)
        if halves is not None:
            result = tl.where(_passes_unchanged(halves, strip, TILE), read(x, strip, t), result)
        write(y, strip, t, result)


@kernel
def _normalize_backward(
    x: tl.tensor,
    lengths: tl.tensor,
    given_orders: tl.tensor,
    log_targets: tl.tensor,
    halves: tl.tensor,
    grad: tl.tensor,
    work: tl.tensor,
    grads: tl.tensor,
    grad_x: tl.tensor,
    of_orders: tl.tensor,
    of_targets: tl.tensor,
    frames: tl.int32,
    steps: tl.int32,
    plane_size: tl.int64,
    ODD: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """``work`` holds a plane for each step. ``grads`` holds two, which take turns with each step's ``dd``.

    No race: a program touches only its own strip and slot. It never writes the plane that it is reading, and a barrier
    follows each walk that writes one.
    """
    strip = find_strip(lengths, frames, TILE)
    orders = read_orders(given_orders, log_targets, strip, TILE)
    passes = _passes_unchanged(halves, strip, TILE)
    for first in range(0, strip.count, TILE.frames):
        t = frames_from(first, TILE)
        write(grads, strip, t, tl.where(passes, 0, read(grad, strip, t)))
    _fill_planes(x, work, plane_size, steps, steps, strip, orders, ODD, TILE)
    offset = column_zeros(TILE)  # E[dd], which is subtracted as dd is read
    of_order = column_zeros(TILE)
    of_target = column_zeros(TILE)
    for done in range(steps):
        plane = work + plane_size * (steps - 1 - done)
        incoming = grads + plane_size * (done % 2)
        step = _measure(plane, strip, orders, ODD, TILE)
        sums_h = zeros(TILE)
        sums_hd = zeros(TILE)
        sums_hc = zeros(TILE)
        for first in range(0, strip.count, TILE.frames):
            t = frames_from(first, TILE)
            d = _deviations(plane, strip, t, step.mean)
            h = _deviations(incoming, strip, t, offset) * step.gain
            sums_h += h
            sums_hd += h * d
            if ODD:
                sums_hc += h * (powers(d, step.peak, orders) - step.moment)
        back = find_back(step, total(sums_h), total(sums_hd), total(sums_hc), _share(strip, TILE), orders, ODD)
        sums_of_d = zeros(TILE)
        sums_of_order = zeros(TILE)
        for first in range(0, strip.count, TILE.frames):
            t = frames_from(first, TILE)
            d = _deviations(plane, strip, t, step.mean)
            h = _deviations(incoming, strip, t, offset) * step.gain
            of_d, order_terms = retreat(h, d, powers(d, step.peak, orders), step, back, orders)
            write(grads + plane_size * ((done + 1) % 2), strip, t, of_d)
            sums_of_d += tl.where(t < strip.count, of_d, 0)
            if of_orders is not None:
                sums_of_order += order_terms
        tl.debug_barrier()
        offset = total(sums_of_d) * _share(strip, TILE)
        if of_orders is not None:
            of_order += back.of_order + total(sums_of_order)
            of_target += back.of_target
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        result = _deviations(grads + plane_size * (steps % 2), strip, t, offset)
        if halves is not None:
            result = tl.where(passes, read(grad, strip, t), result)
        write(grad_x, strip, t, result)
    if of_orders is not None:
        tl.store(of_orders + slot(strip, 1, 0), of_order, strip.inside)
        tl.store(of_targets + slot(strip, 1, 0), of_target, strip.inside)


def _run(which: object, x: Tensor, lengths: Tensor, stage: WholeStage, *tensors: Tensor | None) -> None:
    tile = tile_for(x, columns=_TILE_COLUMNS)
    inputs = (x, lengths, stage.orders, stage.log_targets, stage.halves)
    launch(
        which, tile.strip_count(x), tile.warps(), *inputs, *tensors, x.shape[1], stage.steps, x.numel(), stage.odd, tile
    )


def _forward(x: Tensor, lengths: Tensor, stage: WholeStage, y: Tensor) -> None:
    _run(_normalize, x, lengths, stage, scratch(x, min(stage.steps, 2), *x.shape), y)


def _backward(
    x: Tensor, lengths: Tensor, stage: WholeStage, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> WholeStage:
    rows, _, width = x.shape
    work = scratch(x, stage.steps, *x.shape)
    grads = scratch(x, 2, *x.shape)
    of_orders = scratch(x, rows, width)
    of_targets = scratch(x, rows, width)
    learning = (of_orders, of_targets) if learn else (None, None)
    _run(_normalize_backward, x, lengths, stage, grad, work, grads, grad_x, *learning)
    return stage._replace(orders=of_orders.sum(0), log_targets=of_targets.sum(0)) if learn else stage


KERNEL: Kernel[WholeStage] = Kernel(_forward, _backward, learns=True)
