"""A stage of HOCMN at any order, on ``LANES`` segments at once, with the names of the plain definition.

Place ``k`` of the segments counts if ``valid[t + k]`` is 1; ``valid`` is None if all do. ``zero`` has the precision
of the sums. ``order`` is lanes, and ``whole`` is the same as an integer if all lanes have one whole order, or else 0.
"""

from typing import Any

from ..._core.precision import TINY
from ..plain.hocmn import FLAT, LOG_EPS, LOG_RANGE
from .arrays import zeros
from .compiler import allocating, inlined
from .lanes import LANES, exp, lanes_like, larger, load, log, magnitude, smaller, store, where
from .strips import new_vector_table

D, _P = range(2)
"""Places in a step's work: each frame's d (until then its s), and its p."""
# Places in a step's notes, which the backward pass reads.
_NOTE_COUNT = 8
_PEAK, _MOMENT, _LOG_FREE, _GAIN, _SLOPE, _SPREAD, _FLOOR, _SHARE = range(_NOTE_COUNT)


@allocating
def new_work(x: Any, steps: int, width: int) -> Any:
    """Going backward needs a place for each step. Going forward needs only one."""
    return zeros(x, (steps, 2, width, LANES))


@allocating
def new_notes(x: Any, steps: int) -> Any:
    return new_vector_table(x, steps, _NOTE_COUNT)


@inlined
def _masked(values: Any, valid: Any, place: int) -> Any:
    if valid is None:
        return values
    return values * load(valid, (place,))


@inlined
def _power(ratio: Any, order: Any, whole: int, cutoff: Any) -> Any:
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
def run_stage(
    work: Any, notes: Any, width: int, valid: Any, t: int, zero: Any, order: Any, whole: int, log_target: Any, odd: bool
) -> None:
    """The segments are in ``work[0, D]``, with 0 where they do not count. ``result_at`` then gives the results."""
    steps = len(notes)
    cutoff = larger(exp(larger(-LOG_RANGE / order, -80.0)), TINY)
    count = total = zero
    high = low = lanes_like(0.0, work)
    for k in range(width):
        s = load(work, (0, D, k, 0))
        count += _masked(lanes_like(1.0, work), valid, t + k)
        total += s
        high = larger(high, s)
        low = smaller(low, s)
    share = lanes_like(1.0 / larger(count, 1.0), work)
    for step in range(steps):
        own = min(step, len(work) - 1)
        mean = lanes_like(total, work) * share
        peak = larger(larger(high - mean, mean - low), FLAT)
        inverse_peak = 1.0 / peak
        powers = zero
        for k in range(width):
            d = _masked(load(work, (own, D, k, 0)) - mean, valid, t + k)
            p = _power(magnitude(d) * inverse_peak, order, whole, cutoff)
            store(work, (own, D, k, 0), d)
            store(work, (own, _P, k, 0), p)
            powers += p
        moment = larger(lanes_like(powers, work) * share, TINY)
        log_free = log(peak) + (log(moment) - log_target) / order
        log_scale = larger(log_free, LOG_EPS / 2)
        gain = exp(0.0 - log_scale)
        slope = spread = lanes_like(0.0, work)
        floor = lanes_like(1.0, work)
        if odd:
            skews = squares = zero
            for k in range(width):
                c = _masked(load(work, (own, _P, k, 0)) - moment, valid, t + k)
                skews += c * load(work, (own, D, k, 0))
                squares += c * c
            spread = lanes_like(squares, work) * share
            floor = exp(smaller(larger(LOG_EPS - 2.0 * order * (log(peak) - log_scale), -LOG_RANGE), LOG_RANGE))
            slope = lanes_like(skews, work) * share / (larger(spread, floor) * (-1.0 - order))
            gain = where(peak > FLAT, gain, gain * 0.0)
        store(notes, (step, _PEAK, 0), peak)
        store(notes, (step, _MOMENT, 0), moment)
        store(notes, (step, _LOG_FREE, 0), log_free)
        store(notes, (step, _GAIN, 0), gain)
        store(notes, (step, _SLOPE, 0), slope)
        store(notes, (step, _SPREAD, 0), spread)
        store(notes, (step, _FLOOR, 0), floor)
        store(notes, (step, _SHARE, 0), share)
        total = zero
        high = low = lanes_like(0.0, work)
        for k in range(width if step + 1 < steps else 0):
            c = _masked(load(work, (own, _P, k, 0)) - moment, valid, t + k)
            s = (load(work, (own, D, k, 0)) + slope * c) * gain
            store(work, (min(step + 1, len(work) - 1), D, k, 0), s)
            total += s
            high = larger(high, s)
            low = smaller(low, s)


