"""Cutting waveforms into windowed frames, as HTK does."""

import math

import torch
from torch import Tensor

from ..._core import checks
from ..._core.batch import FULL_SCALE


def next_power_of_two(size: int) -> int:
    """The usual FFT size for a frame of ``size`` samples."""
    return 1 << (size - 1).bit_length()


def frame_geometry(sample_rate: float, frame_ms: float, shift_ms: float) -> tuple[int, int, int]:
    """The frame size, the shift and the FFT size, in samples."""
    rate = checks.sample_rate("sample_rate", sample_rate)
    size, shift = (
        int(checks.number(name, value, 0, 1000, "(]") * rate / 1000 + 1e-6)
        for name, value in (("frame_ms", frame_ms), ("shift_ms", shift_ms))
    )
    if size < 4:
        raise ValueError(f"frame_ms must span at least 4 samples, got {frame_ms} at {rate:g} Hz")
    if not 1 <= shift <= size:
        raise ValueError(f"shift_ms must be from one sample to frame_ms={frame_ms}, got {shift_ms}")
    return size, shift, next_power_of_two(size)


def analysis_window(size: int, hamming: bool, x: Tensor) -> Tensor:
    """The window, times the factor that brings samples to the 16-bit scale."""
    phase = torch.arange(size, device=x.device, dtype=x.dtype) * (2 * math.pi / (size - 1))
    return (0.54 - 0.46 * phase.cos() if hamming else torch.ones_like(phase)) * FULL_SCALE


def emphasize(frames: Tensor, coefficient: float) -> Tensor:
    """Pre-emphasis inside each frame, whose first sample stands in for the one before it."""
    return torch.sub(frames, torch.cat([frames[..., :1], frames[..., :-1]], -1), alpha=coefficient)
