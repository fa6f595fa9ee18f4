"""Signal bias removal."""

from typing import ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Batch, Lengths, as_frames, zero_padding
from .._core.layer import Layer
from .._core.precision import cast_like, matmul
from .._ops.plain.cmvn import centred_columns
from ._mixture_checks import checked_gmm, require_single
from .gmm import DiagonalGMM

_LEAST_WEIGHT = 1e-15  # a row without frames has none


def _bias(batch: Batch, gmm: DiagonalGMM, iterations: int, mean_dims: int | None) -> Tensor:
    require_single(gmm)
    x = batch.masked()
    columns = centred_columns(checks.leading_columns(mean_dims, x.shape[2]), x)
    means = cast_like(gmm.means, x)
    precisions = cast_like(gmm.variances, x).reciprocal()
    # Starting from the difference of the means keeps EM out of local optima when the offset is large.
    bias = zero_padding(x - (cast_like(gmm.weights, x)[:, None] * means).sum(0), batch.lengths).sum(1, keepdim=True)
    bias = columns * bias / batch.lengths.clamp_min(1)[:, None, None]
    for _ in range(checks.integer("iterations", iterations)):
        shares = zero_padding(gmm._scores(x - bias)[..., 0].softmax(2), batch.lengths)
        weight = matmul(shares, precisions)
        pull = (weight * x - matmul(shares, means * precisions)).sum(1, keepdim=True)
        bias = columns * pull / weight.sum(1, keepdim=True).clamp_min(_LEAST_WEIGHT)
    return bias


def remove_signal_bias(
    x: Tensor, lengths: Lengths = None, *, gmm: DiagonalGMM, iterations: int = 5, mean_dims: int | None = None
) -> Tensor:
    """Subtract from each row the offset that makes it likeliest under a model of clean speech.

    The layer is :class:`torchnorm.adaptation.SignalBiasRemoval`.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        gmm: A single mixture, fitted to clean speech.
        iterations: The number of steps of EM.
        mean_dims: Only this many leading columns have an offset. None means all columns.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> gmm = torchnorm.adaptation.DiagonalGMM.from_parameters(torch.ones(1), torch.ones(1, 1), torch.ones(1, 1))
        >>> torchnorm.functional.remove_signal_bias(torch.tensor([[4.0], [6.0]]), gmm=gmm).flatten()
        tensor([0., 2.])
    """
    batch = as_frames(x, lengths, checked_gmm("gmm", gmm).num_features)
    return batch.restore(zero_padding(batch.data - _bias(batch, gmm, iterations, mean_dims), batch.lengths))


class SignalBiasRemoval(Layer):
    """Subtract from each row the constant offset that makes it likeliest under a mixture of clean speech, found by EM.

    Args:
        gmm: A single mixture.
        iterations: Steps of EM.
        mean_dims: Only this many leading columns, the static ones, have an offset.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Rahim and Juang, IEEE Transactions on Speech and Audio Processing 4(1), 1996.

    Example:
        >>> clean = torch.randn(2000, 2)
        >>> layer = torchnorm.adaptation.SignalBiasRemoval(torchnorm.adaptation.DiagonalGMM(2, 2).fit([clean]))
        >>> layer.bias(clean + 3).round()
        tensor([3., 3.])
    """

    _streaming_hint = "use MAPCMN"
    _shown = ("iterations", "mean_dims")
    _checks: ClassVar[Checks] = {
        "gmm": checked_gmm,
        "iterations": checks.integer,
        "mean_dims": checks.optional_integer,
    }

    def __init__(self, gmm: DiagonalGMM, iterations: int = 5, mean_dims: int | None = None) -> None:
        super().__init__()
        self.gmm = gmm
        self.iterations = iterations
        self.mean_dims = checks.optional_integer("mean_dims", mean_dims, 0, gmm.num_features)

    def bias(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        """Each row's offset, ``(batch, features)``."""
        batch = as_frames(x, lengths, self.gmm.num_features)
        return batch.restore(_bias(batch, self.gmm, self.iterations, self.mean_dims)[:, 0])

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return remove_signal_bias(x, lengths, gmm=self.gmm, iterations=self.iterations, mean_dims=self.mean_dims)
