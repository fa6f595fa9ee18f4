"""HOCMN stages and ranks over moving segments. The lanes are neighbouring frames of one column.

The arithmetic is that of ``moments.hocmn._step``, under the same names.
"""

import math
from typing import Any

import numpy as np

from .._core.precision import EPS
from . import LANES
from .lanes import exp, inlined, kernel, lanes_like, larger, load, log, magnitude, store, where

_LOG_EPS = math.log(EPS)
_LOG_RANGE = 60.0
_FLAT = 1e-20


def workload(x: Any, y: Any, backward: bool) -> tuple[int, int]:
    """A unit is one column of a row."""
    return x.shape[0] * x.shape[2], 50 * y.numel()


@inlined
def _gather(x: Any, row: int, column: int, count: int, half: int, line: Any) -> None:
    """Copy a column to ``line[0]``, ``half`` places in; ``line[1]`` is 1 where there is a frame."""
    line[:, : count + 2 * half + LANES] = 0
    for t in range(count):
        line[0, half + t] = x[row, t, column]
        line[1, half + t] = 1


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
    line: Any, t: int, half: int, order: float, log_moment: float, steps: int, odd: bool, work: Any, notes: Any
) -> Any:
    """Run a stage on the segments of ``LANES`` frames; ``work`` and ``notes`` keep what the backward pass needs."""
    width, zero = 2 * half + 1, lanes_like(0.0, line)
    whole = int(order) if order == int(order) else 0
    cutoff = max(math.exp(-_LOG_RANGE / order), 1e-30)
    centre = load(line, (0, t + half))
    count = total = high = low = result = zero
    for k in range(width):
        valid = load(line, (1, t + k))
        s = (load(line, (0, t + k)) - centre) * valid
        store(work, (0, 0, k, 0), s)
        count += valid
        total += s
        high, low = larger(high, s), where(s < low, s, low)
    share = 1.0 / larger(count, 1.0)
    for step in range(steps):
        mean = total * share
        peak = larger(larger(high - mean, mean - low), _FLAT)
        inverse_peak, moment = 1.0 / peak, zero
        for k in range(width):
            d = (load(work, (step, 0, k, 0)) - mean) * load(line, (1, t + k))
            p = _power(magnitude(d) * inverse_peak, order, whole, cutoff)
            store(work, (step, 0, k, 0), d)
            store(work, (step, 1, k, 0), p)
            moment += p
        moment = larger(moment * share, 1e-30)
        log_free = log(peak) + (log(moment) - log_moment) / order
        log_scale = larger(log_free, _LOG_EPS / 2)
        gain, slope, spread, floor = exp(0.0 - log_scale), zero, zero, zero + 1.0
        if odd:
            skew = zero
            for k in range(width):
                c = (load(work, (step, 1, k, 0)) - moment) * load(line, (1, t + k))
                skew += c * load(work, (step, 0, k, 0))
                spread += c * c
            spread *= share
            log_floor = larger(_LOG_EPS - 2 * order * (log(peak) - log_scale), -_LOG_RANGE)
            floor = exp(where(log_floor > _LOG_RANGE, _LOG_RANGE, log_floor))
            slope = skew * share / (larger(spread, floor) * -(order + 1))
            gain = where(peak > _FLAT, gain, gain * 0.0)
        for place, note in enumerate((peak, moment, log_free, gain, slope, spread, floor, share)):
            store(notes, (step, place, 0), note)
        result = (load(work, (step, 0, half, 0)) + slope * (load(work, (step, 1, half, 0)) - moment)) * gain
        total = high = low = zero
        for k in range(width if step + 1 < steps else 0):
            c = (load(work, (step, 1, k, 0)) - moment) * load(line, (1, t + k))
            s = (load(work, (step, 0, k, 0)) + slope * c) * gain
            store(work, (step + 1, 0, k, 0), s)
            total += s
            high, low = larger(high, s), where(s < low, s, low)
    return result


@inlined
def _scratch(x: Any, halves: Any, steps: int) -> tuple[Any, Any, Any]:
    reach = 2 * min(halves.max(), x.shape[1]) + 1
    line = np.empty((2, x.shape[1] + reach + LANES), x.dtype)
    return line, np.empty((steps, 2, reach, LANES), x.dtype), np.empty((steps, 8, LANES), x.dtype)


@kernel
def stage(
    x: Any, lengths: Any, table: Any, halves: Any, steps: int, odd: bool, start: int, y: Any, first: int, stop: int
) -> None:
    """``table`` holds the order of each column's even step, and the logarithm of its Gaussian moment."""
    line, work, notes = _scratch(x, halves, steps)
    result = np.empty(y.shape[1] + LANES, x.dtype)
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        half, order, log_moment = min(halves[column], count), float(table[0, column]), float(table[1, column])
        _gather(x, row, column, count, half, line)
        for t in range(start, min(count, start + y.shape[1]), LANES):
            store(result, (t - start,), _stage(line, t, half, order, log_moment, steps, odd, work, notes))
        for t in range(y.shape[1]):
            y[row, t, column] = result[t] if start + t < count else 0


