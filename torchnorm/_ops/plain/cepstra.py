"""From filter-bank outputs, with the energy in one more column, to the static features.

::

    cepstra = (gain log(max(channels + offset, floor)) + bias) @ basis
    dchannels = gain (g @ basis') / (channels + offset),  or 0 where they are floored

The log energy ``e`` is ``log(max(energy, energy_floor))``. Normalized, it is measured from the row's highest::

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
from ..operation import CPU, TRITON, Operation


class Cepstra(NamedTuple):
    basis: Tensor | None = None
    """``(channels, columns)``. Without it the result holds the channels."""
    logarithm: bool = True
    """Whether the channels still need their logarithm taken, with the next four numbers."""
    offset: float = 0.0
    floor: float = 1.0
    gain: float = 1.0
    bias: float = 0.0
    energy: bool = False
    """Whether the log energy follows as the last column."""
    energy_floor: float = 1.0
    energy_scale: float | None = None
    """None if the energy is not normalized."""
    silence_floor: float = 0.0
    """In dB under the row's highest energy."""

    def compressed(self, channels: Tensor) -> Tensor:
        if not self.logarithm:
            return channels
        logs = (channels + self.offset if self.offset else channels).clamp_min(self.floor).log()
        return logs if self.gain == 1 and self.bias == 0 else logs * self.gain + self.bias


def output_shape(x: Tensor, settings: Cepstra) -> tuple[int, ...]:
    rows, frames, width = x.shape
    columns = width - 1 if settings.basis is None else settings.basis.shape[1]
    return rows, frames, columns + int(settings.energy)


def energy_depth(silence_floor: float) -> float:
    """A ratio of energies in dB, as a difference of natural logarithms."""
    return silence_floor * math.log(10) / 10


def normalized_energy(energy: Tensor, peak: Tensor | float, scale: float, silence_floor: float) -> Tensor:
    return 1 - scale * (peak - energy).clamp_max(energy_depth(silence_floor))


def _highest(energy: Tensor, lengths: Tensor, floor: float) -> Tensor:
    lowest = math.log(floor)
    valid = torch.where(valid_mask(energy, lengths), energy, lowest)
    return torch.nn.functional.pad(valid, (0, 0, 0, 1), value=lowest).amax(1, keepdim=True)  # a row may have no frames


def definition(x: Tensor, lengths: Tensor, settings: Cepstra) -> Tensor:
    y, energy = zero_padding(x, lengths).split([x.shape[2] - 1, 1], 2)
    y = settings.compressed(y)
    if settings.basis is not None:
        y = matmul(y, settings.basis)
    if settings.energy:
        energy = energy.clamp_min(settings.energy_floor).log()
        if settings.energy_scale is not None:
            peak = _highest(energy, lengths, settings.energy_floor)
            energy = normalized_energy(energy, peak, settings.energy_scale, settings.silence_floor)
        y = torch.cat([y, energy], 2)
    return zero_padding(y, lengths)


CEPSTRA = Operation(
    "cepstra",
    Cepstra,
    plain=definition,
    cpu=lambda: CPU.cepstra.KERNEL,
    triton=lambda: TRITON.cepstra.KERNEL,
    output_shape=output_shape,
)