@inlined
def result_at(work: Any, notes: Any, k: int) -> Any:
    own = len(work) - 1
    step = len(notes) - 1
    c = load(work, (own, _P, k, 0)) - load(notes, (step, _MOMENT, 0))
    return (load(work, (own, D, k, 0)) + load(notes, (step, _SLOPE, 0)) * c) * load(notes, (step, _GAIN, 0))


@inlined
def _step_back(
    work: Any, notes: Any, width: int, valid: Any, t: int, zero: Any, order: Any, log_target: Any, odd: bool,
    learn: bool, step: int, back: Any, offset: Any,
) -> tuple[Any, Any, Any]:  # fmt: skip
    """Turn ``back - offset``, the gradient of a step's result, into that of its input; also give du and dlog_target."""
    peak = load(notes, (step, _PEAK, 0))
    moment = load(notes, (step, _MOMENT, 0))
    log_free = load(notes, (step, _LOG_FREE, 0))
    gain = load(notes, (step, _GAIN, 0))
    slope = load(notes, (step, _SLOPE, 0))
    spread = load(notes, (step, _SPREAD, 0))
    floor = load(notes, (step, _FLOOR, 0))
    share = load(notes, (step, _SHARE, 0))
    total = with_d = sum_with_c = zero
    for k in range(width):
        g = _masked(load(back, (k, 0)) - offset, valid, t + k) * gain
        store(back, (k, 0), g)
        total += g
        with_d += g * load(work, (step, D, k, 0))
        sum_with_c += g * (load(work, (step, _P, k, 0)) - moment)
    with_c = lanes_like(sum_with_c, work)
    of_log_scale = 0.0 - lanes_like(with_d, work) - slope * with_c
    of_skew = of_spread = of_order = lanes_like(0.0, work)
    if odd:
        divisor = larger(spread, floor)
        of_skew = with_c * share / (divisor * (-1.0 - order))
        of_log_divisor = 0.0 - with_c * slope
        of_spread = where(spread < floor, 0.0, 2.0 * of_log_divisor * share / divisor)
        of_log_floor = where(spread < floor, of_log_divisor, 0.0)
        of_log_scale += of_log_floor * (2.0 * order)
        of_order = of_log_divisor / (order + 1.0) - 2.0 * of_log_floor * (log(peak) - larger(log_free, LOG_EPS / 2))
    of_log_moment = where(log_free < LOG_EPS / 2, 0.0, of_log_scale / order)
    of_order -= of_log_moment * (log(moment) - log_target) / order
    common = (of_log_moment / moment - slope * lanes_like(total, work)) * share
    inverse_peak = 1.0 / peak
    total = through_powers = zero
    for k in range(width):
        g = load(back, (k, 0))
        d = load(work, (step, D, k, 0))
        p = load(work, (step, _P, k, 0))
        c = _masked(p - moment, valid, t + k)
        of_log_p = (g * slope + of_skew * d + of_spread * c + common) * p
        g += of_skew * c + where(p > 0.0, of_log_p * order / d, 0.0)
        store(back, (k, 0), g)
        total += g
        if learn:
            through_powers += of_log_p * log(larger(magnitude(d) * inverse_peak, TINY))
    return lanes_like(total, work) * share, of_order + lanes_like(through_powers, work), 0.0 - of_log_moment


@inlined
def run_back(
    work: Any, notes: Any, width: int, valid: Any, t: int, zero: Any, order: Any, log_target: Any, odd: bool,
    learn: bool, back: Any,
) -> tuple[Any, Any, Any]:  # fmt: skip
    """``back`` goes from the results' gradient to the segments', plus an offset. Gives that, du and dlog_target."""
    offset = of_order = of_target = lanes_like(0.0, work)
    for step in range(len(notes) - 1, -1, -1):
        offset, step_order, step_target = _step_back(
            work, notes, width, valid, t, zero, order, log_target, odd, learn, step, back, offset
        )
        of_order += step_order
        of_target += step_target
    return offset, of_order, of_target
