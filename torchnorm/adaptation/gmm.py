"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Iterator
from typing import ClassVar, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_frames, zero_padding
from .._core.declaration import Declaration, Domain
from .._core.fitted import FittedLayer, is_set
from .._core.precision import EPS, TINY, cast_like, matmul
from .._core.ranks import from_all_ranks
from .._core.statistics import Batches, unpack, valid_rows

_FRAMES_AT_ONCE = 8192
_SPLIT_OFFSET = 0.2  # standard deviations
_LOG_ZERO = -1e30  # finite, so that a difference of two is not NaN
_NEGLIGIBLE = -60  # exp is slow where it underflows
# In frames: a Gaussian that saw no more keeps its mean, or its variance. Each one in use is credited with a little.
_LEAST_FOR_A_MEAN = 0.5
_LEAST_FOR_A_VARIANCE = 1
_CREDIT = 1e-3


def component_scores(x: Tensor, weights: Tensor, means: Tensor, variances: Tensor) -> Tensor:
    """Log of weight times density: ``(rows, time, K, M)`` for parameters of ``([rows,] M, K, features)``."""
    centre = means.detach().mean((-3, -2))[..., None, :]  # keeps the expanded square from cancelling in float32
    x = x - centre
    means = means - centre[..., None, :]
    precisions = variances.reciprocal()
    log_weights = torch.where(weights > 0, weights.clamp_min(TINY).log(), _LOG_ZERO)
    constant = log_weights - 0.5 * (means.square() * precisions + (2 * math.pi * variances).log()).sum(-1)
    coefficients = torch.cat([means * precisions, -0.5 * precisions.expand_as(means), constant[..., None]], -1)
    terms = torch.cat([x, x.square(), torch.ones_like(x[..., :1])], -1)
    mixtures, components = means.shape[-3:-1]
    return matmul(terms, coefficients.transpose(-3, -2).flatten(-3, -2).mT).unflatten(-1, (components, mixtures))


def _mean_and_variance(sums: Tensor) -> tuple[Tensor, Tensor]:
    """The last axis of ``sums`` holds a count, then the sums of the columns, then those of their squares."""
    mean, square = (sums[..., 1:] / sums[..., :1].clamp_min(TINY)).chunk(2, -1)
    return mean, square - mean.square()


