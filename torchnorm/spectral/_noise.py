"""The noise estimate that all spectral layers share: from the leading frames, given, or tracked."""

import os
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Batch, Lengths, as_frames, take_frames, valid_mask, zero_padding
from .._core.layer import Layer, State
from .._core.precision import like
from .._core.scan import trailing_max
from .._core.streaming import extend, last
from .._formats.files import PathLike
from .._formats.noise import read_noise_spectrum
from .._kernels.filtering import FilterShape, filter_rows

Noise = Tensor | Sequence[float] | PathLike | None
Rule = Callable[[Tensor, Tensor], Tensor]
"""``rule(magnitudes, noise)`` gives the cleaned magnitudes."""

_QUIET_SPAN = 128  # frames
_QUIET_RATIO = 1.5


def _leading_mean(magnitudes: Tensor, lengths: Tensor, frames: int) -> Tensor:
    counts = lengths.clamp_max(frames)
    index = torch.arange(frames, device=lengths.device).clamp_max(magnitudes.shape[1] - 1)
    return zero_padding(magnitudes[:, index], counts).sum(1, keepdim=True) / counts.clamp_min(1)[:, None, None]


def _track(magnitudes: Tensor, levels: Tensor, start: Tensor, beta: float) -> Tensor:
    """Smooth the noise over the quiet frames. ``levels`` ends with those of ``magnitudes`` and may begin earlier.

    The detector does not depend on the estimate, so the quiet frames can be packed together and filtered at once.
    """
    rows, size, bins = magnitudes.shape
    quiet = (levels <= -_QUIET_RATIO * trailing_max(-levels, _QUIET_SPAN))[:, levels.shape[1] - size :, 0]
    updates = quiet.cumsum(1)
    place = torch.where(quiet, updates, size + 1)[:, :, None].expand(rows, size, bins)  # the last place takes the rest
    packed = torch.cat([start.expand(rows, 1, bins), magnitudes.new_zeros(rows, size + 1, bins)], 1)
    packed = packed.scatter(1, place, magnitudes * quiet[:, :, None])
    smoothed = filter_rows(packed, updates[:, -1] + 1, (1 - beta,), FilterShape(head=1, keep_edges=True), (beta,), beta)
    return take_frames(smoothed, updates)


def _first_estimate(magnitudes: Tensor, lengths: Tensor, noise_frames: int, noise: Tensor | None) -> Tensor:
    if noise is None:
        return _leading_mean(magnitudes, lengths, noise_frames)
    if (
        noise.ndim not in (1, 2)
        or noise.shape[-1] != magnitudes.shape[2]
        or (noise.ndim == 2 and noise.shape[0] != 1 and noise.shape[0] != magnitudes.shape[0])
    ):
        raise ValueError(
            f"noise must be (bins,) or (batch, bins) for x's {magnitudes.shape[0]} rows of {magnitudes.shape[2]} bins, "
            f"got shape {tuple(noise.shape)}"
        )
    return like(noise, magnitudes).reshape(-1, 1, magnitudes.shape[2])


def _levels(magnitudes: Tensor) -> Tensor:
    return magnitudes.detach().mean(2, keepdim=True)


def magnitudes_of(spectrum: Tensor) -> Tensor:
    return spectrum.abs() if spectrum.is_complex() else spectrum


def with_phase(cleaned: Tensor, spectrum: Tensor, magnitudes: Tensor) -> Tensor:
    if not spectrum.is_complex():
        return cleaned
    return spectrum * torch.where(magnitudes < 1e-15, 0, cleaned / magnitudes.clamp_min(1e-15))


def estimate_noise(
    magnitudes: Tensor, lengths: Tensor, noise_frames: int, noise: Tensor | None, tracking: float | None
) -> Tensor:
    """The noise's mean magnitude, broadcastable against ``magnitudes``, whose padding is 0."""
    start = _first_estimate(magnitudes, lengths, checks.integer("noise_frames", noise_frames, 1), noise)
    if tracking is None:
        return start
    levels = torch.where(valid_mask(magnitudes, lengths), _levels(magnitudes), torch.inf)
    return _track(magnitudes, levels, start, checks.number("tracking", tracking, 0, 1, "[)"))


def clean(
    rule: Rule, x: Tensor, lengths: Lengths, noise_frames: int, noise: Tensor | None, tracking: float | None
) -> Tensor:
    batch = as_frames(x, lengths, allow_complex=True)
    if batch.empty:
        return x.clone()
    spectrum = batch.data if lengths is None else batch.masked()
    magnitudes = magnitudes_of(spectrum)
    cleaned = rule(magnitudes, estimate_noise(magnitudes, batch.lengths, noise_frames, noise, tracking))
    y = with_phase(cleaned, spectrum, magnitudes)
    return batch.restore(y if lengths is None else zero_padding(y, batch.lengths))


class NoiseReducer(Layer):
    """A layer that cleans magnitudes by :meth:`_rule`, given a noise estimate."""

    noise: Tensor | None

    def _take_noise_from(self, noise_frames: int, noise: Noise, tracking: float | None) -> None:
        self.noise_frames = checks.integer("noise_frames", noise_frames, 1)
        self.tracking = None if tracking is None else checks.number("tracking", tracking, 0, 1, "[)")
        self._constant("noise", read_noise_spectrum(noise) if isinstance(noise, (str, os.PathLike)) else noise)
        if self.noise is not None and not (self.noise.isfinite() & (self.noise >= 0)).all():
            raise ValueError("noise must hold finite magnitudes that are not negative")

    def _rule(self, magnitudes: Tensor, noise: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return clean(self._rule, x, lengths, self.noise_frames, self.noise, self.tracking)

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
        noise = (
            state["noise"] if "noise" in state else _first_estimate(magnitudes, lengths, self.noise_frames, self.noise)
        )
        new = {"waiting": last(spectrum, 0)}
        if self.tracking is not None:
            levels = extend(state, "levels", _levels(magnitudes))
            noise, new["levels"] = _track(magnitudes, levels, noise, self.tracking), last(levels, _QUIET_SPAN - 1)
        return with_phase(self._rule(magnitudes, noise), spectrum, magnitudes), new | {"noise": last(noise, 1)}
