"""What several families of augmentations use."""

from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation
from .._core.constants import Constant
from .._core.internals import is_readable
from .._core.ranges import pick
from ..waveform._filters import design_frequencies

_FILTER_SECONDS = 0.064  # this resolves about 30 Hz
_PERIODS = (65521, 65537)  # two primes


class WithRate(Augmentation):
    """An augmentation that speaks of hertz or of seconds."""

    _checks: ClassVar[Checks] = {**Augmentation._checks, "sample_rate": checks.sample_rate}
    sample_rate: float

    def _frequencies(self, x: Tensor) -> Tensor:
        """Those at which ``with_gains`` takes its gains."""
        return design_frequencies(self.sample_rate, x, _FILTER_SECONDS)


def noise_table() -> Constant:
    """For ``white_noise``: a period of Gaussian values, and then one of signs."""
    values = torch.randn(sum(_PERIODS), generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu")
    return Constant("noise", torch.cat([values[: _PERIODS[0]], values[_PERIODS[0] :].sign()]), torch.float32)


def noise_seeds(numbers: Tensor) -> Tensor:
    """One integer for each row, from two uniform numbers."""
    return pick(numbers[:, 0], _PERIODS[0]) * _PERIODS[1] + pick(numbers[:, 1], _PERIODS[1])


def _repeated(period: Tensor, starts: Tensor, samples: int) -> Tensor:
    starts = starts % len(period)
    if is_readable(starts):  # copying takes a fraction of the time of indexing
        rows = period.new_empty(len(starts), samples)
        for row, start in zip(rows, starts.tolist(), strict=True):
            for first in range(-start, samples, len(period)):
                row[max(first, 0) : first + len(period)] = period[max(-first, 0) : samples - first]
        return rows
    return period[(starts[:, None] + torch.arange(samples, device=starts.device)) % len(period)]


def white_noise(table: Tensor, seeds: Tensor, samples: int) -> Tensor:
    """Gaussian noise that follows from each row's seed alone, so that it can be replayed on any device.

    It is the product of two tables that repeat. The signs make it as good as new wherever they fall differently, and
    the pair comes round only after 4e9 samples.
    """
    values, signs = table.split(_PERIODS)
    return _repeated(values, seeds // _PERIODS[1], samples).mul_(_repeated(signs, seeds, samples))
