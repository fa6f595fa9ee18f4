"""Mean and variance normalization over the whole utterance."""

import torch
from torch import Tensor

from .. import _kernels
from .._core import checks
from .._core.batch import Lengths, as_frames, valid_mask
from .._core.layer import Layer
from .._core.precision import EPS


def _centred_columns(mean_dims: int | None, x: Tensor) -> Tensor:
    """1 for each column that loses its mean, 0 for the others."""
    width = x.shape[-1]
    count = width if mean_dims is None else checks.integer("mean_dims", mean_dims, 0, width)
    return (torch.arange(width, device=x.device) < count).to(x.dtype)


def _overflow_guard(x: Tensor) -> Tensor:
    """A divisor for each column that keeps sums of squares within float32; 1 for all ordinary features."""
    return (x.detach().abs().amax(1, keepdim=True) * 1e-15).clamp_min(1)


def _deviation(var: Tensor, guard: Tensor, eps: float) -> Tensor:
    """The floored standard deviation, given the variance of ``x / guard``."""
    return (var.clamp_min(min(eps, 1e-24)).sqrt() * guard).clamp_min(eps**0.5)


def _plain(x: Tensor, lengths: Tensor, centred: Tensor, norm_vars: bool, eps: float) -> Tensor:
    mask = valid_mask(x, lengths)
    count = lengths.clamp_min(1)[:, None, None]
    x = torch.where(mask, x, 0)
    gap = torch.where(mask, x - x[:, :1].detach(), 0)  # exactly 0 in a constant column
    gap = torch.where(mask, gap - gap.sum(1, keepdim=True) / count, 0)
    y = torch.where(centred > 0, gap, x)
    if not norm_vars:
        return y
    guard = _overflow_guard(gap)
    return torch.where(mask, y / _deviation((gap / guard).square().sum(1, keepdim=True) / count, guard, eps), 0)


def cmvn(
    x: Tensor, lengths: Lengths = None, norm_vars: bool = True, mean_dims: int | None = None, eps: float = EPS
) -> Tensor:
    """The function behind :class:`torchnorm.CMVN`.

    Example:
        >>> torchnorm.functional.cmvn(torch.tensor([[[1.0], [3.0], [0.0]]]), [2]).flatten()
        tensor([-1.,  1.,  0.])
    """
    batch, eps = as_frames(x, lengths), checks.number("eps", eps, 1e-30)
    centred = _centred_columns(mean_dims, batch.data)[None]
    if batch.empty:
        return x.clone()

    def twin(x: Tensor, centred: Tensor) -> Tensor:
        return _plain(x, batch.lengths, centred, norm_vars, eps)

    if not _kernels.usable(batch.data):
        return batch.restore(twin(batch.data, centred))
    options = (bool(norm_vars), eps)
    return batch.restore(_kernels.run("moments.whole", twin, batch.data, batch.lengths, (centred,), options))


class CMVN(Layer):
    """``(x - E[x]) / sqrt(max(var, eps))`` for each column, over the valid frames of each row.

    Args:
        norm_vars: Also divide by the standard deviation.
        mean_dims: Remove the mean from this many leading columns only. All columns are still scaled.
        eps: The floor under the variance.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Example:
        >>> torchnorm.CMVN()(torch.tensor([[0.0, 0.0], [8.0, 200.0]]))
        tensor([[-1., -1.],
                [ 1.,  1.]])
    """

    _instead = "use SlidingCMVN, MAPCMN or GlobalCMVN"
    _shown = ("norm_vars", "mean_dims")

    def __init__(self, norm_vars: bool = True, mean_dims: int | None = None, eps: float = EPS) -> None:
        super().__init__()
        self.norm_vars = checks.flag("norm_vars", norm_vars)
        self.mean_dims = checks.optional_integer("mean_dims", mean_dims)
        self.eps = checks.number("eps", eps, 1e-30)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return cmvn(x, lengths, self.norm_vars, self.mean_dims, self.eps)
