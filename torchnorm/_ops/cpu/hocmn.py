"""A stage of HOCMN over moving segments, with the names of the plain definition. A unit is one column of a row."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import TINY
from ..plain.hocmn import FLAT, LOG_EPS, LOG_RANGE, WindowedStage
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, exp, lanes_like, larger, load, log, magnitude, store, where
from .segments import VALID, VALUE, gather, new_line, run_on_columns

# Places in a step's work: each frame's d (until then its s), and its p.
_D, _P = range(2)
# Places in a step's notes, which the backward pass reads.
_NOTE_COUNT = 8
_PEAK, _MOMENT, _LOG_FREE, _GAIN, _SLOPE, _SPREAD, _FLOOR, _SHARE = range(_NOTE_COUNT)


@inlined
def _power(ratio: Any, order: float, whole: int, cutoff: float) -> Any:
    if whole == 2:
        return ratio * ratio
    base = larger(ratio, cutoff)  # denormal numbers are slow
    if whole == 0:
        return where(ratio < cutoff, 0.0, exp(log(base) * order))
    result = base if whole & 1 else lanes_like(1.0, base)
    while whole > 1:
        whole >>= 1
        base *= base
        if whole & 1:
            result *= base
    return where(ratio < cutoff, 0.0, result)


@inlined
def _stage(
    line: Any, t: int, half: int, order: float, log_target: float, steps: int, odd: bool, work: Any, notes: Any
) -> Any:
    """Run a stage on the segments of ``LANES`` frames; ``work`` and ``notes`` keep what the backward pass needs."""
    width, zero = 2 * half + 1, lanes_like(0.0, line)
    whole = int(order) if order == int(order) else 0
    cutoff = max(math.exp(-LOG_RANGE / order), TINY)
    centre = load(line, (VALUE, t + half))
    count = total = high = low = result = zero
    for k in range(width):
        valid = load(line, (VALID, t + k))
        s = (load(line, (VALUE, t + k)) - centre) * valid
        store(work, (0, _D, k, 0), s)
        count += valid
        total += s
        high, low = larger(high, s), where(s < low, s, low)
    share = 1.0 / larger(count, 1.0)
    for step in range(steps):
        mean = total * share
        peak = larger(larger(high - mean, mean - low), FLAT)
        inverse_peak, moment = 1.0 / peak, zero
        for k in range(width):
            d = (load(work, (step, _D, k, 0)) - mean) * load(line, (VALID, t + k))
            p = _power(magnitude(d) * inverse_peak, order, whole, cutoff)
            store(work, (step, _D, k, 0), d)
            store(work, (step, _P, k, 0), p)
            moment += p
        moment = larger(moment * share, TINY)
        log_free = log(peak) + (log(moment) - log_target) / order
        log_scale = larger(log_free, LOG_EPS / 2)
        gain, slope, spread, floor = exp(0.0 - log_scale), zero, zero, zero + 1.0
        if odd:
            skew = zero
            for k in range(width):
                c = (load(work, (step, _P, k, 0)) - moment) * load(line, (VALID, t + k))
                skew += c * load(work, (step, _D, k, 0))
                spread += c * c
            spread *= share
            log_floor = larger(LOG_EPS - 2 * order * (log(peak) - log_scale), -LOG_RANGE)
            floor = exp(where(log_floor > LOG_RANGE, LOG_RANGE, log_floor))
            slope = skew * share / (larger(spread, floor) * -(order + 1))
            gain = where(peak > FLAT, gain, gain * 0.0)
        store(notes, (step, _PEAK, 0), peak)
        store(notes, (step, _MOMENT, 0), moment)
        store(notes, (step, _LOG_FREE, 0), log_free)
        store(notes, (step, _GAIN, 0), gain)
        store(notes, (step, _SLOPE, 0), slope)
        store(notes, (step, _SPREAD, 0), spread)
        store(notes, (step, _FLOOR, 0), floor)
        store(notes, (step, _SHARE, 0), share)
        result = (load(work, (step, _D, half, 0)) + slope * (load(work, (step, _P, half, 0)) - moment)) * gain
        total = high = low = zero
        for k in range(width if step + 1 < steps else 0):
            c = (load(work, (step, _P, k, 0)) - moment) * load(line, (VALID, t + k))
            s = (load(work, (step, _D, k, 0)) + slope * c) * gain
            store(work, (step + 1, _D, k, 0), s)
            total += s
            high, low = larger(high, s), where(s < low, s, low)
    return result


@inlined
def _scratch(x: Any, halves: Any, steps: int) -> tuple[Any, Any, Any]:
    reach = min(halves.max(), x.shape[1])
    work = np.empty((steps, 2, 2 * reach + 1, LANES), x.dtype)
    return new_line(x, reach), work, np.empty((steps, _NOTE_COUNT, LANES), x.dtype)


@loop
def _normalize(
    x: Any, lengths: Any, orders: Any, log_targets: Any, halves: Any, steps: int, odd: bool, start: int,
    y: Any, first: int, stop: int,
) -> None:  # fmt: skip
    line, work, notes = _scratch(x, halves, steps)
    result = np.empty(y.shape[1] + LANES, x.dtype)
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        if halves[column] == 0:
            for t in range(y.shape[1]):
                y[row, t, column] = x[row, start + t, column] if start + t < count else 0
            continue
        half = min(halves[column], count)
        order, log_target = float(orders[column]), float(log_targets[column])
        gather(x, row, column, count, half, line)
        for t in range(start, min(count, start + y.shape[1]), LANES):
            store(result, (t - start,), _stage(line, t, half, order, log_target, steps, odd, work, notes))
        for t in range(y.shape[1]):
            y[row, t, column] = result[t] if start + t < count else 0


@inlined
def _step_back(line: Any, t: int, width: int, order: float, log_target: float, odd: bool, learn: bool,
               work: Any, notes: Any, step: int, back: Any, offset: Any) -> tuple[Any, Any, Any]:  # fmt: skip
    """Turn ``back - offset``, the gradient of a step's result, into that of its input; also give du and dlog_target."""
    peak = load(notes, (step, _PEAK, 0))
    moment = load(notes, (step, _MOMENT, 0))
    log_free = load(notes, (step, _LOG_FREE, 0))
    gain = load(notes, (step, _GAIN, 0))
    slope = load(notes, (step, _SLOPE, 0))
    spread = load(notes, (step, _SPREAD, 0))
    floor = load(notes, (step, _FLOOR, 0))
    share = load(notes, (step, _SHARE, 0))
    total = with_d = with_c = zero = lanes_like(0.0, line)
    for k in range(width):
        g = (load(back, (k, 0)) - offset) * load(line, (VALID, t + k)) * gain
        store(back, (k, 0), g)
        total += g
        with_d += g * load(work, (step, _D, k, 0))
        with_c += g * (load(work, (step, _P, k, 0)) - moment)
    of_log_scale = 0.0 - with_d - slope * with_c
    of_skew = of_spread = of_order = zero
    if odd:
        divisor = larger(spread, floor)
        of_skew = with_c * share / (divisor * -(order + 1))
        of_log_divisor = 0.0 - with_c * slope
        of_spread = where(spread < floor, 0.0, 2.0 * of_log_divisor * share / divisor)
        of_log_floor = where(spread < floor, of_log_divisor, 0.0)
        of_log_scale += of_log_floor * (2 * order)
        of_order = of_log_divisor / (order + 1) - 2.0 * of_log_floor * (log(peak) - larger(log_free, LOG_EPS / 2))
    of_log_moment = where(log_free < LOG_EPS / 2, 0.0, of_log_scale / order)
    of_order -= of_log_moment * (log(moment) - log_target) / order
    common, inverse_peak = (of_log_moment / moment - slope * total) * share, 1.0 / peak
    total = zero
    for k in range(width):
        g, d, p = load(back, (k, 0)), load(work, (step, _D, k, 0)), load(work, (step, _P, k, 0))
        c = (p - moment) * load(line, (VALID, t + k))
        of_log_p = (g * slope + of_skew * d + of_spread * c + common) * p
        g += of_skew * c + where(p > 0.0, of_log_p * order / d, 0.0)
        store(back, (k, 0), g)
        total += g
        if learn:
            of_order += of_log_p * log(larger(magnitude(d) * inverse_peak, TINY))
    return total * share, of_order, 0.0 - of_log_moment


