"""Mel filter banks: triangular, warped for VTLN, or derived from data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.fitted import FittedLayer
from .._core.internals import is_readable
from .._core.statistics import Moments, top_eigenvector

HTK_MEL_FACTOR = 1127
HTK_MEL_KNEE = 700  # hertz
_LEAST_WIDTH = 1e-6  # hertz; a knee on an end of the band leaves a piece of the line without width


def htk_mel(hertz: Tensor) -> Tensor:
    return HTK_MEL_FACTOR * torch.log1p(hertz / HTK_MEL_KNEE)


def from_htk_mel(mel: Tensor) -> Tensor:
    return HTK_MEL_KNEE * torch.expm1(mel / HTK_MEL_FACTOR)


def triangles(positions: Tensor, edges: Tensor) -> Tensor:
    """Each filter's height at ``(bins, 1)`` positions. Along the last axis, any three ``edges`` in a row make one."""
    left = edges[..., :-2]
    centre = edges[..., 1:-1]
    right = edges[..., 2:]
    return torch.minimum((positions - left) / (centre - left), (right - positions) / (right - centre)).clamp_min(0)


class MelBank(NamedTuple):
    """The layout of HTK's triangles."""

    rate: float
    fft_size: int
    channels: int
    low: float
    high: float
    cutoffs: tuple[float, float]

    def _warped(self, edges: Tensor, warp: Tensor) -> Tensor:
        """Move frequencies along the broken line through (low, low), (cl, s cl), (cu, s cu) and (high, high)."""
        scale = 1 / warp[:, None]
        lower, upper = (2 * cutoff / (1 + scale) for cutoff in self.cutoffs)
        width_below = (lower - self.low).clamp_min(_LEAST_WIDTH)
        width_above = (self.high - upper).clamp_min(_LEAST_WIDTH)
        below = self.low + (edges - self.low) * (scale * lower - self.low) / width_below
        above = self.high - (self.high - edges) * (self.high - scale * upper) / width_above
        moved = torch.where(edges > upper, above, torch.where(edges < lower, below, scale * edges))
        moved = torch.cat([edges[:1].expand(moved.shape[0], 1), moved[:, 1:]], 1)
        if is_readable(moved) and not ((warp > 0).all() and (moved.diff() > 0).all()):
            raise ValueError(
                f"warp must be positive and keep the filters in order between {self.low:g} and {self.high:g} Hz with "
                f"warp_cutoffs={self.cutoffs}; got factors from {float(warp.min()):g} to {float(warp.max()):g}"
            )
        return moved

    def weights(self, warp: Tensor) -> Tensor:
        """``(factors, bins, channels)``, in the dtype and on the device of ``warp``."""
        low, high = (math.log1p(hertz / HTK_MEL_KNEE) for hertz in (self.low, self.high))
        steps = torch.arange(self.channels + 2, device=warp.device, dtype=warp.dtype) / (self.channels + 1)
        edges = htk_mel(self._warped(HTK_MEL_KNEE * torch.expm1(low + (high - low) * steps), warp))[:, None]
        bins = torch.arange(self.fft_size // 2 + 1, device=warp.device, dtype=warp.dtype)[:, None]
        heights = triangles(htk_mel(bins * (self.rate / self.fft_size)), edges)
        # HTK rounds both ends of the band to the nearest bin, and uses only the bins between those two.
        first = max(1, int(self.low * self.fft_size / self.rate + 0.5) + 1)
        last = min(self.fft_size // 2 - 1, int(self.high * self.fft_size / self.rate + 0.5) - 1)
        return torch.where((bins >= first) & (bins <= last), heights, 0)


class PCABank(FittedLayer):
    """In each triangle's band, the top eigenvector of the covariance of its bins."""

    weights: Tensor

    def __init__(self, bins: int, channels: int) -> None:
        super().__init__()
        self._statistic("weights", 0, (bins, channels))

    def derive(self, spectra: Moments, triangles: Tensor) -> None:
        weights = torch.zeros_like(triangles)
        for channel, band in enumerate(triangles.mT > 0):
            if band.any():
                weights[band, channel] = top_eigenvector(spectra.var[band][:, band])
        self._store(weights=weights)

    def forward(self) -> Tensor:
        self._require_fitted("call fit_filterbank", "filterbank='pca'")
        return self.weights


def cepstral_basis(channels: int, ceps: int, lifter: float, c0: bool) -> Tensor:
    """``(channels, columns)``: the DCT and the lifter, for c1 to cn and then c0."""
    index = torch.tensor([*range(1, ceps + 1), *([0] if c0 else [])], dtype=torch.float64, device="cpu")
    centres = torch.arange(channels, dtype=torch.float64, device="cpu")[:, None] + 0.5
    basis = math.sqrt(2 / channels) * torch.cos(math.pi * index * centres / channels)
    return basis * (1 + lifter / 2 * torch.sin(math.pi * index / lifter)) if lifter else basis
