"""One stage of HOCMN, over whole rows or moving segments.

A stage repeats one *step* on a segment ``s`` of ``n`` frames. With ``u`` the step's even order, and ``log_target`` the
logarithm of ``E|z|^u`` for a standard normal ``z``::

    d = s - E[s]
    p = (|d| / peak)^u,  where peak = max |d|
    moment = E[p]
    log_scale = max(log(peak) + (log(moment) - log_target) / u, log(EPS) / 2)
    c = p - moment
    slope = -E[c d] / ((u + 1) max(E[c^2], floor)),  where floor = EPS (scale / peak)^2u
    result = (d + slope c) / scale

The even stage is one step with a slope of 0. In the odd stage, ``slope c`` is Newton's correction to the odd moment
of order ``u + 1``. Dividing by ``peak`` only makes order 100 fit float32: the result does not depend on it.

The gradient takes these lines from the last to the first. With ``h = g / scale``, and sums over the segment::

    dslope = sum(h c)
    dlog_scale = -sum(h d) - slope dslope
    dskew = -dslope / (n (u + 1) max(E[c^2], floor))        (the gradient of each product c d)
    dlog_divisor = -slope dslope
    dspread = 2 dlog_divisor / (n E[c^2])                   (times c, the gradient of each c through E[c^2])

Where the floor is the divisor, ``dlog_divisor`` is ``dlog_floor`` instead, and adds ``2 u dlog_floor`` to
``dlog_scale``. Then::

    dlog_moment = dlog_scale / u,  or 0 where the scale is floored
    dlog_p = (h slope + dskew d + dspread c + (dlog_moment / moment - slope sum(h)) / n) p
    dd = h + dskew c + dlog_p u / d
    ds = dd - E[dd]
    dlog_target = -dlog_moment
    du = sum(dlog_p log(|d| / peak)) - dlog_moment (log(moment) - log_target) / u
         + dlog_divisor / (u + 1) + 2 dlog_floor (log_scale - log(peak))
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask, zero_padding
from ..._core.precision import EPS, TINY
from ..operation import CPU, TRITON, Operation
from ..records import sample_frames
from .segments import inner_shape, piecewise, segments, useful_reach

LOG_EPS = math.log(EPS)
LOG_RANGE = 60.0
"""The exponential of this, and of its negative, are normal float32 numbers. Smaller powers count as 0."""
FLAT = 1e-20
"""A segment that varies less is constant."""


class WholeStage(NamedTuple):
    """A stage over whole rows. Its tensors have a value for each column."""

    orders: Tensor
    log_targets: Tensor
    steps: int
    odd: bool
    halves: Tensor | None = None
    """Half of each column's window. Columns that have one pass unchanged."""


class WindowedStage(NamedTuple):
    """A stage over moving segments. Its tensors have a value for each column."""

    orders: Tensor
    log_targets: Tensor
    steps: int
    odd: bool
    halves: Tensor
    """Half of each column's window. Columns with 0 pass unchanged."""
    reach: int
    """The largest of the ``halves``."""
    lead: int = 0
    trail: int = 0
    """So many frames at the start and the end of ``x`` are only context, and have no output. Streams use this."""


def log_normal_moments(orders: Tensor) -> Tensor:
    """``log E|z|^u`` of a standard normal ``z``, for each order ``u``."""
    return orders * (math.log(2) / 2) + torch.lgamma((orders + 1) / 2) - math.log(math.pi) / 2


def _step(s: Tensor, mask: Tensor, share: Tensor, order: Tensor, log_target: Tensor, odd: bool) -> Tensor:
    """One step along axis -2, where ``share`` is ``1 / n``."""

    def mean(values: Tensor) -> Tensor:
        return values.sum(-2, keepdim=True) * share

    d = torch.where(mask, s - mean(s), 0)
    peak = d.detach().abs().amax(-2, keepdim=True).clamp_min(FLAT)
    ratio = d.abs() / peak
    cutoff = (-LOG_RANGE / order.detach()).exp().clamp_min(TINY)
    p = torch.where(ratio < cutoff, 0, ratio.clamp_min(cutoff) ** order)
    moment = mean(p).clamp_min(TINY)
    log_scale = (peak.log() + (moment.log() - log_target) / order).clamp_min(LOG_EPS / 2)
    gain = (-log_scale).exp()
    if not odd:
        return d * gain
    c = torch.where(mask, p - moment, 0)
    floor = (LOG_EPS - 2 * order * (peak.log() - log_scale)).clamp(-LOG_RANGE, LOG_RANGE).exp()
    slope = mean(c * d) / (torch.maximum(mean(c.square()), floor) * -(order + 1))
    # A constant segment gets no gradient: each iteration would multiply it by EPS ** -0.5.
    return (d + slope * c) * (gain * (peak > FLAT))


def _iterate(s: Tensor, mask: Tensor, orders: Tensor, log_targets: Tensor, steps: int, odd: bool) -> Tensor:
    share = mask.sum(-2, keepdim=True).clamp_min(1).to(s.dtype).reciprocal()
    for _ in range(steps):
        s = _step(s, mask, share, orders, log_targets, odd)
    return s


def whole_definition(x: Tensor, lengths: Tensor, stage: WholeStage) -> Tensor:
    gaps = zero_padding(x - x[:, :1].detach(), lengths)
    y = _iterate(gaps, valid_mask(x, lengths), stage.orders, stage.log_targets, stage.steps, stage.odd)
    if stage.halves is not None:
        y = torch.where(stage.halves > 0, x, y)
    return zero_padding(y, lengths)


def windowed_definition(x: Tensor, lengths: Tensor, stage: WindowedStage) -> Tensor:
    reach = useful_reach(stage.reach, x)

    def piece(start: int, stop: int, lengths: Tensor, x: Tensor, orders: Tensor, log_targets: Tensor) -> Tensor:
        s, mask = segments(x, lengths, stage.halves, reach, start, stop)
        y = _iterate(s, mask, orders, log_targets, stage.steps, stage.odd)[:, :, reach]
        y = torch.where(stage.halves > 0, y, x[:, start:stop])
        return torch.where(mask[:, :, reach], y, 0)

    return piecewise(piece, stage.lead, x.shape[1] - stage.trail, reach, lengths, x, stage.orders, stage.log_targets)


def windowed_sample(stage: WindowedStage) -> tuple[int, WindowedStage]:
    return sample_frames(2 * stage.reach), stage._replace(lead=0, trail=0)


WHOLE_HOCMN_STAGE = Operation(
    "whole_hocmn_stage",
    WholeStage,
    plain=whole_definition,
    cpu=lambda: CPU.hocmn_whole.KERNEL,
    triton=lambda: TRITON.hocmn_whole.KERNEL,
)

WINDOWED_HOCMN_STAGE = Operation(
    "windowed_hocmn_stage",
    WindowedStage,
    plain=windowed_definition,
    cpu=lambda: CPU.hocmn_windowed.KERNEL,
    triton=lambda: TRITON.hocmn_windowed.KERNEL,
    output_shape=inner_shape,
    sample=windowed_sample,
    in_pieces=True,
)
