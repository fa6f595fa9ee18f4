"""Histogram equalization over moving segments, and over whole rows.

A frame's *balance* is the number of frames of its segment that are below it, less the number that are above. With
``n`` frames in the segment, ``(rank - 0.5) / n`` is ``(n + balance) / 2n``, and ties share their mean rank.

Ranks have no slope. The gradient is that of CMVN over the same segments, which is HOCMN's even stage of order 2.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask
from ..operation import CPU, TRITON, Operation
from ..records import sample_frames
from .cmvn import NoSettings
from .hocmn import WINDOWED_HOCMN_STAGE, WindowedStage
from .segments import inner_shape, piecewise, segments, useful_reach

_WINITZKI = 0.147


class RankWindow(NamedTuple):
    half: int
    lead: int = 0
    trail: int = 0
    """So many frames at the start and the end of ``x`` are only context, and have no output."""


def sample(window: RankWindow) -> tuple[int, RankWindow]:
    return sample_frames(2 * window.half), RankWindow(window.half)


def cmvn_stage(window: RankWindow, x: Tensor, dtype: torch.dtype) -> WindowedStage:
    """The stage whose gradient is passed back."""
    columns = x.shape[2:]
    return WindowedStage(
        orders=x.new_full(columns, 2, dtype=dtype),
        log_targets=x.new_zeros(columns, dtype=dtype),
        steps=1,
        odd=False,
        halves=x.new_full(columns, window.half, dtype=torch.int64),
        reach=window.half,
        lead=window.lead,
        trail=window.trail,
    )


def quantile_magnitude(imbalance: Tensor, count: Tensor) -> Tensor:
    """``|y|``, given ``|balance|``. It is found in the lower tail, which float32 resolves better."""
    tail = (count - imbalance).clamp_min(1) / (2 * count)
    if tail.device.type in ("cpu", "cuda", "meta") and not torch.onnx.is_in_onnx_export():
        return torch.special.ndtri(tail).abs()
    # ONNX and Apple's GPUs have no ndtri. Winitzki's formula gives three digits of the z in erfc(z) = 2 tail, and each
    # of Newton's steps doubles them.
    logarithm = (4 * tail * (1 - tail)).log()
    middle = 2 / (math.pi * _WINITZKI) + logarithm / 2
    z = ((middle.square() - logarithm / _WINITZKI).sqrt() - middle).clamp_min(0).sqrt()
    for _ in range(2):
        z = z + (z.erfc() - 2 * tail) * z.square().exp() * (math.sqrt(math.pi) / 2)
    return z * math.sqrt(2)


def quantile_table(x: Tensor, lengths: Tensor) -> Tensor:
    """``|y|`` for each ``|balance|`` in a whole row, as ``(batch, time, 1)``. Its columns share these slow values."""
    imbalances = torch.arange(x.shape[1], device=x.device, dtype=x.dtype)[:, None]
    return quantile_magnitude(imbalances, lengths.clamp_min(1)[:, None, None])


def whole_definition(x: Tensor, lengths: Tensor, settings: NoSettings) -> Tensor:
    """Only the values. The caller adds the gradient."""
    is_valid = valid_mask(x, lengths)
    columns = torch.where(is_valid, x, math.inf).mT.contiguous()
    ordered = columns.sort(-1).values
    below = torch.searchsorted(ordered, columns)
    not_above = torch.searchsorted(ordered, columns, right=True)
    balance = (below + not_above - lengths[:, None, None]).mT
    y = quantile_table(x, lengths).expand_as(x).gather(1, balance.abs().clamp_max(x.shape[1] - 1)) * balance.sign()
    return torch.where(is_valid, y + (x - x), 0)  # the difference passes NaN on


def balance_definition(x: Tensor, lengths: Tensor, window: RankWindow) -> Tensor:
    half = useful_reach(window.half, x)
    halves = lengths.new_full((x.shape[2],), half)

    def piece(start: int, stop: int, lengths: Tensor, x: Tensor) -> Tensor:
        gaps, _ = segments(x, lengths, halves, half, start, stop)
        return -gaps.sign().sum(2)

    return piecewise(piece, window.lead, x.shape[1] - window.trail, half, lengths, x)


def definition(x: Tensor, lengths: Tensor, window: RankWindow) -> Tensor:
    stop = x.shape[1] - window.trail
    time = torch.arange(window.lead, stop, device=x.device)
    ends = lengths[:, None]
    count = torch.minimum(time + window.half + 1, ends) - (time - window.half).clamp_min(0)
    balance = RANK_BALANCE(x.detach(), lengths, window)
    y = quantile_magnitude(balance.abs(), count.clamp_min(1)[:, :, None]) * balance.sign()
    proxy = x[:, window.lead : stop]  # passes NaN on
    if x.requires_grad and torch.is_grad_enabled():
        proxy = WINDOWED_HOCMN_STAGE(x, lengths, cmvn_stage(window, x, x.dtype))
    return torch.where((time < ends)[:, :, None], y + (proxy - proxy.detach()), 0)


RANK_BALANCE = Operation(
    "rank_balance",
    RankWindow,
    plain=balance_definition,
    cpu=lambda: CPU.heq.BALANCE_KERNEL,
    output_shape=inner_shape,
    in_pieces=True,
)

WINDOWED_HEQ = Operation(
    "windowed_heq",
    RankWindow,
    plain=definition,
    triton=lambda: TRITON.heq.KERNEL,
    output_shape=inner_shape,
    sample=sample,
)

WHOLE_HEQ = Operation(
    "whole_heq",
    NoSettings,
    plain=whole_definition,
    cpu=lambda: CPU.heq.WHOLE_KERNEL,
)
