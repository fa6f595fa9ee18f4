"""The active level of speech."""

import math

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Lengths, as_waveforms, valid_mask
from .._ops.plain.scan import all_pole, trailing_max

_TIME_CONSTANT, _HANGOVER, _MARGIN_DB = 0.03, 0.2, 15.9
_THRESHOLDS = 24  # halving from 4 times full scale
_SILENCE = 1e-20


def active_level(x: Tensor, lengths: Lengths = None, sample_rate: float = 16000) -> Tensor:
    """Each row's power while it is active, in dB of full scale, after ITU-T P.56 (method B).

    The envelope is followed in steps of 1 ms instead of every sample. Digital silence gives -200.

    Example:
        >>> burst = torch.cat([torch.full((160000,), 0.1), torch.zeros(160000)])
        >>> round(float(torchnorm.functional.active_level(burst)))
        -20
    """
    batch = as_waveforms(x, lengths)
    step = max(round(checks.sample_rate("sample_rate", sample_rate) / 1000), 1)
    samples = torch.nn.functional.pad(batch.masked(), (0, 2 * step))
    pole = math.exp(-step / (sample_rate * _TIME_CONSTANT))
    envelope = samples.detach().abs().unfold(1, step, step).mean(2, keepdim=True)
    for _ in range(2):
        envelope = all_pole((1 - pole) * envelope, [pole], pole)
    held = trailing_max(envelope, round(_HANGOVER * sample_rate / step) + 1)
    thresholds = 2.0 ** torch.arange(3 - _THRESHOLDS, 3, device=x.device, dtype=samples.dtype)
    active = ((held >= thresholds) & valid_mask(held, (batch.lengths + step - 1) // step)).sum(1) * step
    energy = samples.square().sum(1, keepdim=True)
    levels = 10 * (energy / torch.minimum(active, batch.lengths[:, None]).clamp_min(1)).clamp_min(_SILENCE).log10()
    # The level sought lies the margin above its own threshold: interpolate where that is first reached.
    excess = levels - 20 * thresholds.log10() - _MARGIN_DB
    upper = ((excess <= 0) | (active == 0)).int().argmax(1, keepdim=True)
    lower = (upper - 1).clamp_min(0)
    above, below = excess.gather(1, lower), excess.gather(1, upper)
    share = torch.where(active.gather(1, upper) > 0, (above / (above - below).clamp_min(1e-6)).clamp(0, 1), 0)
    level = torch.lerp(levels.gather(1, lower), levels.gather(1, upper), share)[:, 0]
    return level[0] if batch.single else level
