"""Mean and variance normalization over a sliding window, as in Kaldi and torchaudio."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._core import checks
from .._core.batch import Lengths, as_frames, is_tracing, take_frames, zero_padding
from .._core.layer import Layer, State
from .._core.precision import EPS
from .._core.streaming import stream_with_context
from .cmvn import _deviation, _overflow_guard


class _Window(NamedTuple):
    before: int
    after: int
    least: int


def _window(window: int, min_window: int, center: bool) -> _Window:
    window, min_window = checks.integer("window", window, 1), checks.integer("min_window", min_window, 0)
    return _Window(window // 2, (window - 1) // 2, window) if center else _Window(window, 0, max(min_window, 1))


def _plain(x: Tensor, lengths: Tensor, window: _Window, norm_vars: bool) -> Tensor:
    """Every window holds a *pivot*, a frame whose index is a multiple of the span, and is summed outward from it.

    Differences of one cumulative sum would be simpler, but carry the rounding of frames outside the window, which
    swamps the variance of a quiet stretch.
    """
    x = zero_padding(x, lengths)
    size, span = x.shape[1], window.before + window.after + 1
    time, counts = torch.arange(size, device=x.device), lengths[:, None].clamp_min(1)
    end = (time + window.after + 1).clamp_min(window.least)
    start = ((time - window.before).clamp_min(0) - (end - counts).clamp_min(0)).clamp_min(0)
    end = torch.minimum(end, counts)
    start = torch.minimum(start, end - 1)
    block = (start + span - 1) // span
    pivots = (torch.arange(size // span + 2, device=x.device) * span)[:, None]
    origins = x[:, pivots.clamp_max(size - 1)]
    guard = _overflow_guard(x)

    def sums(direction: int, extent: int, distance: Tensor) -> tuple[Tensor, Tensor]:
        extent = extent if is_tracing() else min(extent, size)
        index = (pivots + direction * torch.arange(extent, device=x.device)).clamp(0, size - 1)
        gaps = (x[:, index] - origins) / guard[:, None]
        place = block * extent + distance.clamp(0, extent - 1)
        return take_frames(gaps.cumsum(2).flatten(1, 2), place), take_frames(
            gaps.square().cumsum(2).flatten(1, 2), place
        )

    left, right = sums(-1, span, block * span - start), sums(1, max(span, window.least), end - 1 - block * span)
    count = (end - start)[:, :, None]
    shift = (left[0] + right[0]) / count
    y = x - take_frames(origins[:, :, 0], block) - shift * guard
    if norm_vars:
        y = y / _deviation((left[1] + right[1]) / count - shift.square(), guard, EPS)
    return zero_padding(y, lengths)


def sliding_cmvn(
    x: Tensor,
    lengths: Lengths = None,
    window: int = 600,
    min_window: int = 100,
    center: bool = False,
    norm_vars: bool = True,
) -> Tensor:
    """The function behind :class:`torchnorm.SlidingCMVN`.

    Example:
        >>> ramp = torch.arange(4.0)[:, None]
        >>> torchnorm.functional.sliding_cmvn(ramp, window=1, min_window=1, norm_vars=False).flatten()
        tensor([0.0000, 0.5000, 0.5000, 0.5000])
    """
    batch, shape = as_frames(x, lengths), _window(window, min_window, center)
    if batch.empty:
        return x.clone()

    def twin(x: Tensor) -> Tensor:
        return _plain(x, batch.lengths, shape, norm_vars)

    if not _kernels.usable(batch.data):
        return batch.restore(twin(batch.data))
    options = (tuple(shape), bool(norm_vars), EPS)
    return batch.restore(_kernels.run("moments.sliding", twin, batch.data, batch.lengths, (), options))


class SlidingCMVN(Layer):
    """CMVN with the statistics of a window that follows each frame, as Kaldi's ``apply-cmvn-sliding``.

    A window that passes an end of the row is moved inside it, not shortened.

    Args:
        window: Causal: frame ``t`` uses frames ``t - window`` to ``t``. Centred: ``window`` frames from
            ``t - window // 2``.
        min_window: The first frames look ahead until they have this many. Causal only.
        center: Centre the window on the frame.
        norm_vars: Also divide by the standard deviation.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Example:
        >>> y, state = torchnorm.SlidingCMVN(min_window=20).stream(torch.randn(30, 13))
        >>> y.shape
        torch.Size([30, 13])
    """

    _shown = ("window", "min_window", "center", "norm_vars")

    def __init__(self, window: int = 600, min_window: int = 100, center: bool = False, norm_vars: bool = True) -> None:
        super().__init__()
        _window(window, min_window, center)
        self.window, self.min_window = int(window), int(min_window)
        self.center, self.norm_vars = checks.flag("center", center), checks.flag("norm_vars", norm_vars)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return sliding_cmvn(x, lengths, self.window, self.min_window, self.center, self.norm_vars)

    @property
    def lookahead(self) -> int:
        """The first frame's delay. Later ones wait for half a centred window, or not at all."""
        return _window(self.window, self.min_window, self.center).least - 1

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        batch, shape = as_frames(chunk), _window(self.window, self.min_window, self.center)
        y, state = stream_with_context(
            lambda frames, start, stop: self.forward(frames)[:, start:stop],
            batch.data,
            state,
            final,
            keep=max(self.window, shape.least),
            delay=shape.after,
            warmup=shape.least,
        )
        return batch.restore(y), state
