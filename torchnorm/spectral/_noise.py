"""The noise estimate that all spectral layers share: from the leading frames, given, or tracked."""

import os
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _ops
from .._core import checks
from .._core.batch import Batch, Lengths, as_frames
from .._core.layer import Layer, State
from .._core.precision import like
from .._core.streaming import extend, last
from .._formats.files import PathLike
from .._formats.noise import read_noise_spectrum
from .._ops.plain.noise import (
    QUIET_SPAN,
    clean_magnitudes,
    estimate,
    first_estimate,
    levels_of,
    magnitudes_of,
    track,
    with_phase,
)

Noise = Tensor | Sequence[float] | PathLike | None


def checked_tracking(tracking: float | None) -> float | None:
    return None if tracking is None else checks.number("tracking", tracking, 0, 1, "[)")


def noise_for(spectrum: Tensor, noise: Tensor | None) -> Tensor | None:
    """A given noise as ``(1 or batch, bins)``, ready for a computation on the batch ``spectrum``."""
    if noise is None:
        return None
    rows, _, bins = spectrum.shape
    fits_rows = noise.ndim == 1 or (noise.ndim == 2 and (noise.shape[0] == 1 or noise.shape[0] == rows))
    if not fits_rows or noise.shape[-1] != bins:
        raise ValueError(
            f"noise must be (bins,) or (batch, bins) for x's {rows} rows of {bins} bins, got shape {tuple(noise.shape)}"
        )
    return like(noise, spectrum).reshape(-1, bins)


class NoiseReducer(Layer):
    """A layer that cleans magnitudes by :meth:`_rule`, given a noise estimate."""

    noise: Tensor | None

    def _take_noise_from(self, noise_frames: int, noise: Noise, tracking: float | None) -> None:
        self.noise_frames = checks.integer("noise_frames", noise_frames, 1)
        self.tracking = checked_tracking(tracking)
        self._constant("noise", read_noise_spectrum(noise) if isinstance(noise, (str, os.PathLike)) else noise)
        if self.noise is not None and not (self.noise.isfinite() & (self.noise >= 0)).all():
            raise ValueError("noise must hold finite magnitudes that are not negative")

    def _rule(self, magnitudes: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def _estimate_noise(self, magnitudes: Tensor, lengths: Tensor) -> Tensor:
        given = noise_for(magnitudes, self.noise)
        return estimate(_ops.LINEAR_FILTER, magnitudes, lengths, self.noise_frames, given, self.tracking)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = as_frames(x, lengths, allow_complex=True)
        if batch.empty:
            return x.clone()

        def clean(magnitudes: Tensor) -> Tensor:
            return self._rule(magnitudes, self._estimate_noise(magnitudes, batch.lengths))

        return batch.restore(clean_magnitudes(batch.data, batch.lengths, clean))

    @property
    def lookahead(self) -> int | None:
        """The first frame's delay; once the noise is known there is none."""
        return self.noise_frames - 1 if self.noise is None else 0

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        if self.lookahead is None:
            raise self._cannot_stream()
        batch = as_frames(chunk, allow_complex=True)
        y, state = self._advance(batch._replace(data=extend(state, "waiting", batch.data)), state or {}, final)
        return batch.restore(y), {} if final else state

    def _advance(self, batch: Batch, state: State, final: bool) -> tuple[Tensor, State]:
        spectrum = batch.data
        if batch.empty or not (final or "noise" in state or spectrum.shape[1] > (self.lookahead or 0)):
            return spectrum[:, :0], state | {"waiting": spectrum.clone()}
        magnitudes, lengths = magnitudes_of(spectrum), torch.full_like(batch.lengths, spectrum.shape[1])
        if "noise" in state:
            noise = state["noise"]
        else:
            noise = first_estimate(magnitudes, lengths, self.noise_frames, noise_for(magnitudes, self.noise))
        new = {"waiting": last(spectrum, 0)}
        if self.tracking is not None:
            levels = extend(state, "levels", levels_of(magnitudes))
            noise = track(_ops.LINEAR_FILTER, magnitudes, levels, noise, self.tracking)
            new["levels"] = last(levels, QUIET_SPAN - 1)
        return with_phase(self._rule(magnitudes, noise), spectrum, magnitudes), new | {"noise": last(noise, 1)}