@loop
def _normalize_backward(
    x: Any, lengths: Any, orders: Any, log_targets: Any, halves: Any, steps: int, odd: bool, start: int,
    grad: Any, learn: bool, grad_x: Any, of_orders: Any, of_targets: Any, first: int, stop: int,
) -> None:  # fmt: skip
    line, work, notes = _scratch(x, halves, steps)
    back, result = np.empty_like(work[0, _D]), np.empty_like(line[VALUE])
    incoming = np.empty(grad.shape[1] + LANES, x.dtype)
    order_sums, target_sums = np.empty(LANES), np.empty(LANES)
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        end = min(count, start + grad.shape[1])
        if halves[column] == 0:
            for t in range(x.shape[1]):
                grad_x[row, t, column] = grad[row, t - start, column] if start <= t < end else 0
            continue
        half = min(halves[column], count)
        width = 2 * half + 1
        order, log_target = float(orders[column]), float(log_targets[column])
        gather(x, row, column, count, half, line)
        incoming[:], result[:], order_sums[:], target_sums[:] = 0, 0, 0, 0
        for t in range(start, end):
            incoming[t - start] = grad[row, t - start, column]
        for t in range(start, end, LANES):
            _stage(line, t, half, order, log_target, steps, odd, work, notes)
            back[:width] = 0
            store(back, (half, 0), load(incoming, (t - start,)))
            offset = lanes_like(0.0, x)
            for step in range(steps - 1, -1, -1):
                offset, of_order, of_target = _step_back(
                    line, t, width, order, log_target, odd, learn, work, notes, step, back, offset
                )
                store(order_sums, (0,), load(order_sums, (0,)) + of_order)
                store(target_sums, (0,), load(target_sums, (0,)) + of_target)
            for phase in range(LANES):  # in this order no load overlaps the store just before it, which would stall
                for k in range(phase, width, LANES):
                    store(result, (t + k,), load(result, (t + k,)) + (load(back, (k, 0)) - offset))
        for t in range(x.shape[1]):
            grad_x[row, t, column] = result[half + t] if t < count else 0
        of_orders[row, column] = order_sums.sum()
        of_targets[row, column] = target_sums.sum()


def _arguments(x: Tensor, lengths: Tensor, stage: WindowedStage) -> list[Any]:
    return [x, lengths, stage.orders, stage.log_targets, stage.halves, stage.steps, stage.odd, stage.lead]


def _forward(x: Tensor, lengths: Tensor, stage: WindowedStage, y: Tensor) -> None:
    run_on_columns(_normalize, [*_arguments(x, lengths, stage), y], y)


def _backward(
    x: Tensor, lengths: Tensor, stage: WindowedStage, grad: Tensor, grad_x: Tensor, learn: bool
) -> WindowedStage:
    rows, _, width = x.shape
    of_orders, of_targets = x.new_zeros(2, rows, width)
    arguments = [*_arguments(x, lengths, stage), grad, learn, grad_x, of_orders, of_targets]
    run_on_columns(_normalize_backward, arguments, grad)
    return stage._replace(orders=of_orders.sum(0), log_targets=of_targets.sum(0))


WINDOWED_KERNEL: Kernel[WindowedStage] = Kernel(_forward, _backward, learns=True)
