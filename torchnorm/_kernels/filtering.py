"""The one linear filter along time behind RASTA, ARMA, deltas, fitted filters and noise tracking."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import take_frames, zero_padding
from .._core.scan import all_pole, delayed
from . import run, usable


class FilterShape(NamedTuple):
    origin: int = 0
    """Tap ``k`` reads frame ``t + k - origin``; edge frames are repeated."""
    head: int = 0
    tail: int = 0
    """So many frames at a row's start and end are not filtered."""
    keep_edges: bool = False
    """Those frames pass unchanged; otherwise they are 0."""
    zero_sum: bool = False
    """The taps sum to 0. They are then applied to differences, so that a constant gives exactly 0."""


def filter_rows(
    x: Tensor,
    lengths: Tensor,
    taps: Tensor | Sequence[float],
    shape: FilterShape,
    feedback: Tensor | Sequence[float] = (),
    radius: float = 0.0,
) -> Tensor:
    """Filter each column. Coefficients are numbers, or tensors of ``(count, 1 or columns)``."""
    if 0 in x.shape:
        return x.clone()
    if not usable(x):
        return _plain(x, lengths, taps, feedback, shape, radius)

    def columns(values: Tensor | Sequence[float]) -> Tensor:
        values = values if isinstance(values, Tensor) else x.new_tensor(values)[:, None]
        return values.expand(-1, x.shape[2])

    def twin(x: Tensor, taps: Tensor, feedback: Tensor) -> Tensor:
        return _plain(x, lengths, taps, feedback, shape, radius)

    return run("recurrence.linear", twin, x, lengths, (columns(taps), columns(feedback)), (tuple(shape),))


def _plain(
    x: Tensor,
    lengths: Tensor,
    taps: Tensor | Sequence[float],
    feedback: Tensor | Sequence[float],
    shape: FilterShape,
    radius: float,
) -> Tensor:
    x = zero_padding(x, lengths)
    time = torch.arange(x.shape[1], device=x.device)
    last = (lengths[:, None] - 1).clamp_min(0)
    y = torch.zeros_like(x)
    for k in range(len(taps)):
        source = take_frames(x, torch.minimum((time + k - shape.origin).clamp_min(0), last))
        y = y + taps[k] * (source - x if shape.zero_sum else source)
    edge = x if shape.keep_edges else torch.zeros_like(x)
    if len(feedback):
        coefficients = [feedback[k] for k in range(len(feedback))]
        # The drive that makes the recurrence give the edge values on the first frames.
        start = edge - sum(a * delayed(edge, k + 1) for k, a in enumerate(coefficients)) if shape.keep_edges else edge
        y = all_pole(torch.where((time < shape.head)[:, None], start, y), coefficients, radius)
    inside = (time >= shape.head) & (time < lengths[:, None] - shape.tail)
    return torch.where(inside[:, :, None], y, edge)
