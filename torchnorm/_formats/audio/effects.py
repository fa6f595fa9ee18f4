"""What a list or a manifest asks to be done to a recording, as SoX and Lhotse do it."""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import FULL_SCALE
from ..files import FileFormatError, PathLike
from .resampling import resample
from .sound_files import MAX_SAMPLES, RATES

SPEEDS = (0.1, 10.0)
_LHOTSE_ZERO_CROSSINGS = 6
_LHOTSE_BANDWIDTH = 0.99


class Change(Enum):
    RESAMPLE = auto()
    """To the rate that is the value. 0 stands for the rate that the recording had before its speed was changed."""
    RELABEL = auto()
    """The samples are taken to have this rate, whatever their header says."""
    SOX_SPEED = auto()
    """Only the rate is multiplied, and a later ``RESAMPLE`` does the work."""
    DECIMATE = auto()
    """Every n-th sample is kept, with no filter."""
    SOX_VOLUME = auto()
    """It clips."""
    LHOTSE_VOLUME = auto()
    LHOTSE_SPEED = auto()
    DELAY = auto()
    """So many seconds of zeros come first."""
    DURATION = auto()
    """The end is cut, or zeros are added, to give so many seconds."""


class Effect(NamedTuple):
    change: Change
    value: float


def _resampled_as_in_lhotse(samples: np.ndarray, rate: int, target: int) -> np.ndarray:
    """Its filter is a short sinc under a Hann window, whose images show in the highest mel bins."""
    from scipy.signal import resample_poly

    common = math.gcd(rate, target)
    up = target // common
    down = rate // common
    crossings_per_tap = _LHOTSE_BANDWIDTH / max(up, down)
    reach = int(_LHOTSE_ZERO_CROSSINGS / crossings_per_tap)
    crossings = np.arange(-reach, reach + 1) * crossings_per_tap
    window = np.cos(crossings * np.pi / (2 * _LHOTSE_ZERO_CROSSINGS)) ** 2
    return resample_poly(samples, up, down, window=crossings_per_tap * np.sinc(crossings) * window).astype(np.float32)


def apply(effects: Sequence[Effect], waveform: Tensor, rate: int, path: PathLike) -> tuple[Tensor, int]:
    """The samples after each effect in turn, and their rate."""

    def within_limit(count: float) -> int:
        if count > MAX_SAMPLES:
            raise FileFormatError(path, f"its listed effects give {count:.0f} samples, over the limit of {MAX_SAMPLES}")
        return int(count + 0.5)

    samples = waveform.numpy()
    speed = 1.0  # the samples stand for ``rate * speed`` a second
    for change, value in effects:
        if change in (Change.RESAMPLE, Change.RELABEL) and not RATES[0] <= (value or rate) <= RATES[1]:
            raise FileFormatError(path, f"it is listed with the impossible rate of {value:g} Hz")
        match change:
            case Change.RESAMPLE if speed == 1:
                within_limit(len(samples) * value / rate)
                samples = resample(torch.from_numpy(samples), rate, int(value or rate)).numpy()
                rate = int(value or rate)
            case Change.RESAMPLE:
                import soxr

                within_limit(len(samples) * (value or rate) / (rate * speed))
                samples = soxr.resample(samples, rate * speed, value or rate)
                rate = int(value or rate)
                speed = 1.0
            case Change.RELABEL:
                rate = int(value)
            case Change.SOX_SPEED:
                speed *= value
            case Change.DECIMATE:
                samples = np.ascontiguousarray(samples[:: int(value)])
                speed /= value
            case Change.SOX_VOLUME:
                samples = np.clip(samples * value, -1, 1 - 1 / FULL_SCALE)
            case Change.LHOTSE_VOLUME:
                samples = samples * value
            case Change.LHOTSE_SPEED:
                within_limit(len(samples) / value)
                samples = _resampled_as_in_lhotse(samples, round(rate * value), rate)
            case Change.DELAY:
                samples = np.pad(samples, (within_limit(value * rate), 0))
            case Change.DURATION:
                count = within_limit(value * rate)
                samples = np.pad(samples[:count], (0, max(count - len(samples), 0)))
        if not SPEEDS[0] <= speed <= SPEEDS[1]:
            raise FileFormatError(path, f"it is listed with a speed of {speed:g}, outside {SPEEDS[0]} to {SPEEDS[1]}")
    if not len(samples):
        raise FileFormatError(path, "its listed effects leave no samples")
    return torch.from_numpy(samples), rate
