"""What ITU-T P.56 measures on a waveform: its energy, and how long its envelope stays above each of many thresholds.

The result has a column for each threshold, and then one for the energy. Only that has a slope: ``dx = 2 x g[ENERGY]``.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask, zero_padding
from ..operation import CPU, Operation
from .scan import all_pole, trailing_max

THRESHOLD_COUNT = 24
LOWEST_EXPONENT = -21
"""The thresholds double from 2 to this power, and end at 4 times full scale."""
ENERGY = THRESHOLD_COUNT


class Activity(NamedTuple):
    step: int
    """The envelope has a value for every so many samples."""
    pole: float
    """That of each of the envelope's two smoothing filters."""
    hangover: int
    """A threshold counts as reached for so many values of the envelope, from the one that reaches it."""


def output_shape(x: Tensor, settings: Activity) -> tuple[int, int]:
    return x.shape[0], THRESHOLD_COUNT + 1


def thresholds_like(x: Tensor) -> Tensor:
    return 2.0 ** torch.arange(LOWEST_EXPONENT, LOWEST_EXPONENT + THRESHOLD_COUNT, device=x.device, dtype=x.dtype)


def definition(x: Tensor, lengths: Tensor, settings: Activity) -> Tensor:
    step, pole, hangover = settings
    samples = torch.nn.functional.pad(zero_padding(x, lengths), (0, 2 * step))
    envelope = samples.detach().abs().unfold(1, step, step).mean(2, keepdim=True)
    for _ in range(2):
        envelope = all_pole((1 - pole) * envelope, [pole], pole)
    held = trailing_max(envelope, hangover)
    is_active = (held >= thresholds_like(x)) & valid_mask(held, (lengths + step - 1) // step)
    active_samples = torch.minimum(is_active.sum(1) * step, lengths[:, None])
    return torch.cat([active_samples.to(x.dtype), samples.square().sum(1, keepdim=True)], 1)


ACTIVITY = Operation(
    "activity",
    Activity,
    plain=definition,
    cpu=lambda: CPU.activity.KERNEL,
    output_shape=output_shape,
)
