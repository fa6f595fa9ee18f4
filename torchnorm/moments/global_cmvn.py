"""Mean and variance normalization with the statistics of a corpus or a speaker."""

from typing import Any, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Lengths, as_frames, frames_for_kernels, zero_padding
from .._core.fitted import is_set
from .._core.pieces import Piece
from .._core.precision import cast_like
from .._core.statistics import Batches, Moments
from .._core.streaming import Call
from .._formats.statistics import Statistics
from .._ops.backend import buffer_for
from .._ops.plain.global_cmvn import GLOBAL_CMVN, GivenMoments, offset_of, scale_of
from ._gathering import corpus_moments
from ._scripted import scripted_global_cmvn
from ._stored import StoredMoments, given_moment


def _settings(x: Tensor, mean: Tensor, var: Tensor | None, mean_dims: int | None) -> GivenMoments:
    return GivenMoments(
        mean=cast_like(mean, x),
        var=None if var is None else cast_like(var, x),
        mean_dims=checks.leading_columns(mean_dims, x.shape[-1]),
    )


def global_cmvn(
    x: Tensor, lengths: Lengths = None, *, mean: Tensor, var: Tensor | None = None, mean_dims: int | None = None
) -> Tensor:
    """Normalize with a given mean and variance, such as those of a corpus or a speaker.

    The layer is :class:`torchnorm.GlobalCMVN`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        mean: The mean of each column, ``(features,)``. For each row's own speaker it is ``(batch, features)``.
        var: The variance of each column, in either of these shapes. With None, nothing is scaled.
        mean_dims: The mean is subtracted from only this many leading columns. None means all columns.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.global_cmvn(torch.tensor([[5.0]]), mean=torch.ones(1), var=torch.tensor([4.0]))
        tensor([[2.]])
    """
    batch = frames_for_kernels(x, lengths, is_causal=True)
    rows = batch.data.shape[0]
    mean = given_moment("mean", mean, x, rows=rows)
    var = None if var is None else given_moment("var", var, x, 0, rows)
    if mean.ndim == 1 and (var is None or var.ndim == 1):
        return batch.restore(GLOBAL_CMVN(batch.data, batch.lengths, _settings(x, mean, var, mean_dims)))
    by_row = _settings(x, mean.unsqueeze(-2), None if var is None else var.unsqueeze(-2), mean_dims)
    return batch.restore(GLOBAL_CMVN.by_definition(batch.data, batch.lengths, by_row, x.dtype))


class GlobalCMVN(StoredMoments):
    """``(x - mean) / sqrt(max(var, 1e-10))`` with statistics gathered beforehand, in float64.

    The buffers ``count``, ``mean`` and ``var`` hold them. This is the one layer that ``torch.jit.script`` takes.

    :meth:`update` cannot add to statistics from a file that has no frame count, as those of HTK and FunASR do not.

    Args:
        num_features: The number of columns.
        norm_vars: Also divide by the standard deviation.
        mean_dims: Remove the mean from this many leading columns only.

    Shape:
        ``(batch, time, num_features)`` or ``(time, num_features)``, in and out.

    Source:
        Kaldi's ``compute-cmvn-stats`` and ``apply-cmvn``.

    Example:
        >>> norm = torchnorm.GlobalCMVN(1).fit([torch.full((3, 1), 4.0), torch.full((3, 1), -4.0)])
        >>> norm(torch.tensor([[8.0]]))
        tensor([[2.]])
    """

    def __init__(self, num_features: int, norm_vars: bool = True, mean_dims: int | None = None) -> None:
        super().__init__(num_features, norm_vars, mean_dims)

    @staticmethod
    def _file_defaults(statistics: Statistics) -> dict[str, Any]:
        return {"norm_vars": statistics.var is not None}

    def update(self, x: Tensor, lengths: Lengths = None, sync: bool = True) -> None:
        """Add a batch to the statistics.

        Under ``torch.distributed`` every rank must call it, if need be with no frames, unless ``sync`` is False.
        """
        if self.fitted:
            self._require_fitted("call fit")
        if self.fitted and not (self.count > 0 and is_set(self.has_var)):
            raise RuntimeError(
                "the loaded statistics lack a frame count or variances, so update cannot add to them: use fit"
            )
        so_far = Moments(float(self.count), self.mean.cpu(), self.var.cpu())
        total = so_far.merge(corpus_moments([(x, lengths)], self.num_features, sync))
        if total.total:
            self._keep_local(sync)
            self._adopt(total.mean, total.var, total.total)

    def fit(self, batches: Batches, sync: bool = True) -> Self:
        """Replace the statistics by those of an iterable of ``(x, lengths)``, over all ranks if ``sync``."""
        return self._fit(batches, sync)

    def _fitted_variance(self) -> Tensor | None:
        self._require_fitted("call fit or update, use from_file")
        return self.var if self.norm_vars else None

    def forward(self, x: Tensor, lengths: Tensor | list[int] | None = None) -> Tensor:
        if torch.jit.is_scripting():  # TorchScript compiles only this branch
            if not self._known_fitted and not bool(self.fitted == 1):
                raise RuntimeError("GlobalCMVN is not fitted: call fit or update before torch.jit.script")
            return scripted_global_cmvn(x, lengths, self.mean, self.var if self.norm_vars else None, self.mean_dims)
        else:
            var = self._fitted_variance()
            batch = frames_for_kernels(x, lengths, self.num_features, is_causal=True)
            mean_dims = checks.leading_columns(self.mean_dims, self.num_features)
            settings = GivenMoments(buffer_for(self.mean, x), None if var is None else buffer_for(var, x), mean_dims)
            return batch.restore(GLOBAL_CMVN(batch.data, batch.lengths, settings))

    def inverse(self, y: Tensor, lengths: Lengths = None) -> Tensor:
        """Undo ``forward``."""
        var = self._fitted_variance()
        batch = as_frames(y, lengths, self.num_features)
        settings = _settings(y, self.mean, var, self.mean_dims)
        x = batch.masked() / scale_of(settings.var, batch.data) + offset_of(settings)
        return batch.restore(zero_padding(x, batch.lengths))

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        return chunk.with_data(self.forward(chunk.data, chunk.lengths))
