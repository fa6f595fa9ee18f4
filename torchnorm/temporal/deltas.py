"""Regression coefficients over time, as in HTK and Kaldi."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.declaration import Declaration, multiplied_width
from .._core.layer import Layer
from .._core.pieces import Piece
from .._core.streaming import Call, on_all_frames, with_context
from .._ops.plain.deltas import DELTAS, DeltaWindows

_checked_edges = partial(checks.choice, allowed=("htk", "kaldi"))


def _checked_window(name: str, window: int | Sequence[int]) -> int | Sequence[int]:
    if isinstance(window, (list, tuple)):
        return type(window)([checks.integer(name, half, 1, 1000) for half in window])
    halves = [checks.integer(name, half, 1, 1000) for half in checks.listed(name, window)]
    return halves if len(halves) > 1 else halves[0]


def _windows(order: int, window: int | Sequence[int]) -> list[int]:
    order = checks.integer("order", order, 0)
    window = _checked_window("window", window)
    windows: list[Any] = list(window) if isinstance(window, (list, tuple)) else [window] * max(order, 1)
    if len(windows) != max(order, 1) and len(windows) != order:
        raise ValueError(f"window must be one value, or one for each of the {order} orders, got {window!r}")
    return [int(half) for half in windows[:order]]


def deltas(
    x: Tensor, lengths: Lengths = None, order: int = 2, window: int | Sequence[int] = 2, edges: str = "htk"
) -> Tensor:
    """Append the deltas of each column, and the deltas of those.

    The layer is :class:`torchnorm.Deltas`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        order: 1 appends the deltas, and 2 also the accelerations.
        window: The number of frames on each side: one value, or one for each order.
        edges: ``"htk"`` or ``"kaldi"``, which differ in the accelerations near the ends of a row.

    Returns:
        ``([batch,] time, (order + 1) * features)``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.deltas(torch.arange(4.0)[:, None], order=1, window=1)[:, 1]
        tensor([0.5000, 1.0000, 1.0000, 0.5000])
    """
    batch = frames_for_kernels(x, lengths)
    settings = DeltaWindows(tuple(_windows(order, window)), from_statics=_checked_edges("edges", edges) == "kaldi")
    return batch.restore(DELTAS(batch.data, batch.lengths, settings))


class Deltas(Layer):
    """Append ``sum_k k (x[t+k] - x[t-k]) / (2 sum_k k^2)``, then the same of that, and so on. Edge frames are repeated.

    Args:
        order: 1 appends deltas, 2 also accelerations.
        window: The highest k: one value, or one for each order.
        edges: ``"htk"`` repeats the edge frames of each order for the next one. ``"kaldi"`` repeats only those of the
            input. The deltas are the same, and the accelerations differ in ``window`` frames at each end.

    Shape:
        ``(batch, time, features)`` or ``(time, features)`` in, and ``order + 1`` times as many columns out.

    Source:
        The regression coefficients of HTK 3.4.1, and Kaldi's ``add-deltas``.

    Example:
        >>> torchnorm.Deltas()(torch.randn(50, 13)).shape
        torch.Size([50, 39])
    """

    _shown = ("order", "window", "edges")
    _checks: ClassVar[Checks] = {"order": checks.integer, "window": _checked_window, "edges": _checked_edges}

    def __init__(self, order: int = 2, window: int | Sequence[int] = 2, edges: str = "htk") -> None:
        super().__init__()
        _windows(order, window)
        self.order = order
        self.window = window
        self.edges = edges

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return deltas(x, lengths, self.order, self.window, self.edges)

    def _declaration(self) -> Declaration:
        return Declaration(width=multiplied_width(self.order + 1), delay=sum(_windows(self.order, self.window)))

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        delay = sum(_windows(self.order, self.window))
        return with_context(on_all_frames(self.forward), chunk, call, keep=2 * delay, delay=delay)
