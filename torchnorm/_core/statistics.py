"""float64 statistics that merge exactly, over batches and over ranks."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .batch import Lengths, as_frames

Batches = Iterable[Tensor | Sequence[Any]]
_T = TypeVar("_T")


class Moments(NamedTuple):
    """A count, a mean, and a variance or (with one more axis) a covariance, on the host."""

    total: float
    mean: Tensor
    var: Tensor

    @classmethod
    def none(cls, width: int) -> "Moments":
        return cls(0.0, torch.zeros(width, dtype=torch.float64), torch.zeros(width, dtype=torch.float64))

    @classmethod
    def of(cls, samples: Tensor, covariance: bool = False) -> "Moments":
        """The moments of ``samples`` along axis 0; with ``covariance``, between the entries of the last axis."""
        count = max(len(samples), 1)
        origin = samples[:1].sum(0)  # makes a constant column's mean exact
        mean = origin + (samples - origin).sum(0) / count
        centred = samples - mean
        scatter = torch.einsum("n...i,n...j->...ij", centred, centred) if covariance else centred.square().sum(0)
        return cls(float(len(samples)), mean, scatter / count)

    def merge(self, other: "Moments") -> "Moments":
        if not self.total or not other.total:
            return other if other.total else self
        total = self.total + other.total
        share, gap = other.total / total, other.mean - self.mean
        spread = gap.square() if self.var.ndim == gap.ndim else gap[..., :, None] * gap[..., None, :]
        var = (1 - share) * self.var + share * other.var + share * (1 - share) * spread
        return Moments(total, self.mean + share * gap, var)


def merged(parts: Iterable[Moments]) -> Moments:
    return reduce(Moments.merge, parts)


def from_all_ranks(value: _T, sync: bool = True) -> list[_T]:
    """Every rank's value in rank order, so that all ranks merge them to the same bits."""
    if not (sync and dist.is_available() and dist.is_initialized()):
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def host_rows(x: Tensor, lengths: Lengths, width: int | None = None) -> list[Tensor]:
    """Each row's valid frames in float64 on the host, without a graph."""
    batch = as_frames(x, lengths, width)
    data = batch.data.detach().cpu().double()
    rows = [row[:count] for row, count in zip(data, batch.lengths.tolist(), strict=True)]
    if not all(row.isfinite().all() for row in rows):
        raise ValueError("x holds NaN or infinity within its lengths, which would spoil the statistics")
    return rows


def unpack(batches: Batches) -> Iterator[tuple[Tensor, Lengths, Any]]:
    """Each batch as ``(x, lengths, labels)``; a bare tensor is a batch without padding."""
    if isinstance(batches, Tensor):
        raise TypeError("batches must be an iterable of (x, lengths), not a tensor: pass [(x, lengths)]")
    for batch in batches:
        parts: list[Any] = [batch, None, None] if isinstance(batch, Tensor) else [*batch, None, None]
        yield parts[0], parts[1], parts[2]


def corpus_moments(batches: Batches, width: int, sync: bool) -> Moments:
    total = Moments.none(width)
    for x, lengths, _ in unpack(batches):
        if rows := host_rows(x, lengths, width):
            total = total.merge(Moments.of(torch.cat(rows)))
    return merged(from_all_ranks(total, sync))


def unit_and_signed(vectors: Tensor) -> Tensor:
    """Unit norm along the last axis, with the entry of largest magnitude positive (the first, among near ties)."""
    size = vectors.abs()
    largest = (size >= size.amax(-1, keepdim=True) * (1 - 1e-9)).int().argmax(-1, keepdim=True)
    return vectors * vectors.gather(-1, largest).sign() / vectors.norm(dim=-1, keepdim=True)


def top_eigenvector(matrices: Tensor) -> Tensor:
    return unit_and_signed(torch.linalg.eigh(matrices).eigenvectors[..., -1])
