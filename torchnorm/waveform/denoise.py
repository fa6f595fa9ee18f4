"""Running a spectral layer from waveform to waveform."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_waveforms, check_level, zero_padding
from .._core.calling import Slot
from .._core.chain import Flow, Link, links_of
from .._core.declaration import ON_WAVEFORMS, Declaration, Domain
from .._core.layer import Layer
from .._core.resolving import resolved
from .._ops.plain.fourier import frames_of, spectra_of
from .._ops.plain.framing import analysis_window, emphasize, frame_geometry

_HIGHEST_GAIN = 10.0  # an estimator may raise a bin that is nearly 0 by any factor
_LEAST_MAGNITUDE = 1e-10  # keeps the gain of an empty bin finite


def _checked_layer(name: str, layer: Any) -> nn.Module:
    if not isinstance(layer, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {layer!r}")
    return layer


def _overlap_add(frames: Tensor, shift: int) -> Tensor:
    """Only the samples that all their frames cover: the first ``size - shift`` are left out."""
    size = frames.shape[2]
    overlaps = -(-size // shift)
    pieces = nn.functional.pad(frames, (0, overlaps * shift - size)).unflatten(2, (overlaps, shift))
    shifted = [nn.functional.pad(pieces[:, :, k], (0, 0, k, overlaps - k)) for k in range(overlaps)]
    return torch.stack(shifted).sum(0).flatten(1)[:, size - shift :]


def denoise(
    x: Tensor,
    lengths: Lengths = None,
    *,
    spectral: Callable[[Tensor, Tensor], Tensor],
    sample_rate: float = 16000,
    frame_ms: float = 25.0,
    shift_ms: float = 10.0,
    preemphasis: float = 0.97,
) -> Tensor:
    """Clean the spectrum of each waveform, and turn the result back into a waveform.

    The layer is :class:`torchnorm.Denoise`.

    Args:
        x: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        spectral: A function of the magnitudes, ``(batch, time, bins)``, and of their frame counts. It returns the
            cleaned magnitudes.
        sample_rate: The sample rate of the waveforms, in Hz.
        frame_ms: The length of a frame, in milliseconds.
        shift_ms: The step between frames, in milliseconds.
        preemphasis: The coefficient that is applied to the frames that ``spectral`` sees.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> x = torch.rand(1000) - 0.5
        >>> torch.allclose(torchnorm.functional.denoise(x, spectral=lambda p, _: p / 2), x / 2, atol=1e-5)
        True
    """
    batch = as_waveforms(x, lengths)
    size, shift, fft_size = frame_geometry(sample_rate, frame_ms, shift_ms)
    preemphasis = checks.fraction("preemphasis", preemphasis)
    if not callable(spectral):
        raise TypeError(f"spectral must be a function of magnitudes and frame counts, got {spectral!r}")
    if batch.empty:
        return x.clone()
    samples = batch.masked()
    lead = size - shift
    check_level(batch.data, batch.lengths)
    # Mirroring the start, not padding it with zeros, keeps the noise estimate of the leading frames unbiased.
    padded = nn.functional.pad(samples, (0, size + shift))
    frames = torch.cat([padded[:, 1 : lead + 1].flip(1), padded], 1).unfold(1, size, shift)
    counts = torch.where(batch.lengths > 0, (batch.lengths + lead + shift - 1) // shift, 0)
    window = analysis_window(size, True, samples)
    magnitudes = spectra_of(emphasize(frames, preemphasis) * window, fft_size).abs()
    gain = (spectral(magnitudes, counts) / magnitudes.clamp_min(_LEAST_MAGNITUDE)).clamp_max(_HIGHEST_GAIN)
    cleaned = frames_of(spectra_of(frames * window, fft_size) * gain, fft_size)[..., :size]
    coverage = _overlap_add(window.square().expand(1, frames.shape[1], size), shift)
    index = torch.arange(samples.shape[1], device=x.device)
    y = _overlap_add(cleaned * window, shift)[:, index] / coverage[:, index]
    return batch.restore(zero_padding(y, batch.lengths))


class Denoise(Layer):
    """Apply a spectral layer to waveforms, by weighted overlap-add with the noisy phase.

    The layer sees the magnitudes that :class:`FrontEnd` would give it, so one noise spectrum or one set of tables
    serves both. Its gain in each bin is then applied to the spectrum without pre-emphasis.

    Args:
        spectral_layer: A layer for magnitudes, such as :class:`SpectralSubtraction` or :class:`MMSEEstimator`.
        sample_rate: As in :class:`FrontEnd`, like ``frame_ms``, ``shift_ms`` and ``preemphasis``.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The resynthesis with the noisy phase of Boll, 1979.

    Example:
        >>> hiss = 0.1 * torch.randn(16000)
        >>> bool(torchnorm.Denoise(torchnorm.SpectralSubtraction())(hiss).std() < 0.07)
        True
    """

    _streaming_hint = "stream the spectral layer inside a FrontEnd"
    _shown = ("sample_rate", "frame_ms", "shift_ms")
    _checks: ClassVar[Checks] = {
        "spectral_layer": _checked_layer,
        "sample_rate": checks.sample_rate,
        "frame_ms": checks.positive,
        "shift_ms": checks.positive,
        "preemphasis": checks.fraction,
    }

    def __init__(
        self,
        spectral_layer: nn.Module,
        sample_rate: float = 16000,
        frame_ms: float = 25.0,
        shift_ms: float = 10.0,
        preemphasis: float = 0.97,
    ) -> None:
        super().__init__()
        frame_geometry(sample_rate, frame_ms, shift_ms)
        self.spectral_layer = spectral_layer
        self.sample_rate = sample_rate
        self.frame_ms = frame_ms
        self.shift_ms = shift_ms
        self.preemphasis = preemphasis

    def _declaration(self) -> Declaration:
        return ON_WAVEFORMS._replace(sample_rate=self.sample_rate)

    def _slot(self) -> Slot:
        resynthesis = Link("the resynthesis", Declaration(Domain.SPECTRA))
        Flow(Domain.SPECTRA, "Denoise").through([*links_of(self.spectral_layer), resynthesis])
        return Slot("spectral_layer", self.spectral_layer)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return denoise(
            x,
            lengths,
            spectral=resolved(self, self._slot),
            sample_rate=self.sample_rate,
            frame_ms=self.frame_ms,
            shift_ms=self.shift_ms,
            preemphasis=self.preemphasis,
        )
