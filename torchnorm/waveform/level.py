"""The active level of speech."""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Lengths, as_waveforms
from .._core.precision import TINY
from .._ops.plain.activity import ACTIVITY, ENERGY, Activity, thresholds_like

# These three are the standard's.
_TIME_CONSTANT = 0.03
_HANGOVER_SECONDS = 0.2
_MARGIN_DB = 15.9
_ENVELOPE_RATE = 1000  # Hz; the envelope is smooth, so it is not needed at every sample
_LEAST_FALL_DB = 1e-6  # there is no fall if the lowest threshold is already reached
SILENT_LEVEL = -200.0
"""The level of digital silence, in dB."""


def active_level(x: Tensor, lengths: Lengths = None, sample_rate: float = 16000) -> Tensor:
    """Measure the power of speech while it is active, so that pauses do not count.

    This follows method B of ITU-T P.56, but it follows the envelope in steps of 1 ms instead of at every sample.

    Args:
        x: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        sample_rate: The sample rate of the waveforms, in Hz.

    Returns:
        The levels in dB of full scale, ``(batch,)`` or one number. Digital silence gives -200.

    Example:
        >>> burst = torch.cat([torch.full((160000,), 0.1), torch.zeros(160000)])
        >>> round(float(torchnorm.functional.active_level(burst)))
        -20
    """
    batch = as_waveforms(x, lengths)
    step = max(round(checks.sample_rate("sample_rate", sample_rate) / _ENVELOPE_RATE), 1)
    pole = math.exp(-step / (sample_rate * _TIME_CONSTANT))
    hangover = round(_HANGOVER_SECONDS * sample_rate / step) + 1
    measured = ACTIVITY(batch.data, batch.lengths, Activity(step, pole, hangover))
    # For each threshold: how many samples were active, and the level that the energy gives over so many.
    active = measured[:, :ENERGY].detach()
    never_active = active[:, :1] == 0  # such a faint row is measured over its whole length
    power = measured[:, ENERGY:] / torch.where(never_active, batch.lengths[:, None], active).clamp_min(1)
    levels = (10 * power.clamp_min(TINY).log10()).clamp_min(SILENT_LEVEL)
    # The level sought lies the margin above its own threshold: interpolate where that is first reached.
    excess = levels - 20 * thresholds_like(levels).log10() - _MARGIN_DB
    upper = ((excess <= 0) | (active == 0)).int().argmax(1, keepdim=True)
    lower = (upper - 1).clamp_min(0)
    excess_before = excess.gather(1, lower)
    fall = (excess_before - excess.gather(1, upper)).clamp_min(_LEAST_FALL_DB)
    share = torch.where(active.gather(1, upper) > 0, (excess_before / fall).clamp(0, 1), 0)
    level = torch.lerp(levels.gather(1, lower), levels.gather(1, upper), share)[:, 0]
    return level[0] if batch.single else level
