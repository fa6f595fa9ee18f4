"""Cutting waveforms into windowed frames."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core import checks
from ..._core.batch import FULL_SCALE
from ..._core.pieces import Count, Piece, at_least, at_most
from ..._core.streaming import Call

_LONGEST_FRAME_MS = 1000
_ROUNDING = 1e-6  # samples; a product that should be whole can come out just under it


class Framing(NamedTuple):
    """How a waveform is cut into frames, and what is done to each before its FFT."""

    size: int
    shift: int
    fft_size: int
    preemphasis: float
    zero_mean: bool
    raw_energy: bool

    @property
    def silence(self) -> int:
        """Behind so many zeros, a row's last frame holds nothing else."""
        return self.size + 2 * self.shift

    def frame_counts(self, lengths: Count) -> Any:
        return at_least(lengths - (self.size - self.shift), 0) // self.shift

    def advance(self, chunk: Piece, call: Call) -> tuple[Piece, Count]:
        """The samples from the start of the next frame on, and the number of whole frames in them."""
        samples = call.kept("samples", chunk.data, self.size - 1).then(chunk)
        gap: Count = 0
        if self.shift > self.size:  # the samples between two frames are left out
            gap = call.number("gap", chunk.data)
            skipped = at_most(gap, samples.counts)
            samples = samples.cut(skipped, samples.counts, samples.size)
            gap = gap - skipped
        frames = self.frame_counts(samples.counts)
        done = frames * self.shift
        if self.shift > self.size:
            call.keep_number("gap", gap + at_least(done - samples.counts, 0))
            done = at_most(done, samples.counts)
        call.keep("samples", samples, done, self.size - 1)
        return samples, frames


def next_power_of_two(size: int) -> int:
    """The usual FFT size for a frame of ``size`` samples."""
    return 1 << (size - 1).bit_length()


class Geometry(NamedTuple):
    """In samples."""

    size: int
    shift: int
    fft_size: int


def _samples_in(name: str, milliseconds: float, rate: float) -> int:
    return int(checks.number(name, milliseconds, 0, _LONGEST_FRAME_MS, "(]") * rate / 1000 + _ROUNDING)


def frame_geometry(sample_rate: float, frame_ms: float, shift_ms: float) -> Geometry:
    rate = checks.sample_rate("sample_rate", sample_rate)
    size = _samples_in("frame_ms", frame_ms, rate)
    shift = _samples_in("shift_ms", shift_ms, rate)
    if size < 4:
        raise ValueError(f"frame_ms must span at least 4 samples, got {frame_ms} at {rate:g} Hz")
    if not 1 <= shift <= size:
        raise ValueError(f"shift_ms must be from one sample to frame_ms={frame_ms}, got {shift_ms}")
    return Geometry(size, shift, next_power_of_two(size))


def hamming_at(phase: Tensor) -> Tensor:
    """The Hamming window, whose phase runs from 0 to 2 pi."""
    return 0.54 - 0.46 * phase.cos()


def analysis_window(size: int, hamming: bool, x: Tensor) -> Tensor:
    """The window, times the factor that brings samples to the 16-bit scale."""
    phase = torch.arange(size, device=x.device, dtype=x.dtype) * (2 * math.pi / (size - 1))
    return (hamming_at(phase) if hamming else torch.ones_like(phase)) * FULL_SCALE


def emphasize(frames: Tensor, coefficient: float) -> Tensor:
    """Pre-emphasis inside each frame, whose first sample stands in for the one before it."""
    return torch.sub(frames, torch.cat([frames[..., :1], frames[..., :-1]], -1), alpha=coefficient)
