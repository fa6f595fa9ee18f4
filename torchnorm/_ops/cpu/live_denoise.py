"""A step of ``Denoise`` with subtraction of the running estimate, for calls that are under way. A unit is a row.

The plain step makes some 300 small operations of PyTorch, which take ten times as long as these loops and their FFTs.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .compiler import loop
from .threads import spread


class Rule(NamedTuple):
    """The power rule of subtraction, and the constants of ``spectral/_running.py``."""

    alpha: float
    floor: float
    smoothing: float
    decay: float
    mean_over_floor: float
    silent: float
    least_power: float
    settling: float
    fade_in: float


class Frames(NamedTuple):
    shift: int
    fft_size: int
    preemphasis: float
    dry: float
    window: Any
    synthesis_window: Any


class Calls(NamedTuple):
    """The state of the streams."""

    samples: Any
    held: Any
    power: Any
    inverse: Any
    age: Any
    overlap: Any


@loop
def _cut(x: Any, lengths: Any, frames: Frames, calls: Calls, windowed: Any, counts: Any, first: int, stop: int) -> None:
    """``windowed`` gets each frame with its pre-emphasis, and then without."""
    window, shift = frames.window, frames.shift
    size = len(window)
    preemphasis = np.float32(frames.preemphasis)
    line = np.zeros(size + x.shape[1], np.float32)
    for row in range(first, stop):
        before = min(max(calls.held[row], 0), size - 1)  # the state has been in the user's hands
        total = before + lengths[row]
        for n in range(total):
            line[n] = calls.samples[row, n] if n < before else x[row, n - before]
        counts[row] = max(total - (size - shift), 0) // shift
        for t in range(counts[row]):
            frame = line[t * shift : t * shift + size]
            emphasized, plain = windowed[0, row, t], windowed[1, row, t]
            emphasized[0] = (1 - preemphasis) * frame[0] * window[0]
            for n in range(1, size):
                emphasized[n] = (frame[n] - preemphasis * frame[n - 1]) * window[n]
            for n in range(size):
                plain[n] = frame[n] * window[n]
        calls.held[row] = total - counts[row] * shift
        for n in range(size - 1):
            calls.samples[row, n] = line[counts[row] * shift + n] if n < calls.held[row] else 0


@loop
def _clean(spectra: Any, counts: Any, rule: Rule, dry: float, calls: Calls, first: int, stop: int) -> None:
    """Apply the gains to the second half of ``spectra``, whose last axis has real and imaginary parts in turn."""
    bins = spectra.shape[3] // 2
    smoothing, decay, floor = np.float32(rule.smoothing), np.float32(rule.decay), np.float32(rule.floor)
    least_power, wet, one = np.float32(rule.least_power), np.float32(1 - dry), np.float32(1)
    powers = np.zeros(bins, np.float32)
    for row in range(first, stop):
        smoothed, inverse = calls.power[row, 0], calls.inverse[row, 0]
        for t in range(counts[row]):
            heard, spectrum = spectra[0, row, t], spectra[1, row, t]
            for k in range(bins):
                powers[k] = heard[2 * k] * heard[2 * k] + heard[2 * k + 1] * heard[2 * k + 1]
            has_sound = powers.max() > (bins * rule.silent) ** 2 or np.sqrt(powers).mean() > rule.silent
            age = min(calls.age[row, 0, 0] + 1, rule.settling + rule.fade_in) if has_sound else 0.0
            calls.age[row, 0, 0] = age
            is_settled = np.float32(age > rule.settling)
            share = max(age - rule.settling, 0) / rule.fade_in
            subtracted = np.float32(rule.alpha * (share * rule.mean_over_floor) ** 2)
            for k in range(bins):
                smoothed[k] = smoothing * smoothed[k] + (one - smoothing) * powers[k]
                inverse[k] = np.maximum(decay * inverse[k], is_settled / math.sqrt(smoothed[k] + least_power))
                left = one - subtracted / (inverse[k] * inverse[k] * powers[k] + least_power)
                gain = one - wet + wet * math.sqrt(np.maximum(left, floor * floor))
                spectrum[2 * k] *= gain
                spectrum[2 * k + 1] *= gain


@loop
def _add(cleaned: Any, counts: Any, frames: Frames, overlap: Any, y: Any, first: int, stop: int) -> None:
    window, shift = frames.synthesis_window, frames.shift
    line = np.zeros(cleaned.shape[1] * shift + len(window), np.float32)
    for row in range(first, stop):
        line[:] = 0
        for n in range(overlap.shape[1]):
            line[n] = overlap[row, n]
        for t in range(counts[row]):
            part, frame = line[t * shift :], cleaned[row, t]
            for n in range(len(window)):
                part[n] += frame[n] * window[n]
        for n in range(counts[row] * shift):
            y[row, n] = line[n]
        for n in range(overlap.shape[1]):
            overlap[row, n] = line[counts[row] * shift + n]


def advance(x: Tensor, lengths: Tensor, frames: Frames, rule: Rule, before: Calls) -> tuple[Tensor, Tensor, Calls]:
    """The samples that are ready and their counts, and the next state. All floats are float32."""
    rows, width = x.shape
    calls = Calls(*(np.array(value.numpy(), order="C") for value in before))
    windowed = np.zeros((2, rows, (width - 1) // frames.shift + 1, frames.fft_size), np.float32)
    counts = np.empty(rows, np.int64)
    y = np.zeros((rows, width + len(frames.window) - 1), np.float32)
    cost = windowed.size
    spread(_cut, (x.contiguous().numpy(), lengths.contiguous().numpy(), frames, calls, windowed, counts), rows, cost)
    spectra = torch.fft.rfft(torch.from_numpy(windowed))
    spread(_clean, (spectra.numpy().view(np.float32), counts, rule, frames.dry, calls), rows, cost)
    cleaned = torch.fft.irfft(spectra[1], frames.fft_size)
    spread(_add, (cleaned.numpy(), counts, frames, calls.overlap, y), rows, cost)
    return torch.from_numpy(y), torch.from_numpy(counts * frames.shift), Calls(*map(torch.from_numpy, calls))
