"""Histogram equalization to a standard normal."""

import math

import torch
from torch import Tensor

from .. import _kernels
from .._core import checks
from .._core.batch import Lengths, as_frames, valid_mask
from .._core.layer import Layer, State
from .._core.segments import piecewise, segments, useful_reach, wants_opaque_op
from .._core.streaming import stream_with_context
from ._stage import windowed_stage
from .cmvn import cmvn

_SORT_FROM = 2000  # frames; in shorter rows, counting all pairs in the fused loop is faster


def _sorted_balance(x: Tensor, lengths: Tensor) -> Tensor:
    columns = torch.where(valid_mask(x, lengths), x, math.inf).mT.contiguous()
    ordered = columns.sort(-1).values
    below, not_above = torch.searchsorted(ordered, columns), torch.searchsorted(ordered, columns, right=True)
    return (below + not_above - lengths[:, None, None]).mT.to(x.dtype)


def _windowed_balance(x: Tensor, lengths: Tensor, half: int, start: int, stop: int) -> Tensor:
    """How many frames of each segment are below its centre frame, less how many are above."""
    if wants_opaque_op():
        return _opaque(x, lengths, half)[:, start:stop]
    half = useful_reach(half, x)
    halves = lengths.new_full((x.shape[2],), half)

    def twin(x: Tensor) -> Tensor:
        return piecewise(
            lambda a, b, x: -segments(x, lengths, halves, half, a, b)[0].sign().sum(2), start, stop, half, x
        )

    if not _kernels.usable(x):
        return twin(x)
    return _kernels.run(
        "segments.balance", twin, x, lengths, (), (halves, start), (x.shape[0], stop - start, x.shape[2])
    )


@torch.library.custom_op("torchnorm::heq_balance", mutates_args=())
def _opaque(x: Tensor, lengths: Tensor, half: int) -> Tensor:
    return _windowed_balance(x, lengths, half, 0, x.shape[1])


_opaque.register_fake(lambda x, *_: x.new_empty(x.shape))


def _quantile(imbalance: Tensor, count: Tensor) -> Tensor:
    """``(rank - 0.5) / n`` is ``(n + balance) / 2n``. The nearer tail is the one that float32 resolves."""
    return torch.special.ndtri((count - imbalance).clamp_min(1) / (2 * count)).abs()


def _equalize(x: Tensor, lengths: Tensor, half: int | None, start: int, stop: int) -> Tensor:
    time, ends = torch.arange(start, stop, device=x.device), lengths[:, None]
    values = x.detach()
    if half is not None:
        count = torch.minimum(time + half + 1, ends) - (time - half).clamp_min(0)
        balance = _windowed_balance(values, lengths, half, start, stop)
    elif _kernels.usable(x) and stop < _SORT_FROM:
        count, balance = ends, _windowed_balance(values, lengths, stop, start, stop)
    else:
        count, balance = ends, _sorted_balance(values, lengths)
    count = count.clamp_min(1)[:, :, None]
    if half is None:  # a row's columns share their quantiles, which are slow to compute
        quantiles = _quantile(time[:, None].to(x.dtype), count).expand_as(balance)
        y = quantiles.gather(1, balance.abs().long().clamp_max(stop - 1)) * balance.sign()
    else:
        y = _quantile(balance.abs(), count) * balance.sign()
    proxy = x[:, start:stop]  # passes NaN on
    if x.requires_grad and torch.is_grad_enabled():
        if half is None:
            proxy = cmvn(x, lengths)
        else:
            order_two = (2 - 2 * torch.arange(2, device=x.device, dtype=x.dtype))[:, None]  # order 2, log moment 0
            proxy = windowed_stage(x, lengths, order_two, lengths.new_full((1,), half), half, 1, False, start, stop)
    return torch.where((time < ends)[:, :, None], y + (proxy - proxy.detach()), 0)


def _half(window: int | None) -> int | None:
    return None if window is None else checks.integer("window", window, 2) // 2


def heq(x: Tensor, lengths: Lengths = None, window: int | None = None) -> Tensor:
    """The function behind :class:`torchnorm.HEQ`.

    Example:
        >>> torchnorm.functional.heq(torch.tensor([[1.0], [900.0], [2.0]])).flatten()
        tensor([-0.9674,  0.9674,  0.0000])
    """
    batch, half = as_frames(x, lengths), _half(window)
    if batch.empty:
        return x.clone()
    return batch.restore(_equalize(batch.data, batch.lengths, half, 0, batch.data.shape[1]))


class HEQ(Layer):
    """``Phi^-1((rank - 0.5) / n)`` for each column; ties share their mean rank.

    Ranks have no slope, so the gradient passed back is that of CMVN over the same frames.

    Args:
        window: Rank frame ``t`` among frames ``t - window // 2`` to ``t + window // 2``; None is the whole row.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Example:
        >>> torchnorm.HEQ()(torch.full((2, 1), 7.0)).flatten()
        tensor([0., 0.])
    """

    _instead = "give HEQ a window"
    _shown = ("window",)

    def __init__(self, window: int | None = None) -> None:
        super().__init__()
        self.window = checks.optional_integer("window", window, 2)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return heq(x, lengths, self.window)

    @property
    def lookahead(self) -> int | None:
        return _half(self.window)

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        batch, half = as_frames(chunk), _half(self.window)
        if half is None:
            raise self._cannot_stream()

        def compute(frames: Tensor, start: int, stop: int) -> Tensor:
            return _equalize(frames, as_frames(frames).lengths, half, start, stop)

        y, state = stream_with_context(compute, batch.data, state, final, keep=2 * half, delay=half)
        return batch.restore(y), state
