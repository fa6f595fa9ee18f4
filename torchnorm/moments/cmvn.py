"""Mean and variance normalization over the whole utterance."""

from typing import ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.layer import Layer
from .._core.precision import EPS
from .._ops.plain.cmvn import ROW_CMVN, Cmvn


def cmvn(
    x: Tensor,
    lengths: Lengths = None,
    norm_vars: bool = True,
    mean_dims: int | None = None,
    eps: float = EPS,
    correction: int = 0,
) -> Tensor:
    """Normalize the mean and the variance of each column, over each utterance.

    The layer is :class:`torchnorm.CMVN`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        norm_vars: Whether to divide by the standard deviation too.
        mean_dims: The mean is subtracted from only this many leading columns. None means all columns.
        eps: The floor under the variance.
        correction: The variance divides by the number of frames less this.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.cmvn(torch.tensor([[[1.0], [3.0], [0.0]]]), [2]).flatten()
        tensor([-1.,  1.,  0.])
    """
    batch = frames_for_kernels(x, lengths)
    settings = Cmvn(
        mean_dims=checks.leading_columns(mean_dims, x.shape[-1]),
        norm_vars=checks.flag("norm_vars", norm_vars),
        eps=checks.epsilon("eps", eps),
        correction=checks.integer("correction", correction),
    )
    if batch.empty:
        return x.clone()
    return batch.restore(ROW_CMVN(batch.data, batch.lengths, settings))


class CMVN(Layer):
    """``(x - E[x]) / sqrt(max(var, eps))`` for each column, over the valid frames of each row.

    This is cepstral mean and variance normalization. ``E[x]`` is the mean, and the variance divides by the number of
    frames. The slope at a constant column is ``eps ** -0.5``; in float16 it is held at the largest finite value.

    Args:
        norm_vars: Also divide by the standard deviation.
        mean_dims: Remove the mean from this many leading columns only. All columns are still scaled.
        eps: The floor under the variance.
        correction: The variance divides by the number of frames less this; 1 is Bessel's correction.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Viikki and Laurila, Speech Communication 25, 1998, with the whole utterance as the segment.

    Example:
        >>> torchnorm.CMVN()(torch.tensor([[0.0, 0.0], [8.0, 200.0]]))
        tensor([[-1., -1.],
                [ 1.,  1.]])
    """

    _streaming_hint = "use SlidingCMVN, MAPCMN or GlobalCMVN"
    _shown = ("norm_vars", "mean_dims")
    _checks: ClassVar[Checks] = {
        "norm_vars": checks.flag,
        "mean_dims": checks.optional_integer,
        "eps": checks.epsilon,
        "correction": checks.integer,
    }

    def __init__(
        self, norm_vars: bool = True, mean_dims: int | None = None, eps: float = EPS, correction: int = 0
    ) -> None:
        super().__init__()
        self.norm_vars = norm_vars
        self.mean_dims = mean_dims
        self.eps = eps
        self.correction = correction

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return cmvn(x, lengths, self.norm_vars, self.mean_dims, self.eps, self.correction)
