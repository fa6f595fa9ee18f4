"""From filter-bank outputs, with the energy in one more column, to the static features.

::

    cepstra = log(max(channels, 1)) @ basis
    dchannels = (g @ basis') / channels,  or 0 where they are floored

The log energy ``e`` has the same gradient, without the basis. Normalized, it is measured from the row's highest::

    y = 1 - scale min(peak - e, depth)
    de = scale g,  or 0 where it is deeper than that

The frames at the peak also share ``-sum(de)`` equally.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask, zero_padding
from ..._core.precision import matmul

CHANNEL_FLOOR = 1.0
"""HTK's floor, on the 16-bit scale."""
ENERGY_FLOOR = 1e-6
"""It is under the energy of any 16-bit frame that is not all zeros."""


class Cepstra(NamedTuple):
    basis: Tensor | None
    """``(channels, columns)``. Without it the result holds the channels."""
    logarithm: bool
    """Whether the channels still need their logarithm taken."""
    energy: bool
    """Whether the log energy follows as the last column."""
    energy_scale: float | None
    """None if the energy is not normalized."""
    silence_floor: float
    """In dB under the row's highest energy."""


def output_shape(x: Tensor, settings: Cepstra) -> tuple[int, ...]:
    rows, frames, width = x.shape
    columns = width - 1 if settings.basis is None else settings.basis.shape[1]
    return rows, frames, columns + int(settings.energy)


def log_channels(channels: Tensor) -> Tensor:
    return channels.clamp_min(CHANNEL_FLOOR).log()


def energy_depth(silence_floor: float) -> float:
    """A ratio of energies in dB, as a difference of natural logarithms."""
    return silence_floor * math.log(10) / 10


def normalized_energy(energy: Tensor, peak: Tensor | float, scale: float, silence_floor: float) -> Tensor:
    return 1 - scale * (peak - energy).clamp_max(energy_depth(silence_floor))


def _highest(energy: Tensor, lengths: Tensor) -> Tensor:
    lowest = math.log(ENERGY_FLOOR)
    valid = torch.where(valid_mask(energy, lengths), energy, lowest)
    return torch.nn.functional.pad(valid, (0, 0, 0, 1), value=lowest).amax(1, keepdim=True)  # a row may have no frames


def definition(x: Tensor, lengths: Tensor, settings: Cepstra) -> Tensor:
    y, energy = zero_padding(x, lengths).split([x.shape[2] - 1, 1], 2)
    if settings.logarithm:
        y = log_channels(y)
    if settings.basis is not None:
        y = matmul(y, settings.basis)
    if settings.energy:
        energy = energy.clamp_min(ENERGY_FLOOR).log()
        if settings.energy_scale is not None:
            energy = normalized_energy(energy, _highest(energy, lengths), settings.energy_scale, settings.silence_floor)
        y = torch.cat([y, energy], 2)
    return zero_padding(y, lengths)
