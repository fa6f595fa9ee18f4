"""A stage of HOCMN over whole rows. A unit is one strip of a row, which is copied once. Sums are float64."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.hocmn import WholeStage
from ..records import Kernel
from .compiler import inlined, loop
from .hocmn_step import D, new_notes, new_work, result_at, run_back, run_stage
from .lanes import larger, load, store, where, wide
from .launch import run_on_frames
from .strips import clear, new_vectors, read, strip, write

_COST = 20
_LEAST_ORDER = 1e-30  # columns that were added to fill the lanes have an order of 0


@inlined
def _run(
    x: Any, row: int, column: int, count: int, order: Any, whole: int, log_target: Any, odd: bool, work: Any, notes: Any
) -> None:
    origin = load(x, (row, 0, column))
    for t in range(count):
        store(work, (0, D, t, 0), read(x, row, t, column) - origin)
    run_stage(work, notes, count, None, 0, wide(0.0), order, whole, log_target, odd)


@loop
def _normalize(
    x: Any, lengths: Any, orders: Any, log_targets: Any, passes: Any, whole: int, steps: int, odd: bool,
    y: Any, first: int, stop: int,
) -> None:  # fmt: skip
    work = new_work(x, 1, x.shape[1] if first < stop else 1)
    notes = new_notes(x, steps)
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        order = larger(load(orders, (column,)), _LEAST_ORDER)
        _run(x, row, column, lengths[row], order, whole, load(log_targets, (column,)), odd, work, notes)
        is_passed = load(passes, (column,)) > 0.0
        for t in range(lengths[row]):
            write(y, row, t, column, where(is_passed, load(x, (row, t, column)), result_at(work, notes, t)))
        clear(y, row, lengths[row], column)


@loop
def _normalize_backward(
    x: Any, lengths: Any, orders: Any, log_targets: Any, passes: Any, whole: int, steps: int, odd: bool,
    grad: Any, learn: bool, grad_x: Any, of_orders: Any, of_targets: Any, first: int, stop: int,
) -> None:  # fmt: skip
    frames = x.shape[1] if first < stop else 1
    work = new_work(x, steps, frames)
    notes = new_notes(x, steps)
    back = new_vectors(x, frames)
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        count = lengths[row]
        order = larger(load(orders, (column,)), _LEAST_ORDER)
        log_target = load(log_targets, (column,))
        _run(x, row, column, count, order, whole, log_target, odd, work, notes)
        for t in range(count):
            store(back, (t, 0), read(grad, row, t, column))
        offset, of_order, of_target = run_back(
            work, notes, count, None, 0, wide(0.0), order, log_target, odd, learn, back
        )
        is_passed = load(passes, (column,)) > 0.0
        for t in range(count):
            write(grad_x, row, t, column, where(is_passed, load(grad, (row, t, column)), load(back, (t, 0)) - offset))
        clear(grad_x, row, count, column)
        store(of_orders, (row, column), where(is_passed, 0.0, of_order))
        store(of_targets, (row, column), where(is_passed, 0.0, of_target))


def _arguments(x: Tensor, lengths: Tensor, stage: WholeStage) -> list[Any]:
    order, *others = set(stage.orders.tolist())
    whole = int(order) if not others and order.is_integer() else 0
    passes = np.zeros(x.shape[2], np.float32) if stage.halves is None else stage.halves.numpy().astype(np.float32)
    return [x, lengths, stage.orders, stage.log_targets, passes, whole, stage.steps, stage.odd]


def _forward(x: Tensor, lengths: Tensor, stage: WholeStage, y: Tensor) -> None:
    run_on_frames(_normalize, _arguments(x, lengths, stage), [y], _COST, by_strip=True)


def _backward(
    x: Tensor, lengths: Tensor, stage: WholeStage, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> WholeStage:
    of_orders, of_targets = x.new_empty(2, x.shape[0], x.shape[2])
    inputs = [*_arguments(x, lengths, stage), grad, learn]
    run_on_frames(_normalize_backward, inputs, [grad_x, of_orders, of_targets], _COST, by_strip=True)
    return stage._replace(orders=of_orders.sum(0), log_targets=of_targets.sum(0)) if learn else stage


KERNEL: Kernel[WholeStage] = Kernel(_forward, _backward, learns=True)
