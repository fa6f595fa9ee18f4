"""Mean and variance normalization over a sliding window.

Frame ``t`` has a window of ``n`` frames with the mean ``m``, and ``r = 1 / sqrt(max(var, EPS))``::

    y[t] = (x[t] - m) r

It sends a straight line in ``x[j]`` back to each frame ``j`` of that window::

    dx[j] = g[j] r[j] - sum over the t whose window holds j of (offset[t] + slope[t] (x[j] - m[t]))
    offset = g r / n
    slope = offset y r,  or 0 where the variance is floored or not used

*Priors* fill up a window that is not yet full. They count in ``n``, ``m`` and ``var``, and the formulas stay the same.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import take_frames, zero_padding
from ..._core.internals import is_tracing
from ..._core.precision import EPS
from ..operation import CPU, TRITON, Operation
from ..records import sample_frames
from .cmvn import floored_deviation, overflow_guard

FRAMES, MEAN, VAR = range(3)
"""Places in a prior: the most frames that it stands for, and their mean and variance."""


class SlidingWindow(NamedTuple):
    """Frame ``t`` uses frames ``t - before`` to ``t + after``. A window that passes the row's end is moved back."""

    before: int
    after: int
    least: int
    """Every window reaches at least to the end of so many frames."""
    norm_vars: bool
    speaker: Tensor | None = None
    """The first prior, ``(1 or batch, 3, columns)``. Priors are only for a window that ends at its own frame."""
    speaker_frames: float = 0.0
    """A further limit on its frames."""
    mean: Tensor | None = None
    var: Tensor | None = None
    global_frames: float = 0.0
    """These three are the second prior."""


def priors_of(window: SlidingWindow) -> Tensor | None:
    """``(1 or batch, 2, 3, columns)``."""
    if window.speaker is None or window.mean is None or window.var is None:
        return None
    frames, mean, var = window.speaker.unbind(1)
    of_speaker = torch.stack([frames.clamp_max(window.speaker_frames), mean, var], 1)
    of_corpus = torch.stack([torch.full_like(window.mean, window.global_frames), window.mean, window.var])
    return torch.stack([of_speaker, of_corpus.expand_as(of_speaker)], 1)


class _Sums(NamedTuple):
    total: Tensor
    squares: Tensor


def _bounds(size: int, lengths: Tensor, window: SlidingWindow) -> tuple[Tensor, Tensor]:
    """Each window's first frame, and the one after its last."""
    time = torch.arange(size, device=lengths.device)
    counts = lengths[:, None].clamp_min(1)
    end = (time + window.after + 1).clamp_min(window.least)
    overshoot = (end - counts).clamp_min(0)
    start = ((time - window.before).clamp_min(0) - overshoot).clamp_min(0)
    end = torch.minimum(end, counts)
    return torch.minimum(start, end - 1), end


def definition(x: Tensor, lengths: Tensor, window: SlidingWindow) -> Tensor:
    """Every window holds a *pivot*, a frame whose index is a multiple of the span, and is summed outward from it.

    Differences of one cumulative sum would be simpler, but carry the rounding of frames outside the window, which
    swamps the variance of a quiet stretch.
    """
    x = zero_padding(x, lengths)
    size = x.shape[1]
    span = window.before + window.after + 1
    start, end = _bounds(size, lengths, window)
    block = (start + span - 1) // span
    pivots = (torch.arange(size // span + 2, device=x.device) * span)[:, None]
    origins = x[:, pivots.clamp_max(size - 1)]
    guard = overflow_guard(x)

    def sums(direction: int, extent: int, distance: Tensor) -> _Sums:
        extent = extent if is_tracing() else min(extent, size)
        index = (pivots + direction * torch.arange(extent, device=x.device)).clamp(0, size - 1)
        gaps = (x[:, index] - origins) / guard[:, None]
        place = block * extent + distance.clamp(0, extent - 1)
        total = take_frames(gaps.cumsum(2).flatten(1, 2), place)
        return _Sums(total, take_frames(gaps.square().cumsum(2).flatten(1, 2), place))

    left = sums(-1, span, block * span - start)
    right = sums(1, max(span, window.least), end - 1 - block * span)
    origin = take_frames(origins[:, :, 0], block)
    count = (end - start)[:, :, None]
    total = left.total + right.total
    squares = left.squares + right.squares
    priors = priors_of(window)
    for prior in () if priors is None else priors[:, None].unbind(2):
        taken = torch.minimum(span - count, prior[:, :, FRAMES])
        gap = (prior[:, :, MEAN] - origin) / guard
        count = count + taken
        total = total + taken * gap
        squares = squares + taken * (gap.square() + prior[:, :, VAR] / guard / guard)
    shift = total / count
    y = x - origin - shift * guard
    if window.norm_vars:
        y = y / floored_deviation(squares / count - shift.square(), guard, EPS)
    return zero_padding(y, lengths)


SLIDING_CMVN = Operation(
    "sliding_cmvn",
    SlidingWindow,
    plain=definition,
    cpu=lambda: CPU.sliding.KERNEL,
    triton=lambda: TRITON.sliding.KERNEL,
    sample=lambda window: (sample_frames(max(window.before + window.after, window.least)), window),
    by_row=("speaker",),
)
