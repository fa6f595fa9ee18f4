"""One stage of HOCMN, over whole rows or moving segments."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import _kernels
from .._core.batch import valid_mask, zero_padding
from .._core.precision import EPS
from .._core.segments import piecewise, piecewise_gradients, segments, useful_reach, wants_opaque_op

_LOG_EPS = math.log(EPS)
_LOG_RANGE = 60.0  # exp of it, and of minus it, are normal float32 numbers
_FLAT = 1e-20  # a segment that varies less is constant


def order_table(orders: Tensor) -> Tensor:
    """The orders u, and ``log E|z|^u`` of a standard normal z."""
    return torch.stack([orders, orders * (math.log(2) / 2) + torch.lgamma((orders + 1) / 2) - math.log(math.pi) / 2])


def _step(s: Tensor, mask: Tensor, share: Tensor, table: Tensor, odd: bool) -> Tensor:
    """The even stage along axis -2; if ``odd``, followed by one Newton step on the next higher odd moment.

    Powers are taken of ``|d| / peak``, so that order 100 fits float32. The result does not depend on ``peak``.
    """
    order, log_moment = table[0], table[1]

    def mean(values: Tensor) -> Tensor:
        return values.sum(-2, keepdim=True) * share

    d = torch.where(mask, s - mean(s), 0)
    peak = d.detach().abs().amax(-2, keepdim=True).clamp_min(_FLAT)
    ratio, cutoff = d.abs() / peak, (-_LOG_RANGE / order.detach()).exp().clamp_min(1e-30)
    p = torch.where(ratio < cutoff, 0, ratio.clamp_min(cutoff) ** order)
    moment = mean(p).clamp_min(1e-30)
    log_scale = (peak.log() + (moment.log() - log_moment) / order).clamp_min(_LOG_EPS / 2)
    gain = (-log_scale).exp()
    if not odd:
        return d * gain
    c = torch.where(mask, p - moment, 0)
    floor = (_LOG_EPS - 2 * order * (peak.log() - log_scale)).clamp(-_LOG_RANGE, _LOG_RANGE).exp()
    slope = mean(c * d) / (torch.maximum(mean(c.square()), floor) * -(order + 1))
    # A constant segment gets no gradient: each iteration would multiply it by EPS ** -0.5.
    return (d + slope * c) * (gain * (peak > _FLAT))


def _iterate(s: Tensor, mask: Tensor, table: Tensor, steps: int, odd: bool) -> Tensor:
    share = mask.sum(-2, keepdim=True).clamp_min(1).to(s.dtype).reciprocal()
    for _ in range(steps):
        s = _step(s, mask, share, table, odd)
    return s


def whole_stage(x: Tensor, lengths: Tensor, table: Tensor, steps: int, odd: bool) -> Tensor:
    gaps = zero_padding(x - x[:, :1].detach(), lengths)
    return zero_padding(_iterate(gaps, valid_mask(x, lengths), table, steps, odd), lengths)


def _piece(
    lengths: Tensor, halves: Tensor, reach: int, steps: int, odd: bool, start: int, stop: int, x: Tensor, table: Tensor
) -> Tensor:
    s, mask = segments(x, lengths, halves, reach, start, stop)
    return torch.where(mask[:, :, reach], _iterate(s, mask, table, steps, odd)[:, :, reach], 0)


def windowed_stage(
    x: Tensor, lengths: Tensor, table: Tensor, halves: Tensor, reach: int, steps: int, odd: bool, start: int, stop: int
) -> Tensor:
    """Outputs ``start`` to ``stop``. ``halves`` holds half of each column's window, and ``reach`` their maximum."""
    table, halves = table.expand(2, x.shape[2]), halves.expand(x.shape[2])
    if wants_opaque_op():
        return _opaque(x, lengths, table, halves, reach, steps, odd)[:, start:stop]
    reach = useful_reach(reach, x)
    twin = partial(piecewise, partial(_piece, lengths, halves, reach, steps, odd), start, stop, reach)
    if not _kernels.usable(x):
        return twin(x, table)
    shape = (x.shape[0], stop - start, x.shape[2])
    return _kernels.run("segments.stage", twin, x, lengths, (table,), (halves, steps, odd, start), shape)


@torch.library.custom_op("torchnorm::hocmn_stage", mutates_args=())
def _opaque(x: Tensor, lengths: Tensor, table: Tensor, halves: Tensor, reach: int, steps: int, odd: bool) -> Tensor:
    return windowed_stage(x.detach(), lengths, table.detach(), halves, reach, steps, odd, 0, x.shape[1])


@torch.library.custom_op("torchnorm::hocmn_stage_backward", mutates_args=())
def _opaque_backward(
    grad: Tensor, x: Tensor, lengths: Tensor, table: Tensor, halves: Tensor, reach: int, steps: int, odd: bool
) -> list[Tensor]:
    if _kernels.usable(x):
        return _kernels.backward("segments.stage", lengths, (halves, steps, odd, 0), (x, table), grad, True)
    reach = useful_reach(reach, x)
    piece = partial(_piece, lengths, halves, reach, steps, odd)
    return [g.contiguous() for g in piecewise_gradients(piece, 0, x.shape[1], reach, (x, table), grad)]


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:4])
    ctx.options = inputs[4:]


def _pull_back(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    grad_x, grad_table = _opaque_backward(grad, *ctx.saved_tensors, *ctx.options)
    return grad_x, None, grad_table, None, None, None, None


_opaque.register_fake(lambda x, *_: x.new_empty(x.shape))
_opaque_backward.register_fake(lambda _, x, lengths, table, *__: [x.new_empty(x.shape), table.new_empty(table.shape)])
_opaque.register_autograd(_pull_back, setup_context=_remember)
