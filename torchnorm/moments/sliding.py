"""Mean and variance normalization over a sliding window, as in Kaldi and torchaudio."""

from functools import partial
from typing import ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.declaration import Declaration
from .._core.layer import Layer
from .._core.pieces import Piece
from .._core.streaming import Call, on_all_frames, with_context
from .._ops.plain.sliding import SLIDING_CMVN, SlidingWindow


def _window(window: int, min_window: int, center: bool, norm_vars: bool) -> SlidingWindow:
    window = checks.integer("window", window, 1)
    min_window = checks.integer("min_window", min_window, 0)
    norm_vars = checks.flag("norm_vars", norm_vars)
    if checks.flag("center", center):
        return SlidingWindow(before=window // 2, after=(window - 1) // 2, least=window, norm_vars=norm_vars)
    return SlidingWindow(before=window, after=0, least=max(min_window, 1), norm_vars=norm_vars)


def sliding_cmvn(
    x: Tensor,
    lengths: Lengths = None,
    window: int = 600,
    min_window: int = 100,
    center: bool = False,
    norm_vars: bool = True,
) -> Tensor:
    """Normalize the mean and the variance of each frame with the statistics of a window around it.

    The layer is :class:`torchnorm.SlidingCMVN`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        window: The length of the window, in frames.
        min_window: In a causal window, the first frames look ahead until they have this many.
        center: Whether the window is centred on the frame. Otherwise it ends there.
        norm_vars: Whether to divide by the standard deviation too.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> ramp = torch.arange(4.0)[:, None]
        >>> torchnorm.functional.sliding_cmvn(ramp, window=1, min_window=1, norm_vars=False).flatten()
        tensor([0.0000, 0.5000, 0.5000, 0.5000])
    """
    batch = frames_for_kernels(x, lengths)
    settings = _window(window, min_window, center, norm_vars)
    if batch.empty:
        return x.clone()
    return batch.restore(SLIDING_CMVN(batch.data, batch.lengths, settings))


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

    Source:
        Viikki and Laurila, Speech Communication 25, 1998. The windows are those of Kaldi and of torchaudio.

    Example:
        >>> y, state = torchnorm.SlidingCMVN(min_window=20).stream(torch.randn(30, 13))
        >>> y.shape
        torch.Size([30, 13])
    """

    _shown = ("window", "min_window", "center", "norm_vars")
    _checks: ClassVar[Checks] = {
        "window": partial(checks.integer, minimum=1),
        "min_window": checks.integer,
        "center": checks.flag,
        "norm_vars": checks.flag,
    }

    def __init__(self, window: int = 600, min_window: int = 100, center: bool = False, norm_vars: bool = True) -> None:
        super().__init__()
        self.window = window
        self.min_window = min_window
        self.center = center
        self.norm_vars = norm_vars

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return sliding_cmvn(x, lengths, self.window, self.min_window, self.center, self.norm_vars)

    def _declaration(self) -> Declaration:
        """The delay is the first frame's. Later ones wait for half a centred window, or not at all."""
        return Declaration(delay=_window(self.window, self.min_window, self.center, self.norm_vars).least - 1)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        shape = _window(self.window, self.min_window, self.center, self.norm_vars)
        keep = max(self.window, shape.least)
        return with_context(on_all_frames(self.forward), chunk, call, keep, delay=shape.after, warmup=shape.least)
