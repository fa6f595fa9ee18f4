"""Designing FIR filters from data: PCA, LDA and minimum classification error. Taps are ``(columns, length)``."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._core.precision import TINY
from .._core.ranks import from_all_ranks
from .._core.statistics import Batches, Moments, merged, top_eigenvector, unit_and_signed, unpack, valid_rows

_RUNS_AT_ONCE = 4096
_SINGULAR = 1e-10  # a covariance whose least eigenvalue is under this share of their mean
_LEAST_SHRINKAGE = 1e-6  # for such a covariance
_MCE_LEARNING_RATE = 0.03
_MCE_EPSILON = 1e-12  # the errors and their slopes can be far under Adam's usual epsilon


def _runs(batches: Batches, width: int, length: int, labelled: bool) -> Iterator[tuple[Tensor, Tensor]]:
    """All runs of ``length`` frames, ``(runs, columns, length)``, and their centre frames' labels."""
    for x, lengths, labels in unpack(batches):
        rows = valid_rows(x, lengths, width)
        if not labelled:
            labels = torch.zeros(x.shape[:-1], dtype=torch.int64, device=x.device)
        elif labels is None:
            raise ValueError("batches must hold (x, lengths, frame_labels)")
        labels = torch.as_tensor(labels, device=labels.device if isinstance(labels, Tensor) else "cpu")
        if labels.shape != x.shape[:-1] or labels.is_floating_point():
            raise ValueError(
                f"frame_labels must be integers of shape {tuple(x.shape[:-1])}, "
                f"got {labels.dtype} {tuple(labels.shape)}"
            )
        labels = labels.to(rows[0].device) if rows else labels
        pending: list[tuple[Tensor, Tensor]] = []
        for number, (row, names) in enumerate(zip(rows, torch.atleast_2d(labels), strict=True), 1):
            if len(row) >= length:
                runs = row.unfold(0, length, 1)
                centres = names[length // 2 : len(row) - length // 2]
                for part in zip(runs.split(_RUNS_AT_ONCE), centres.split(_RUNS_AT_ONCE), strict=True):
                    pending.append(part)
                    if sum(len(names) for _, names in pending) >= _RUNS_AT_ONCE:
                        yield _joined(pending)
            if pending and number == len(rows):
                yield _joined(pending)


def _joined(pending: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    runs, labels = zip(*pending, strict=True)
    pending.clear()
    return torch.cat(runs), torch.cat(labels)


def class_moments(batches: Batches, width: int, length: int, labelled: bool, sync: bool) -> list[Moments]:
    """The mean and covariance of each class's runs. Negative labels are left out."""
    own: dict[int, Moments] = {}
    for runs, labels in _runs(batches, width, length, labelled):
        for label in labels[labels >= 0].unique().cpu().tolist():
            part = Moments.of(runs[labels == label], covariance=True)
            own[label] = own[label].merge(part) if label in own else part
    ranks = from_all_ranks(own, sync)
    names = sorted({label for rank in ranks for label in rank})
    if not names:
        raise ValueError(f"batches must hold a row of at least length={length} frames")
    if labelled and len(names) < 2:
        raise ValueError("frame_labels must name at least two classes")
    return [merged(rank[label] for rank in ranks if label in rank) for label in names]


def pca_taps(classes: list[Moments]) -> Tensor:
    return top_eigenvector(merged(classes).var)


def _whitened_lda(classes: list[Moments], shrinkage: float) -> tuple[Tensor, Tensor]:
    """A matrix that whitens the within-class covariance, and the LDA direction in the whitened space."""
    total = merged(classes)
    within = torch.stack([c.total * c.var for c in classes]).sum(0) / total.total
    values, vectors = torch.linalg.eigh(within)
    level = values.mean(-1, keepdim=True).clamp_min(TINY)
    is_singular = values[:, :1] < _SINGULAR * level
    amount = torch.where(is_singular, max(shrinkage, _LEAST_SHRINKAGE), torch.full_like(level, shrinkage))
    whiten = vectors * ((1 - amount) * values.clamp_min(0) + amount * level).rsqrt()[:, None]
    return whiten, top_eigenvector(whiten.mT @ (total.var - within) @ whiten)


def lda_taps(classes: list[Moments], shrinkage: float) -> Tensor:
    whiten, direction = _whitened_lda(classes, shrinkage)
    return unit_and_signed((whiten @ direction[:, :, None])[:, :, 0])


def mce_taps(classes: list[Moments], shrinkage: float, steps: int) -> Tensor:
    """From LDA, descend the expected number of confusions between pairs of classes.

    Filtered, each class is a Gaussian; at the threshold where two of them err equally, they err with probability
    ``Phi(-|mean_i - mean_j| / (deviation_i + deviation_j))``.
    """
    whiten, start = _whitened_lda(classes, shrinkage)
    means = torch.einsum("cdi,dij->cdj", torch.stack([c.mean for c in classes]), whiten)
    covariances = whiten.mT @ torch.stack([c.var for c in classes]) @ whiten
    counts = torch.tensor([c.total for c in classes], dtype=torch.float64, device="cpu")
    one, other = torch.triu_indices(len(classes), len(classes), 1, device="cpu")
    weights = counts[one] * counts[other] / counts.sum() ** 2
    best = start
    lowest = torch.full_like(start[:, 0], torch.inf)
    with torch.enable_grad(), torch.device("cpu"):
        direction = start.clone().requires_grad_()
        optimizer = torch.optim.Adam([direction], lr=_MCE_LEARNING_RATE, eps=_MCE_EPSILON)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, max(steps, 1))
        for _ in range(steps + 1):
            unit = direction / direction.norm(dim=-1, keepdim=True)
            centres = (means * unit).sum(-1)
            deviations = torch.einsum("di,cdij,dj->cd", unit, covariances, unit).clamp_min(_MCE_EPSILON).sqrt()
            separations = (centres[one] - centres[other]).abs() / (deviations[one] + deviations[other])
            errors = weights @ torch.special.ndtr(-separations)
            best = torch.where((errors < lowest)[:, None], unit.detach(), best)
            lowest = errors.detach().minimum(lowest)
            optimizer.zero_grad()
            errors.sum().backward()
            optimizer.step()
            schedule.step()
    return unit_and_signed((whiten @ best[:, :, None])[:, :, 0])
