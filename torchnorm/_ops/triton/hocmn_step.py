"""The arithmetic of one HOCMN step, with the names of the plain definition.

The kernels for whole rows and for moving segments differ only in how they find the sums that these functions take.
"""

from typing import NamedTuple

import triton.language as tl

from ..._core import precision
from ..plain import hocmn as plain
from .launch import helper
from .tiles import Strip, at_least, constant_like, read_columns

TINY = tl.constexpr(precision.TINY)
FLAT = tl.constexpr(plain.FLAT)
_LOG_EPS = tl.constexpr(plain.LOG_EPS)
_LEAST_LOG_SCALE = tl.constexpr(plain.LOG_EPS / 2)
_LOG_RANGE = tl.constexpr(plain.LOG_RANGE)


class Orders(NamedTuple):
    """The coefficients of a strip's columns."""

    order: tl.tensor
    log_target: tl.tensor
    cutoff: tl.tensor
    """The power of a smaller ratio counts as 0."""
    all_squares: tl.tensor
    """Every order is 2, as in the usual odd stage, so no logarithm is needed."""


class Step(NamedTuple):
    """What a step finds out about each segment."""

    mean: tl.tensor
    peak: tl.tensor
    moment: tl.tensor
    free_log_scale: tl.tensor
    """Before its floor."""
    gain: tl.tensor
    slope: tl.tensor
    spread: tl.tensor
    """``E[c^2]``."""
    floor: tl.tensor


class Back(NamedTuple):
    """The gradients that are the same for a whole segment."""

    of_skew: tl.tensor
    of_spread: tl.tensor
    common: tl.tensor
    """The last term in the bracket of ``dlog_p``."""
    of_order: tl.tensor
    """``du`` without its sum over the frames."""
    of_target: tl.tensor


@helper
def read_orders(orders: tl.tensor, log_targets: tl.tensor, strip: Strip, TILE: tl.constexpr) -> Orders:
    order = read_columns(orders, strip, 2, TILE)
    cutoff = at_least(tl.exp(-1 / order * _LOG_RANGE), TINY)
    return Orders(order, read_columns(log_targets, strip, 0, TILE), cutoff, tl.max(tl.abs(order - 2)) == 0)


@helper
def powers(d: tl.tensor, peak: tl.tensor, orders: Orders) -> tl.tensor:
    ratio = tl.abs(d) * (1 / peak)
    if orders.all_squares:  # noqa: SIM108 (only a statement spares the other branch its work)
        p = ratio * ratio
    else:
        p = tl.exp2(tl.log2(ratio) * orders.order)
    return tl.where(ratio < orders.cutoff, 0, p)


@helper
def find_step(
    mean: tl.tensor,
    peak: tl.tensor,
    moment: tl.tensor,
    skew: tl.tensor,
    spread: tl.tensor,
    orders: Orders,
    ODD: tl.constexpr,
) -> Step:
    """``skew`` is ``E[c d]``. The even stage uses neither it nor ``spread``."""
    free_log_scale = tl.log(peak) + (tl.log(moment) - orders.log_target) / orders.order
    log_scale = at_least(free_log_scale, _LEAST_LOG_SCALE)
    gain = tl.exp(-log_scale)
    slope = tl.full(gain.shape, 0, gain.dtype)
    floor = slope
    if ODD:
        log_floor = at_least(-2 * orders.order * (tl.log(peak) - log_scale) + _LOG_EPS, -_LOG_RANGE)
        floor = tl.exp(tl.where(log_floor > _LOG_RANGE, _LOG_RANGE, log_floor))
        slope = -skew / (at_least(spread, floor) * (orders.order + 1))
        gain = tl.where(peak > constant_like(FLAT, peak), gain, gain * 0)
    return Step(mean, peak, moment, free_log_scale, gain, slope, spread, floor)


@helper
def advance(d: tl.tensor, p: tl.tensor, step: Step) -> tl.tensor:
    """The step's result."""
    return (d + step.slope * (p - step.moment)) * step.gain


@helper
def find_back(
    step: Step,
    sum_h: tl.tensor,
    sum_hd: tl.tensor,
    of_slope: tl.tensor,
    share: tl.tensor,
    orders: Orders,
    ODD: tl.constexpr,
) -> Back:
    """``share`` is 1 over the number of frames."""
    of_log_scale = -sum_hd - step.slope * of_slope
    of_skew = tl.full(sum_h.shape, 0, sum_h.dtype)
    of_spread = of_skew
    of_order = of_skew
    if ODD:
        floored = step.spread < step.floor
        divisor = at_least(step.spread, step.floor)
        of_skew = -of_slope * share / (divisor * (orders.order + 1))
        of_log_divisor = -step.slope * of_slope
        of_spread = tl.where(floored, 0, 2 * of_log_divisor * share / divisor)
        of_log_floor = tl.where(floored, of_log_divisor, 0)
        of_log_scale += 2 * orders.order * of_log_floor
        log_scale = at_least(step.free_log_scale, _LEAST_LOG_SCALE)
        of_order = of_log_divisor / (orders.order + 1) + 2 * of_log_floor * (log_scale - tl.log(step.peak))
    of_log_moment = tl.where(
        step.free_log_scale < constant_like(_LEAST_LOG_SCALE, step.free_log_scale), 0, of_log_scale / orders.order
    )
    of_order -= of_log_moment * (tl.log(step.moment) - orders.log_target) / orders.order
    common = (of_log_moment / step.moment - step.slope * sum_h) * share
    return Back(of_skew, of_spread, common, of_order, -of_log_moment)


@helper
def retreat(
    h: tl.tensor, d: tl.tensor, p: tl.tensor, step: Step, back: Back, orders: Orders
) -> tuple[tl.tensor, tl.tensor]:
    """Each frame's ``dd``, and its term of ``du``. The compiler drops the second where it is not used."""
    c = p - step.moment
    of_log_p = (h * step.slope + back.of_skew * d + back.of_spread * c + back.common) * p
    of_d = h + back.of_skew * c + tl.where(p > 0, of_log_p * orders.order / d, 0)
    return of_d, of_log_p * tl.log(at_least(tl.abs(d) / step.peak, TINY))