class DiagonalGMM(FittedLayer):
    """A Gaussian mixture, or a set of them such as the states of an HMM.

    The buffers ``weights``, ``means`` and ``variances`` are ``([num_mixtures,] num_components[, num_features])``.

    Args:
        num_components: Gaussians in a mixture.
        num_features: The number of columns.
        num_mixtures: The size of the set; None is a single mixture, without that axis.
        variance_floor: In fitting, no variance falls under this multiple of the data's.

    Shape:
        ``(batch, time, num_features)`` in; log-likelihoods of ``(batch, time[, num_mixtures])`` out, 0 in the padding.

    Source:
        The EM algorithm. Mixtures grow by splitting, as in HTK.

    Example:
        >>> x = torch.cat([torch.randn(3000, 1) - 5, torch.randn(3000, 1) + 5])
        >>> torchnorm.adaptation.DiagonalGMM(2, 1).fit([x]).means.flatten().sort().values.round().tolist()
        [-5.0, 5.0]
    """

    _shown = ("num_components", "num_features", "num_mixtures")
    _checks: ClassVar[Checks] = {"variance_floor": checks.not_negative}
    _fixed = _shown
    weights: Tensor
    means: Tensor
    variances: Tensor

    def __init__(
        self, num_components: int, num_features: int, num_mixtures: int | None = None, variance_floor: float = 0.01
    ) -> None:
        super().__init__()
        self.num_components = checks.integer("num_components", num_components, 1)
        self.num_features = checks.integer("num_features", num_features, 1)
        self.num_mixtures = checks.optional_integer("num_mixtures", num_mixtures, 1)
        self.variance_floor = variance_floor
        shape = (self.num_components,) if self.num_mixtures is None else (self.num_mixtures, self.num_components)
        self._statistic("weights", 0, shape)
        self._statistic("means", 0, (*shape, self.num_features))
        self._statistic("variances", 1, (*shape, self.num_features))

    @classmethod
    def from_parameters(cls, weights: Tensor, means: Tensor, variances: Tensor) -> Self:
        """A mixture, or a set of them, with the given parameters."""
        if means.ndim not in (2, 3) or variances.shape != means.shape or weights.shape != means.shape[:-1]:
            raise ValueError(
                "means and variances must be ([mixtures,] components, features), and weights that without features; "
                f"got {tuple(means.shape)}, {tuple(variances.shape)} and {tuple(weights.shape)}"
            )
        if not means.is_meta and not (
            (variances > 0).all() and (weights >= 0).all() and (weights.sum(-1) - 1).abs().max() < 1e-3
        ):
            raise ValueError("variances must be positive, and weights must sum to 1 and not be negative")
        model = cls(means.shape[-2], means.shape[-1], len(means) if means.ndim == 3 else None).to(means.device)
        model._store(weights=weights, means=means, variances=variances)
        return model

    def _scores(self, x: Tensor, means: Tensor | None = None, variances: Tensor | None = None) -> Tensor:
        self._require_fitted("call fit, use from_parameters")
        weights = cast_like(self.weights, x)
        means = cast_like(self.means if means is None else means, x)
        variances = cast_like(self.variances if variances is None else variances, x)
        if self.num_mixtures is None:
            weights = weights[None]
            means = means.unsqueeze(-3)
            variances = variances.unsqueeze(-3)
        return component_scores(x, weights, means, variances)

    def _declaration(self) -> Declaration:
        return Declaration(gives=Domain.UNKNOWN, width=lambda _: self.num_mixtures)

    def forward(
        self, x: Tensor, lengths: Lengths = None, means: Tensor | None = None, variances: Tensor | None = None
    ) -> Tensor:
        """``means`` and ``variances``, with a leading axis if they differ by row, stand in for the model's own."""
        batch = as_frames(x, lengths, self.num_features)
        scores = self._scores(batch.data if lengths is None else batch.masked(), means, variances)
        peak = scores.detach().amax(2, keepdim=True)
        total = (scores - peak).clamp_min_(_NEGLIGIBLE).exp_().sum(2).log() + peak[:, :, 0]
        total = total if lengths is None else zero_padding(total, batch.lengths)
        return batch.restore(total[..., 0] if self.num_mixtures is None else total)

    def _labelled(self, batches: Batches) -> Iterator[tuple[Tensor, Tensor]]:
        for x, lengths, labels in unpack(batches):
            if not (rows := valid_rows(x, lengths, self.num_features)):
                continue
            frames = torch.cat(rows)
            if self.num_mixtures is None:
                labels = frames.new_zeros(len(frames), dtype=torch.int64)
            elif labels is None or labels.shape != x.shape[:-1]:
                raise ValueError("batches must hold (x, lengths, frame_labels), with a label for each frame")
            else:
                padded = torch.atleast_2d(labels.to(frames.device))
                labels = torch.cat([own[: len(row)] for own, row in zip(padded, rows, strict=True)])
                if (labels >= self.num_mixtures).any():
                    raise ValueError(
                        f"frame_labels must be under num_mixtures={self.num_mixtures}, got {int(labels.max())}"
                    )
            is_used = labels >= 0
            yield from zip(frames[is_used].split(_FRAMES_AT_ONCE), labels[is_used].split(_FRAMES_AT_ONCE), strict=True)

    def _host_parameters(self) -> tuple[Tensor, Tensor, Tensor]:
        shape = (-1, self.num_components, self.num_features)
        return (
            self.weights.cpu().reshape(shape[:2]),
            self.means.cpu().reshape(shape),
            self.variances.cpu().reshape(shape),
        )

    def _adopt(self, weights: Tensor, means: Tensor, variances: Tensor) -> None:
        shape = self.means.shape
        self._store(weights=weights.reshape(shape[:-1]), means=means.reshape(shape), variances=variances.reshape(shape))

    def reestimate(self, batches: Batches, sync: bool = True) -> Self:
        """One step of EM on ``(x, lengths)`` batches; an unfitted model becomes one Gaussian for each mixture.

        A set of mixtures takes ``(x, lengths, frame_labels)``; negative labels are left out.
        """
        weights, means, variances = self._host_parameters()
        fitted = is_set(self.fitted)
        if not fitted:  # the buffers may hold anything, as after a loader found no values for them
            weights = torch.zeros_like(weights)
            means = torch.zeros_like(means)
            variances = torch.ones_like(variances)
            weights[:, 0] = 1
        sums = weights.new_zeros(*weights.shape, 1 + 2 * self.num_features)
        model = [weights, means, variances]
        for frames, labels in self._labelled(batches):
            sums = sums.to(frames.device)
            model = [part.to(frames.device) for part in model]
            names, counts = labels.unique(return_counts=True)
            by_label = frames[labels.argsort(stable=True)].split(counts.cpu().tolist())
            for label, own in zip(names.cpu().tolist(), by_label, strict=True):
                shares = component_scores(own, *(part[label : label + 1] for part in model))[..., 0].softmax(1)
                sums[label] += shares.mT @ torch.cat([torch.ones_like(own[:, :1]), own, own.square()], 1)
        self._keep_local(sync)
        sums = torch.stack(from_all_ranks(sums.cpu(), sync)).sum(0)
        if not sums[..., 0].any():
            raise ValueError("batches must hold at least one frame")

        counts = sums[..., :1]
        new_means, new_variances = _mean_and_variance(sums)
        overall_mean, overall_variance = _mean_and_variance(sums.sum((0, 1)))
        new_means = torch.where(counts > _LEAST_FOR_A_MEAN, new_means, means if fitted else overall_mean)
        new_variances = torch.where(
            counts > _LEAST_FOR_A_VARIANCE, new_variances, variances if fitted else overall_variance
        )
        new_variances = new_variances.maximum(self.variance_floor * overall_variance).clamp_min(EPS)
        shares = counts[..., 0] + _CREDIT * (weights > 0)
        self._adopt(shares / shares.sum(-1, keepdim=True), new_means, new_variances)
        return self

    def split(self) -> Self:
        """In each mixture that has a component of weight 0, put it to use by splitting the heaviest in two."""
        self._require_fitted("call reestimate")
        weights, means, variances = (part.clone() for part in self._host_parameters())
        for weight, mean, var in zip(weights, means, variances, strict=True):
            heavy = int(weight.argmax())
            free = int(weight.argmin())
            if weight[free] == 0:
                offset = _SPLIT_OFFSET * var[heavy].sqrt()
                weight[free] = weight[heavy] = weight[heavy] / 2
                mean[free] = mean[heavy] + offset
                mean[heavy] -= offset
                var[free] = var[heavy]
        self._adopt(weights, means, variances)
        return self

    def fit(self, batches: Batches, iterations: int = 40, sync: bool = True) -> Self:
        """Grow the mixtures by splitting, then run ``iterations`` steps of EM.

        Unlike the other layers' ``fit``, this reads ``batches`` many times. So it does not take a generator: give a
        list or a ``DataLoader``.
        """
        if isinstance(batches, Iterator):
            raise TypeError("batches must be a list or a DataLoader, not a generator: fitting reads it many times")
        iterations = checks.integer("iterations", iterations)
        before = self.fitted
        self.fitted = torch.zeros_like(before)
        try:
            self.reestimate(batches, sync)
        except Exception:
            self.fitted = before
            raise
        for _ in range(self.num_components - 1):
            self.split().reestimate(batches, sync).reestimate(batches, sync)
        for _ in range(iterations):
            self.reestimate(batches, sync)
        return self
