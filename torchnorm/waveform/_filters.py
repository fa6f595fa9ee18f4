"""Designing and applying the filters of simulated channels."""

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import is_samples_by_channels, zero_padding
from .._core.internals import is_tracing
from .._core.memory import in_groups_of_rows, is_untracked, new_empty
from .._ops.plain.fourier import fft_size_for, frames_of, spectra_of

_FILTER_SECONDS = 0.032
_SMALLEST_BLOCK = 1024
# The gain rises from 0 at the lowest frequency, and falls to 0 at the highest. All these are in hertz.
_LOWEST_PASSED = 100
_HIGHEST_PASSED = 3600
_SKIRT = 150
_TILT_PIVOT = 1000
_TILT_FLAT_BELOW = 100  # a tilt in octaves has no end toward 0 Hz


def checked_responses(name: str, value: Any, rows: int | None = None) -> Tensor:
    """Impulse responses as ``(taps,)`` or ``(count, taps)``. Each may have an axis for its one channel."""
    taps = checks.finite_tensor(name, value)
    if taps.ndim != 2 or taps.shape[0] != rows:  # a few taps for each row are not samples by channels
        taps = without_channel_axis(taps)
    if taps.ndim not in (1, 2) or not taps.shape[-1]:
        raise ValueError(f"{name} must be (taps,) or (count, taps), got shape {tuple(taps.shape)}")
    if not checks.has_sound(taps):
        raise ValueError(f"{name} holds a silent response, which would erase the speech")
    return taps


def without_channel_axis(x: Tensor) -> Tensor:
    """Drop that axis from recordings of ``(count, 1, samples)``, or from one of ``(samples, 1)``."""
    if x.ndim == 3 and x.shape[1] == 1:
        return x[:, 0]
    if is_samples_by_channels(x) and x.shape[1] > 1:
        raise ValueError(
            f"a tensor of shape {tuple(x.shape)} looks like (samples, channels): give one channel, as x[:, 0]. "
            "If these are many short recordings, give them as x[:, None]"
        )
    return x[:, 0] if is_samples_by_channels(x) and x.shape[1] == 1 else x


def design_frequencies(sample_rate: float, x: Tensor, seconds: float = _FILTER_SECONDS) -> Tensor:
    """Where a filter's gains are given, from 0 Hz to half the sample rate."""
    half = round(sample_rate * seconds / 2)
    return torch.arange(half + 1, device=x.device, dtype=x.dtype) * (sample_rate / 2 / half)


def linear_phase(gains: Tensor) -> Tensor:
    """Centred taps, an odd number of them, with the given gains at the design frequencies."""
    half = gains.shape[-1] - 1
    window = torch.hann_window(2 * half, device=gains.device, dtype=gains.dtype)
    return (torch.fft.irfft(gains).roll(half, -1) * window)[..., 1:]


def telephone_gains(frequencies: Tensor) -> Tensor:
    """Full gain from 300 to 3400 Hz, with room for the window to blur the skirts."""
    rising = ((frequencies - _LOWEST_PASSED) / _SKIRT).clamp(0, 1)
    falling = ((_HIGHEST_PASSED - frequencies) / _SKIRT).clamp(0, 1)
    return rising * falling


def tilt_gains(frequencies: Tensor, db_per_octave: Tensor | float) -> Tensor:
    octaves = (frequencies.clamp_min(_TILT_FLAT_BELOW) / _TILT_PIVOT).log2()
    return 10 ** (db_per_octave * octaves / 20)


def convolved(x: Tensor, taps: Tensor, delay: int) -> Tensor:
    """The convolution of whole rows, without its first ``delay`` samples and in the shape of ``x``.

    It goes by overlap-save, since many short FFTs are faster than a long one, and their size does not follow the batch.
    """
    overlap = taps.shape[-1] - 1
    if is_tracing() or x.shape[1] <= 4 * overlap:  # a number of blocks would tie down a traced size
        size = fft_size_for(x.shape[1] + taps.shape[-1])
        spectrum = torch.fft.rfft(x, size) * torch.fft.rfft(taps, size)
        return torch.fft.irfft(spectrum, size)[:, delay : delay + x.shape[1]]
    size = max(1 << (4 * overlap - 1).bit_length(), _SMALLEST_BLOCK)
    hop = size - overlap

    def in_blocks(rows: Tensor, responses: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(rows, (overlap - delay, delay + -rows.shape[1] % hop))
        blocks = frames_of(spectra_of(padded.unfold(1, size, hop), size) * responses[:, None], size)
        return blocks[:, :, overlap:].flatten(1)[:, : rows.shape[1]]

    return in_groups_of_rows(in_blocks, x, torch.fft.rfft(torch.atleast_2d(taps), size))


def with_gains(x: Tensor, gains: Tensor) -> Tensor:
    """Each row through a filter that has its gains, from 0 Hz to half the sample rate, and that delays nothing."""
    taps = linear_phase(gains)
    return convolved(x, taps, taps.shape[-1] // 2)


def delayed(x: Tensor, delays: Tensor) -> Tensor:
    """Each row by its own number of samples. Zeros come in."""
    size = x.shape[1]
    if is_untracked(x):  # copying takes a tenth of the time of gather, and needs no index
        y = new_empty(x, x.shape, x.dtype).zero_()
        for source, target, delay in zip(x, y, delays.clamp(-size, size).tolist(), strict=True):
            target[max(delay, 0) : size + min(delay, 0)] = source[max(-delay, 0) : size - max(delay, 0)]
        return y
    places = torch.arange(size, device=x.device) - delays[:, None]
    return torch.where((places >= 0) & (places < size), x.gather(1, places.clamp(0, size - 1)), 0)


def filtered(x: Tensor, lengths: Tensor, taps: Tensor, delay: int) -> Tensor:
    """``convolved``, for rows that end at their ``lengths``."""
    return zero_padding(convolved(zero_padding(x, lengths), taps, delay), lengths)


def in_telephone_band(x: Tensor, lengths: Tensor, sample_rate: float) -> Tensor:
    taps = linear_phase(telephone_gains(design_frequencies(sample_rate, x)))
    return filtered(x, lengths, taps, len(taps) // 2)
