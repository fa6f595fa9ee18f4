"""ARMA smoothing, the last step of MVA."""

from functools import partial
from typing import ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_frames, given_frames
from .._core.declaration import Declaration
from .._core.layer import Layer, State
from .._core.streaming import extend, last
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
    batch = given_frames(x, lengths)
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
        order: m, up to 32.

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

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        # The state is the last m outputs, then the m inputs that wait. Both are edges, which forward leaves alone.
        batch = as_frames(chunk)
        frames = extend(state, "frames", batch.data)
        span = 2 * self.order + 1
        if not final and batch.data.shape[1] == 1 and frames.shape[1] == span:
            # Live input: one step costs less than a kernel's call.
            y = (frames / span).sum(1, keepdim=True)
            return batch.restore(y), {"frames": frames.slice_scatter(y, 1, self.order, self.order + 1)[:, 1:]}
        y = self.forward(frames)
        start = max(y.shape[1] - batch.data.shape[1] - self.order, 0)
        stop = y.shape[1] if final else max(y.shape[1] - self.order, 0)
        return batch.restore(y[:, start:stop]), {} if final else {"frames": last(y, 2 * self.order)}
