"""The one linear filter along time behind RASTA, ARMA, deltas, fitted filters and noise tracking.

For the frames that are filtered, with edge frames standing in for those beyond the row::

    y[t] = sum_k taps[k] x[t + k - origin] + feedback (y[t-1] + ... + y[t-order])

The gradient runs the recurrence backward in time, into a *drive* that is 0 outside the filtered frames::

    drive[t] = g[t] + feedback (drive[t+1] + ... + drive[t+order])
    dx[j] = sum_k taps[k] drive[j + origin - k]
    dtaps[k] = sum_t drive[t] x[t + k - origin]
    dfeedback = sum_t drive[t] (y[t-1] + ... + y[t-order])

An edge frame also gets the terms of the frames that it stood in for. A frame that passes unchanged also gets the
right side of the first line.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import take_frames, zero_padding
from ..operation import CPU, TRITON, Operation
from .scan import all_pole
from .shifts import Weight, pad_frames, shifted_sum

HIGHEST_ORDER = 32
"""The longest feedback. A tile of the Triton kernel holds so many frames."""


class LinearFilter(NamedTuple):
    taps: tuple[float, ...] = ()
    column_taps: Tensor | None = None
    """``(columns, count)``, instead of ``taps``."""
    origin: int = 0
    order: int = 0
    """The number of earlier outputs that are fed back."""
    feedback: float = 0.0
    feedback_tensor: Tensor | None = None
    """One value, or one for each column, instead of ``feedback``."""
    radius: float = 0.0
    """No pole is farther from the origin."""
    head: int = 0
    tail: int = 0
    """So many frames at a row's start and end are not filtered."""
    keep_edges: bool = False
    """Those frames pass unchanged; otherwise they are 0."""
    zero_sum: bool = False
    """The ``taps`` sum to 0. They are then applied to differences, so that a constant gives exactly 0."""


def smoothing_from_first_frame(pole: float) -> LinearFilter:
    """``y[t] = pole y[t-1] + (1 - pole) x[t]``. The first frame passes unchanged, and so is the start."""
    return LinearFilter((1 - pole,), order=1, feedback=pole, radius=pole, head=1, keep_edges=True)


def _frames(x: Tensor, lengths: Tensor, first: int, count: int) -> Tensor:
    """``count`` frames of each row from ``first`` on. The edge frames stand in for those beyond the row."""
    index = torch.arange(first, first + count, device=x.device).clamp_min(0)
    return take_frames(x, torch.minimum(index, (lengths[:, None] - 1).clamp_min(0)))


def _apply_taps(x: Tensor, lengths: Tensor, settings: LinearFilter, first: int) -> Tensor:
    """The first term of ``y``, for as many frames as ``x`` has, from ``first`` on."""
    taps: Sequence[Weight] = settings.taps if settings.column_taps is None else settings.column_taps.unbind(1)
    source = _frames(x, lengths, first - settings.origin, x.shape[1] + len(taps) - 1)
    if not settings.zero_sum:
        return shifted_sum(source, taps)
    # Summation by parts: the difference x[k+1] - x[k] has the weight -(taps[0] + ... + taps[k]).
    weights = [-total for total in accumulate(settings.taps[:-1])]
    return shifted_sum(shifted_sum(source, (-1.0, 1.0)), weights)


def _with_feedback(x: Tensor, lengths: Tensor, settings: LinearFilter) -> Tensor:
    feedback = settings.feedback if settings.feedback_tensor is None else settings.feedback_tensor
    drive = _apply_taps(x, lengths, settings, settings.head)
    if settings.keep_edges:
        # The first frames get the drive that makes the recurrence return them unchanged.
        inverse = [-feedback] * settings.order + [1.0]
        head = shifted_sum(_frames(x, lengths, 0, settings.head), inverse, zeros_before=settings.order)
        drive = torch.cat([head, drive], 1)
    else:
        drive = pad_frames(drive, settings.head, 0)
    return all_pole(drive, [feedback] * settings.order, settings.radius).narrow(1, 0, x.shape[1])


def definition(x: Tensor, lengths: Tensor, settings: LinearFilter) -> Tensor:
    if 0 in x.shape:
        return x.clone()
    has_coefficients = settings.column_taps is not None or settings.feedback_tensor is not None
    if settings.keep_edges or has_coefficients:  # otherwise no padding can reach a result
        x = zero_padding(x, lengths)
    y = _with_feedback(x, lengths, settings) if settings.order else _apply_taps(x, lengths, settings, 0)
    time = torch.arange(x.shape[1], device=x.device)
    filtered = (time >= settings.head) & (time < lengths[:, None] - settings.tail)
    return torch.where(filtered[:, :, None], y, x if settings.keep_edges else 0)


LINEAR_FILTER = Operation(
    "linear_filter",
    LinearFilter,
    plain=definition,
    cpu=lambda: CPU.filters.KERNEL,
    triton=lambda: TRITON.filters.KERNEL,
)
