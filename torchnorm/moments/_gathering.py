"""The means and variances of batches. Each is reduced on its device, and only the rows' moments go to the host."""

import torch
from torch import Tensor

from .._core.batch import Lengths, frames_for_kernels
from .._core.precision import has_float64
from .._core.ranks import from_all_ranks
from .._core.statistics import NOT_FINITE, Batches, Moments, merged, unpack
from .._ops.plain.cmvn import ROW_MOMENTS, NoSettings


def _of_rows(x: Tensor, lengths: Lengths, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's count, means and variances, in float64 on the host."""
    batch = frames_for_kernels(x, lengths, width).checked()
    device = x.device if has_float64(x.device) else torch.device("cpu")
    moments = ROW_MOMENTS(batch.data.detach().to(device), batch.lengths.to(device), NoSettings(), torch.float64).cpu()
    if not moments.isfinite().all():
        raise ValueError(NOT_FINITE)
    return batch.lengths.cpu().double(), moments[:, 0], moments[:, 1]


def row_moments(x: Tensor, lengths: Lengths, width: int) -> list[Moments]:
    return [Moments(float(count), mean, var) for count, mean, var in zip(*_of_rows(x, lengths, width), strict=True)]


def _batch_moments(x: Tensor, lengths: Lengths, width: int) -> Moments:
    counts, means, variances = _of_rows(x, lengths, width)
    if not (total := float(counts.sum())):
        return Moments.none(width)
    shares = counts[:, None] / total
    origin = means[counts.argmax()]  # makes a constant column's mean exact
    mean = origin + (shares * (means - origin)).sum(0)
    return Moments(total, mean, (shares * (variances + (means - mean).square())).sum(0))


def corpus_moments(batches: Batches, width: int, sync: bool) -> Moments:
    total = Moments.none(width)
    for x, lengths, _ in unpack(batches):
        total = total.merge(_batch_moments(x, lengths, width))
    return merged(from_all_ranks(total, sync))
