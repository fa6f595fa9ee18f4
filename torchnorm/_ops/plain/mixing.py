"""Adding a stretch of noise to each row, at a given ratio of amplitudes.

With ``n`` the stretch, and ``P`` and ``N`` the mean squares of the row and of the stretch::

    y = x + gain n,  where gain = amplitude sqrt(P / N)
    dx = g + x gain sum(g n) / sum(x^2)

The second term of ``dx`` comes from ``P``, so it is absent where ``P`` is given.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..._core.precision import safe_sqrt
from ..operation import CPU, TRITON, Operation

SILENT_NOISE = 1e-18
"""A stretch of no more power counts as digital silence, and is not added."""


class Stretches(NamedTuple):
    """Sample ``t`` of a row's stretch is ``pool[first + (start + t) % size]``. Each row has its own three numbers."""

    pool: Tensor
    first: Tensor
    size: Tensor
    start: Tensor

    @staticmethod
    def of_rows(x: Tensor) -> "Stretches":
        """Each row of ``x`` as its own stretch."""
        rows = torch.arange(x.shape[0], device=x.device)
        return Stretches(x.flatten(), rows * x.shape[1], torch.full_like(rows, x.shape[1]), torch.zeros_like(rows))

    def gathered(self, x: Tensor, lengths: Tensor) -> Tensor:
        """The stretches as a padded batch like ``x``."""
        places = self.start[:, None] + torch.arange(x.shape[1], device=x.device)
        return zero_padding(self.pool[self.first[:, None] + places % self.size[:, None]].to(x.dtype), lengths)


class Mixing(NamedTuple):
    pool: Tensor
    first: Tensor
    size: Tensor
    start: Tensor
    """These four are the ``Stretches``. The pool may be float32 in a computation in float64."""
    amplitude: Tensor
    """For each row, the ratio of the noise's RMS to the speech's. 0 adds nothing."""
    speech_power: Tensor | None
    """``P`` for each row, instead of its mean square."""


def mean_square(x: Tensor, lengths: Tensor) -> Tensor:
    """The padding of ``x`` must be 0."""
    return x.square().sum(1) / lengths.clamp_min(1)


def gain_of(amplitude: Tensor, speech_power: Tensor, noise_power: Tensor) -> Tensor:
    gain = amplitude * safe_sqrt(speech_power) * noise_power.clamp_min(SILENT_NOISE).rsqrt()
    return torch.where((noise_power > SILENT_NOISE) & (amplitude != 0), gain, 0)


def definition(x: Tensor, lengths: Tensor, settings: Mixing) -> Tensor:
    speech = zero_padding(x, lengths)
    noise = Stretches(settings.pool, settings.first, settings.size, settings.start).gathered(x, lengths)
    power = mean_square(speech, lengths) if settings.speech_power is None else settings.speech_power
    gain = gain_of(settings.amplitude, power, mean_square(noise, lengths))
    return zero_padding(speech + gain[:, None] * noise, lengths)


MIXING = Operation(
    "mixing",
    Mixing,
    plain=definition,
    cpu=lambda: CPU.mixing.KERNEL,
    triton=lambda: TRITON.mixing.KERNEL,
    sizes_vary=True,
    by_row=("first", "size", "start", "amplitude", "speech_power"),
)
