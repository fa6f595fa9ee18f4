"""A data-driven FIR filter for each column."""

from typing import Self

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.declaration import Declaration, fixed_width
from .._core.fitted import FittedLayer
from .._core.pieces import Piece
from .._core.precision import widen
from .._core.statistics import Batches
from .._core.streaming import Call, on_all_frames, with_context
from .._ops.backend import buffer_for
from .._ops.plain.filters import LINEAR_FILTER, LinearFilter
from ._design import class_moments, lda_taps, mce_taps, pca_taps


def temporal_filter(x: Tensor, lengths: Lengths = None, *, taps: Tensor) -> Tensor:
    """Filter each column along time with its own centred FIR filter.

    The layer is :class:`torchnorm.TemporalFilter`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        taps: The filters, ``(features, length)``. The length must be odd.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.temporal_filter(torch.arange(3.0)[:, None], taps=torch.ones(1, 3)).flatten()
        tensor([1., 3., 5.])
    """
    taps = checks.tensor("taps", checks.from_numpy(taps))
    if taps.ndim != 2 or taps.shape[1] % 2 == 0:
        raise ValueError(f"taps must be (features, length) with an odd length, got shape {tuple(taps.shape)}")
    batch = frames_for_kernels(x, lengths, taps.shape[0])
    settings = LinearFilter(column_taps=buffer_for(taps, x), origin=taps.shape[1] // 2)
    return batch.restore(LINEAR_FILTER(batch.data, batch.lengths, settings))


class TemporalFilter(FittedLayer):
    """``y[t] = sum_k taps[k] x[t + k - length // 2]``, with one filter for each column and edge frames repeated.

    The ``fit`` methods take an iterable of batches, combine all ranks' data unless ``sync`` is False, and give taps of
    unit norm whose largest entry is positive. Their samples are all runs of ``length`` frames inside a row.

    Args:
        num_features: The number of columns.
        length: The number of taps; odd.
        learnable: Train the taps, which keep unit norm. Unless fitted first, they start as the identity.

    Shape:
        ``(batch, time, num_features)`` or ``(time, num_features)``, in and out.

    Source:
        Hung and Lee, "Optimization of temporal filters for constructing robust features in speech recognition", 2006.

    Example:
        >>> x = torch.randn(4, 200, 13).cumsum(1)
        >>> torchnorm.TemporalFilter(13).fit_pca([(x, None)]).taps.shape
        torch.Size([13, 15])
    """

    _shown = ("num_features", "length", "learnable")
    _fixed = ("num_features", "length", "learnable")
    raw_taps: Tensor

    def __init__(self, num_features: int, length: int = 15, learnable: bool = False) -> None:
        super().__init__()
        self.num_features = checks.integer("num_features", num_features, 1)
        self.length = checks.integer("length", length, 1)
        self.learnable = checks.flag("learnable", learnable)
        if self.length % 2 == 0:
            raise ValueError(f"length must be odd, so that the filter has a centre, got {length}")
        identity = [float(k == self.length // 2) for k in range(self.length)]
        if learnable:
            self._learn("raw_taps", [identity] * self.num_features)
            self._store()
        else:
            self._statistic("raw_taps", identity, (self.num_features, self.length))

    @property
    def taps(self) -> Tensor:
        """The taps in force, ``(num_features, length)``."""
        return nn.functional.normalize(widen(self.raw_taps), dim=1) if self.learnable else self.raw_taps

    def _store_taps(self, taps: Tensor, sync: bool) -> Self:
        self._keep_local(sync)
        if self.learnable:
            with torch.no_grad():
                self.raw_taps.copy_(taps.to(self.raw_taps.dtype))
            self._store()
        else:
            self._store(raw_taps=taps)
        return self

    def fit_pca(self, batches: Batches, sync: bool = True) -> Self:
        """Take the top eigenvector of the runs' covariance. Batches are ``(x, lengths)``."""
        return self._store_taps(pca_taps(class_moments(batches, self.num_features, self.length, False, sync)), sync)

    def fit_lda(self, batches: Batches, shrinkage: float = 0.0, sync: bool = True) -> Self:
        """Take the top eigenvector of ``Sw^-1 Sb``. Batches are ``(x, lengths, frame_labels)``.

        A run's class is its centre frame's label; negative labels are left out. ``shrinkage``, in [0, 1], moves ``Sw``
        toward a multiple of the identity; a singular one gets a little in any case.
        """
        shrinkage = checks.number("shrinkage", shrinkage, 0, 1)
        moments = class_moments(batches, self.num_features, self.length, True, sync)
        return self._store_taps(lda_taps(moments, shrinkage), sync)

    def fit_mce(self, batches: Batches, shrinkage: float = 0.0, steps: int = 100, sync: bool = True) -> Self:
        """From :meth:`fit_lda`'s taps, descend a smooth count of errors between the classes' Gaussians.

        The count is ``sum(n_i n_j Phi(-|m_i - m_j| / (s_i + s_j)))`` over the pairs of classes, where n, m and s are a
        filtered class's size, mean and deviation. This form is our choice.
        """
        shrinkage = checks.number("shrinkage", shrinkage, 0, 1)
        steps = checks.integer("steps", steps)
        moments = class_moments(batches, self.num_features, self.length, True, sync)
        return self._store_taps(mce_taps(moments, shrinkage, steps), sync)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        self._require_fitted("call fit_pca, fit_lda or fit_mce")
        return temporal_filter(x, lengths, taps=self.taps)

    def _declaration(self) -> Declaration:
        return Declaration(width=fixed_width(self.num_features), delay=self.length // 2)

    def _input_width(self) -> int | None:
        return self.num_features

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        delay = self.length // 2
        return with_context(on_all_frames(self.forward), chunk, call, keep=2 * delay, delay=delay)
