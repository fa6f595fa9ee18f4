"""The noise estimate that all spectral layers share: measured in one of three ways, given, or tracked."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.batch import Batch, Lengths, as_frames
from .._core.constants import Constant
from .._core.declaration import Declaration, Domain
from .._core.layer import Layer, State
from .._core.precision import like
from .._core.streaming import extend, last, require_like_before
from .._formats.files import PathLike
from .._formats.julius.noise import read_noise_spectrum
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
from ._without_silence import HISTORY, mean_over_rms, quietest_mean, rms_from_minimum, smoothed_power

Noise = Tensor | Sequence[float] | PathLike | None
checked_tracking = partial(checks.optional_number, low=0, high=1, ends="[)")
checked_source = partial(checks.choice, allowed=("leading", "quietest", "minimum"))


def _checked_noise(name: str, noise: Noise) -> Constant:
    constant = Constant(name, read_noise_spectrum(noise) if isinstance(noise, (str, os.PathLike)) else noise)
    checks.finite_tensor(name, constant.host, 0)
    return constant


def check_tracking_of(noise_from: str, tracking: float | None) -> None:
    if noise_from == "minimum" and tracking is not None:
        raise ValueError("tracking cannot be used with noise_from='minimum', which follows the noise by itself")


def mean_from_minimum(smoothed: Tensor, lengths: Tensor) -> Tensor:
    """The noise's mean magnitude in FFT bins."""
    return mean_over_rms(1) * rms_from_minimum(smoothed, lengths, 1)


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

    _streaming_hint = "use noise_from='minimum'"
    _checks: ClassVar[Checks] = {
        "noise_frames": partial(checks.integer, minimum=1),
        "tracking": checked_tracking,
        "noise_from": checked_source,
        "noise": KeptAs("_noise", checks.optional(_checked_noise)),
    }
    noise_frames: int
    tracking: float | None
    noise_from: str
    _noise: Constant | None

    def _derive(self, before: Mapping[str, Any]) -> None:
        check_tracking_of(self.noise_from, self.tracking)

    @property
    def noise(self) -> Tensor | None:
        """The given noise spectrum, on the host."""
        return None if self._noise is None else self._noise.host

    def _given_noise(self, spectrum: Tensor) -> Tensor | None:
        return None if self._noise is None else noise_for(spectrum, self._noise.like(spectrum))

    def _rule(self, magnitudes: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def _source(self) -> str:
        """A given noise replaces any estimate."""
        return self.noise_from if self._noise is None else "given"

    def _mean_from_minimum(self, smoothed: Tensor, lengths: Tensor) -> Tensor:
        return mean_from_minimum(smoothed, lengths)

    def _estimate_noise(self, magnitudes: Tensor, lengths: Tensor) -> Tensor:
        if self._source == "minimum":
            return self._mean_from_minimum(smoothed_power(magnitudes, lengths), lengths)
        given = quietest_mean(magnitudes) if self._source == "quietest" else self._given_noise(magnitudes)
        return estimate(magnitudes, lengths, self.noise_frames, given, self.tracking)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = as_frames(x, lengths, allow_complex=True)
        if batch.empty:
            return x.clone()

        def clean(magnitudes: Tensor) -> Tensor:
            return self._rule(magnitudes, self._estimate_noise(magnitudes, batch.lengths))

        return batch.restore(clean_magnitudes(batch.data, batch.lengths, clean))

    def _declaration(self) -> Declaration:
        """The delay is the first frame's. Once the noise is known there is none."""
        delays = {"quietest": None, "leading": self.noise_frames - 1}
        return Declaration(Domain.SPECTRA, Domain.SPECTRA, delay=delays.get(self._source, 0))

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        if self.lookahead is None:
            raise self._cannot_stream()
        batch = as_frames(chunk, allow_complex=True)
        if state and "noise" in state and self.tracking is None and not batch.empty:  # the estimate is final
            require_like_before(batch.data, state["waiting"])
            magnitudes = magnitudes_of(batch.data)
            y = with_phase(self._rule(magnitudes, state["noise"]), batch.data, magnitudes)
            return batch.restore(y), {} if final else dict(state)
        y, state = self._advance(batch._replace(data=extend(state, "waiting", batch.data)), state or {}, final)
        return batch.restore(y), {} if final else state

    def _advance(self, batch: Batch, state: State, final: bool) -> tuple[Tensor, State]:
        spectrum = batch.data
        if batch.empty or not (final or "noise" in state or spectrum.shape[1] > (self.lookahead or 0)):
            return spectrum[:, :0], state | {"waiting": spectrum.clone()}
        magnitudes = magnitudes_of(spectrum)
        lengths = torch.full_like(batch.lengths, spectrum.shape[1])
        if self._source == "minimum":
            smoothed = extend(state, "power", smoothed_power(magnitudes, lengths, state.get("power")))
            noise = self._mean_from_minimum(smoothed, torch.full_like(lengths, smoothed.shape[1]))
            cleaned = self._rule(magnitudes, noise[:, -spectrum.shape[1] :])
            return with_phase(cleaned, spectrum, magnitudes), {
                "waiting": last(spectrum, 0),
                "power": last(smoothed, HISTORY),
            }
        if "noise" in state:
            noise = state["noise"]
        else:
            noise = first_estimate(magnitudes, lengths, self.noise_frames, self._given_noise(magnitudes))
        new = {"waiting": last(spectrum, 0)}
        if self.tracking is not None:
            levels = extend(state, "levels", levels_of(magnitudes))
            noise = track(magnitudes, levels, noise, self.tracking)
            new["levels"] = last(levels, QUIET_SPAN - 1)
        return with_phase(self._rule(magnitudes, noise), spectrum, magnitudes), new | {"noise": last(noise, 1)}
