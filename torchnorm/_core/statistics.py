"""float64 statistics that merge exactly, over batches and over ranks."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batch import Batch, Lengths, frames_for_kernels
from .precision import has_float64

Batches = Iterable[Tensor | Sequence[Any]]
_NEAR_TIE = 1e-9  # rounding must not decide the sign of a symmetric filter
NOT_FINITE = "x holds NaN or infinity within its lengths, which would spoil the statistics"


class Moments(NamedTuple):
    """A count, a mean, and a variance or (with one more axis) a covariance, on the host."""

    total: float
    mean: Tensor
    var: Tensor

    @classmethod
    def none(cls, width: int) -> "Moments":
        zeros = torch.zeros(width, dtype=torch.float64, device="cpu")
        return cls(0.0, zeros, zeros)

    @classmethod
    def of(cls, samples: Tensor, covariance: bool = False) -> "Moments":
        """The moments of ``samples`` along axis 0; with ``covariance``, between the entries of the last axis.

        They are reduced on the device of ``samples``.
        """
        count = max(len(samples), 1)
        origin = samples[:1].sum(0)  # makes a constant column's mean exact
        mean = origin + (samples - origin).sum(0) / count
        centred = samples - mean
        scatter = torch.einsum("n...i,n...j->...ij", centred, centred) if covariance else centred.square().sum(0)
        return cls(float(len(samples)), mean.cpu(), (scatter / count).cpu())

    def merge(self, other: "Moments") -> "Moments":
        if not self.total or not other.total:
            return other if other.total else self
        total = self.total + other.total
        share = other.total / total
        gap = other.mean - self.mean
        spread = gap.square() if self.var.ndim == gap.ndim else gap[..., :, None] * gap[..., None, :]
        var = (1 - share) * self.var + share * other.var + share * (1 - share) * spread
        return Moments(total, self.mean + share * gap, var)


def merged(parts: Iterable[Moments]) -> Moments:
    return reduce(Moments.merge, parts)


def _in_float64(x: Tensor, lengths: Lengths, width: int | None) -> Batch:
    """The batch in float64, with zeros for padding and without a graph. It leaves only a device that has no float64."""
    batch = frames_for_kernels(x, lengths, width).checked()
    data = batch.masked().detach()
    if not data.isfinite().all():
        raise ValueError(NOT_FINITE)
    device = data.device if has_float64(data.device) else torch.device("cpu")
    return batch._replace(data=data.to(device).double(), lengths=batch.lengths.to(device))


def valid_rows(x: Tensor, lengths: Lengths, width: int | None = None) -> list[Tensor]:
    """Each row's valid frames in float64, on the device and without a graph."""
    batch = _in_float64(x, lengths, width)
    return [row[:count] for row, count in zip(batch.data, batch.lengths.cpu().tolist(), strict=True)]


def unpack(batches: Batches) -> Iterator[tuple[Tensor, Lengths, Any]]:
    """Each batch as ``(x, lengths, labels)``; a bare tensor is a batch without padding."""
    if isinstance(batches, Tensor):
        raise TypeError("batches must be an iterable of (x, lengths), not a tensor: pass [(x, lengths)]")
    for batch in batches:
        parts: list[Any] = [batch, None, None] if isinstance(batch, Tensor) else [*batch, None, None]
        yield parts[0], parts[1], parts[2]


def unit_and_signed(vectors: Tensor) -> Tensor:
    """Unit norm along the last axis, with the entry of largest magnitude positive (the first, among near ties)."""
    size = vectors.abs()
    largest = (size >= size.amax(-1, keepdim=True) * (1 - _NEAR_TIE)).int().argmax(-1, keepdim=True)
    return vectors * vectors.gather(-1, largest).sign() / vectors.norm(dim=-1, keepdim=True)


def top_eigenvector(matrices: Tensor) -> Tensor:
    return unit_and_signed(torch.linalg.eigh(matrices).eigenvectors[..., -1])
