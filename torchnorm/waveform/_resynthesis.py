"""From frames of samples to magnitudes, and with a gain for each bin back to samples."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.internals import is_exporting
from .._core.precision import cast_like, matmul, safe_sqrt
from .._ops.plain.analysis import fourier_matrix
from .._ops.plain.fourier import frames_of, spectra_of
from .._ops.plain.framing import analysis_window, emphasize

_HIGHEST_GAIN = 10.0  # an estimator may raise a bin that is nearly 0 by any factor
_LEAST_MAGNITUDE = 1e-10  # keeps the gain of an empty bin finite


def _is_by_products(frames: Tensor) -> bool:
    """Many runtimes lack the FFT, and PyTorch's refuses a batch without frames."""
    return is_exporting() or frames.numel() == 0


class Resynthesis(NamedTuple):
    """The sizes are in samples."""

    size: int
    shift: int
    fft_size: int
    preemphasis: float
    dry: float

    @property
    def lead(self) -> int:
        """The samples before a row's first. With them, as many frames cover that one as any other."""
        return self.size - self.shift

    def _window(self, like: Tensor) -> Tensor:
        return analysis_window(self.size, True, like)

    def windows(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For the analysis and for the synthesis. Their products add up to 1 at every sample."""
        window = self._window(like)
        coverage = pad(window.square(), (0, -self.size % self.shift)).unflatten(0, (-1, self.shift)).sum(0)
        return window, window / coverage[torch.arange(self.size, device=window.device) % self.shift]

    def magnitudes(self, frames: Tensor) -> Tensor:
        windowed = emphasize(frames, self.preemphasis) * self._window(frames)
        if not _is_by_products(frames):
            return spectra_of(windowed, self.fft_size).abs()
        real, imaginary = matmul(windowed, cast_like(fourier_matrix(self.size, self.fft_size), frames)).chunk(2, -1)
        return safe_sqrt(real.square() + imaginary.square())

    def _filtered(self, windowed: Tensor, gain: Tensor) -> Tensor:
        if not _is_by_products(windowed):
            return frames_of(spectra_of(windowed, self.fft_size) * gain, self.fft_size)[..., : self.size]
        matrix = cast_like(fourier_matrix(self.size, self.fft_size), windowed)
        bins = torch.arange(gain.shape[2], device=gain.device)
        has_mirror_image = (bins > 0) & (bins < self.fft_size // 2)
        gain = gain * (1 + has_mirror_image.to(gain.dtype)) / self.fft_size
        return matmul(matmul(windowed, matrix) * torch.cat([gain, gain], 2), matrix.mT)

    def _overlap_added(self, frames: Tensor) -> Tensor:
        overlaps = -(-self.size // self.shift)
        pieces = pad(frames, (0, overlaps * self.shift - self.size)).unflatten(2, (overlaps, self.shift))
        total = pad(pieces[:, :, 0], (0, 0, 0, overlaps))
        for k in range(1, overlaps):
            total = total + pad(pieces[:, :, k], (0, 0, k, overlaps - k))
        return total.flatten(1)

    def samples(self, frames: Tensor, magnitudes: Tensor, cleaned: Tensor) -> Tensor:
        """The frames, with the gain that led to ``cleaned``, added up. There is room for a frame after the last."""
        gain = (cleaned / magnitudes.clamp_min(_LEAST_MAGNITUDE)).clamp_max(_HIGHEST_GAIN)
        gain = self.dry + (1 - self.dry) * gain if self.dry else gain
        window, synthesis_window = self.windows(frames)
        return self._overlap_added(self._filtered(frames * window, gain) * synthesis_window)