@inlined
def _step_back(line: Any, t: int, width: int, order: float, log_moment: float, odd: bool, learn: bool,
               work: Any, notes: Any, step: int, back: Any, offset: Any) -> tuple[Any, Any, Any]:  # fmt: skip
    """Turn ``back - offset``, the gradient of a step's result, into that of its input; also give the table's."""
    peak, moment, log_free, gain = (
        load(notes, (step, 0, 0)),
        load(notes, (step, 1, 0)),
        load(notes, (step, 2, 0)),
        load(notes, (step, 3, 0)),
    )
    slope, spread, floor, share = (
        load(notes, (step, 4, 0)),
        load(notes, (step, 5, 0)),
        load(notes, (step, 6, 0)),
        load(notes, (step, 7, 0)),
    )
    total = with_d = with_c = zero = lanes_like(0.0, line)
    for k in range(width):
        g = (load(back, (k, 0)) - offset) * load(line, (1, t + k)) * gain
        store(back, (k, 0), g)
        total += g
        with_d += g * load(work, (step, 0, k, 0))
        with_c += g * (load(work, (step, 1, k, 0)) - moment)
    of_log_scale = 0.0 - with_d - slope * with_c
    of_skew = of_spread = of_order = zero
    if odd:
        divisor = larger(spread, floor)
        of_skew = with_c * share / (divisor * -(order + 1))
        of_log_divisor = 0.0 - with_c * slope
        of_spread = where(spread < floor, 0.0, 2.0 * of_log_divisor * share / divisor)
        of_log_floor = where(spread < floor, of_log_divisor, 0.0)
        of_log_scale += of_log_floor * (2 * order)
        of_order = of_log_divisor / (order + 1) - 2.0 * of_log_floor * (log(peak) - larger(log_free, _LOG_EPS / 2))
    of_log_moment = where(log_free < _LOG_EPS / 2, 0.0, of_log_scale / order)
    of_order -= of_log_moment * (log(moment) - log_moment) / order
    common, inverse_peak = (of_log_moment / moment - slope * total) * share, 1.0 / peak
    total = zero
    for k in range(width):
        g, d, p = load(back, (k, 0)), load(work, (step, 0, k, 0)), load(work, (step, 1, k, 0))
        c = (p - moment) * load(line, (1, t + k))
        of_log_p = (g * slope + of_skew * d + of_spread * c + common) * p
        g += of_skew * c + where(p > 0.0, of_log_p * order / d, 0.0)
        store(back, (k, 0), g)
        total += g
        if learn:
            of_order += of_log_p * log(larger(magnitude(d) * inverse_peak, 1e-30))
    return total * share, of_order, 0.0 - of_log_moment


@kernel
def stage_backward(
    x: Any, lengths: Any, table: Any, halves: Any, steps: int, odd: bool, start: int,
    grad: Any, learn: bool, grad_x: Any, grad_table: Any, first: int, stop: int,
) -> None:  # fmt: skip
    line, work, notes = _scratch(x, halves, steps)
    back, result = np.empty_like(work[0, 0]), np.empty_like(line[0])
    incoming, sums = np.empty(grad.shape[1] + LANES, x.dtype), np.empty((2, LANES))
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        half, order, log_moment = min(halves[column], count), float(table[0, column]), float(table[1, column])
        width, end = 2 * half + 1, min(count, start + grad.shape[1])
        _gather(x, row, column, count, half, line)
        incoming[:], result[:], sums[:] = 0, 0, 0
        for t in range(start, end):
            incoming[t - start] = grad[row, t - start, column]
        for t in range(start, end, LANES):
            _stage(line, t, half, order, log_moment, steps, odd, work, notes)
            back[:width] = 0
            store(back, (half, 0), load(incoming, (t - start,)))
            offset = lanes_like(0.0, x)
            for step in range(steps - 1, -1, -1):
                offset, of_order, of_moment = _step_back(
                    line, t, width, order, log_moment, odd, learn, work, notes, step, back, offset
                )
                store(sums, (0, 0), load(sums, (0, 0)) + of_order)
                store(sums, (1, 0), load(sums, (1, 0)) + of_moment)
            for phase in range(LANES):  # in this order no load overlaps the store just before it, which would stall
                for k in range(phase, width, LANES):
                    store(result, (t + k,), load(result, (t + k,)) + (load(back, (k, 0)) - offset))
        for t in range(x.shape[1]):
            grad_x[row, t, column] = result[half + t] if t < count else 0
        grad_table[row, 0, column], grad_table[row, 1, column] = sums[0].sum(), sums[1].sum()


@kernel
def balance(x: Any, lengths: Any, halves: Any, start: int, y: Any, first: int, stop: int) -> None:
    """How many frames of each segment are below its centre frame, less how many are above."""
    line, result = _scratch(x, halves, 0)[0], np.empty(y.shape[1] + LANES, x.dtype)
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        half = min(halves[column], count)
        _gather(x, row, column, count, half, line)
        line[0, :half], line[0, half + count :] = np.nan, np.nan  # neither below nor above
        for t in range(start, min(count, start + y.shape[1]), LANES):
            centre = load(line, (0, t + half))
            below = above = lanes_like(0.0, x)
            for k in range(max(t, half - LANES), min(t + 2 * half + 1, half + count)):
                other = load(line, (0, k))
                below += where(other < centre, lanes_like(1.0, x), 0.0)
                above += where(other > centre, lanes_like(1.0, x), 0.0)
            store(result, (t - start,), below - above)
        for t in range(y.shape[1]):
            y[row, t, column] = result[t] if start + t < count else 0
