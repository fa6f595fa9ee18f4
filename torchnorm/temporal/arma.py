"""ARMA smoothing, the last step of MVA."""

from functools import partial
from typing import ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.declaration import Declaration
from .._core.layer import Layer
from .._core.pieces import Piece, at_least, choose
from .._core.streaming import Call
from .._ops.plain.filters import HIGHEST_ORDER, LINEAR_FILTER, LinearFilter


def arma(x: Tensor, lengths: Lengths = None, order: int = 2) -> Tensor:
    """Smooth each column along time with an autoregressive moving-average filter.

    The layer is :class:`torchnorm.ARMA`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        order: The number of frames on each side, up to 32.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.arma(torch.tensor([[0.0], [9.0], [0.0], [0.0]]), order=1).flatten()
        tensor([0., 3., 1., 0.])
    """
    batch = frames_for_kernels(x, lengths)
    order = checks.integer("order", order, 0, HIGHEST_ORDER)
    weight = 1 / (2 * order + 1)
    smoothing = LinearFilter(
        taps=(weight,) * (order + 1),
        order=order,
        feedback=weight,
        radius=0.5 ** (1 / max(order, 1)),  # the feedback sums to less than a half
        head=order,
        tail=order,
        keep_edges=True,
    )
    return batch.restore(LINEAR_FILTER(batch.data, batch.lengths, smoothing))


class ARMA(Layer):
    """``y[t] = (y[t-m] + ... + y[t-1] + x[t] + ... + x[t+m]) / (2m + 1)``. After CMVN, this is MVA.

    The first and last m frames of a row pass unchanged.

    Args:
        order: The number m of frames on each side, up to 32.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Chen and Bilmes, "MVA processing of speech features", IEEE Transactions on Audio, Speech, and Language
        Processing 15(1), 2007.

    Example:
        >>> torchnorm.ARMA(order=2).lookahead
        2
    """

    _shown = ("order",)
    _checks: ClassVar[Checks] = {"order": partial(checks.integer, maximum=HIGHEST_ORDER)}

    def __init__(self, order: int = 2) -> None:
        super().__init__()
        self.order = order

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return arma(x, lengths, self.order)

    def _declaration(self) -> Declaration:
        return Declaration(gives=None, delay=self.order)  # smoothed spectra are still spectra

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        # The state is the last m outputs, then the m inputs that wait. Both are edges, which forward leaves alone.
        span = 2 * self.order
        earlier = call.kept("frames", chunk.data, span)
        frames = earlier.then(chunk)
        y = frames.with_data(self.forward(frames.data, frames.lengths))
        call.keep("frames", y, at_least(y.counts - span, 0), span)
        stop = choose(call.final, y.counts, at_least(y.counts - self.order, 0))
        return y.cut(at_least(earlier.counts - self.order, 0), stop, chunk.size + self.order)
