"""Mean and variance normalization with the statistics of a corpus or a speaker."""

from typing import Any, Self

from torch import Tensor

from .._core.batch import Batch, Lengths, as_frames, zero_padding
from .._core.layer import State
from .._core.precision import like
from .._core.statistics import Batches, Moments, corpus_moments
from .._formats.statistics import Statistics
from ._stored import StoredMoments, check_widths, scale_of
from .cmvn import _centred_columns


def _offset_and_scale(batch: Batch, mean: Tensor, var: Tensor | None, mean_dims: int | None) -> tuple[Tensor, Tensor]:
    check_widths(batch.data, mean=mean, var=var)
    return like(mean, batch.data) * _centred_columns(mean_dims, batch.data), scale_of(var, batch.data)


def global_cmvn(
    x: Tensor, lengths: Lengths = None, *, mean: Tensor, var: Tensor | None = None, mean_dims: int | None = None
) -> Tensor:
    """The function behind :class:`torchnorm.GlobalCMVN`. Without ``var`` nothing is scaled.

    Example:
        >>> torchnorm.functional.global_cmvn(torch.tensor([[5.0]]), mean=torch.ones(1), var=torch.tensor([4.0]))
        tensor([[2.]])
    """
    batch = as_frames(x, lengths)
    offset, scale = _offset_and_scale(batch, mean, var, mean_dims)
    gap = batch.data - offset
    return batch.restore((gap if lengths is None else zero_padding(gap, batch.lengths)) * scale)


class GlobalCMVN(StoredMoments):
    """``(x - mean) / sqrt(max(var, 1e-10))`` with statistics gathered beforehand, in float64.

    The buffers ``count``, ``mean`` and ``var`` hold them.

    Args:
        num_features: The number of columns.
        norm_vars: Also divide by the standard deviation.
        mean_dims: Remove the mean from this many leading columns only.

    Shape:
        ``(batch, time, num_features)`` or ``(time, num_features)``, in and out.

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
        if self.fitted and not (self.count > 0 and self.has_var):
            raise RuntimeError(
                "the loaded statistics lack a frame count or variances, so update cannot add to them: use fit"
            )
        so_far = Moments(float(self.count), self.mean.cpu(), self.var.cpu())
        total = so_far.merge(corpus_moments([(x, lengths)], self.num_features, sync))
        if total.total:
            self._adopt(total.mean, total.var, total.total)

    def fit(self, batches: Batches, sync: bool = True) -> Self:
        """Replace the statistics by those of an iterable of ``(x, lengths)``, over all ranks if ``sync``."""
        total = corpus_moments(batches, self.num_features, sync)
        if not total.total:
            raise ValueError("batches must hold at least one frame")
        self._adopt(total.mean, total.var, total.total)
        return self

    def _checked(self, x: Tensor) -> Tensor | None:
        self._require_fitted("call fit or update, use from_file")
        as_frames(x, None, self.num_features)
        return self.var if self.norm_vars else None

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return global_cmvn(x, lengths, mean=self.mean, var=self._checked(x), mean_dims=self.mean_dims)

    def inverse(self, y: Tensor, lengths: Lengths = None) -> Tensor:
        """Undo ``forward``."""
        var, batch = self._checked(y), as_frames(y, lengths)
        offset, scale = _offset_and_scale(batch, self.mean, var, self.mean_dims)
        return batch.restore(zero_padding(batch.masked() / scale + offset, batch.lengths))

    @property
    def lookahead(self) -> int:
        return 0

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        return self.forward(chunk), {}
