"""Spectral subtraction.

A bin of magnitude ``P`` gives ``floor P`` where it is *floored*, and otherwise ``left``::

    left = P - alpha N              for the magnitude rule, floored where left < floor P
    left = sqrt(P^2 - alpha N^2)    for the power rule likewise, and for Julius's where the root is not real

A floored bin has ``dP = g floor`` and ``dfloor = g P``. For the others, with ``h = g / left``, or 0 where that is 0::

    dP = g,    dN = -g alpha,    dalpha = -g N            for the magnitude rule
    dP = h P,  dN = -h alpha N,  dalpha = -h N^2 / 2      for the other two

``dN`` goes back through the noise estimate. A complex bin ``z`` gives ``z ratio``, with ``ratio = result / P``. Its
real gradient is ``g = Re(conj(z) G) / P`` for the complex gradient ``G``, and ``dz = G ratio + (dP - g ratio) z / P``.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.precision import safe_sqrt
from ..operation import CPU, TRITON, Operation
from .noise import clean_magnitudes, estimate


class Rule(IntEnum):
    POWER = 0
    JULIUS = 1
    MAGNITUDE = 2


class Subtraction(NamedTuple):
    alpha: Tensor
    floor: Tensor
    """These two broadcast against ``x``. The kernels take one value for each bin."""
    rule: int
    noise_frames: int
    noise: Tensor | None
    """``(1 or batch, bins)``, instead of the mean of the first ``noise_frames``."""
    tracking: float | None


def has_a_value_for_each_bin(x: Tensor, settings: Subtraction) -> bool:
    return settings.alpha.shape == settings.floor.shape == x.shape[2:]


def rows_share(settings: Subtraction) -> bool:
    has_one_noise = settings.noise is None or len(settings.noise) == 1
    return has_one_noise and settings.alpha.ndim < 3 and settings.floor.ndim < 3


def subtract(magnitudes: Tensor, noise: Tensor, alpha: Tensor, floor: Tensor, rule: int) -> Tensor:
    if rule == Rule.MAGNITUDE:
        return torch.maximum(magnitudes - alpha * noise, floor * magnitudes)
    rest = torch.addcmul(-alpha * noise.square(), magnitudes, magnitudes)
    if rule == Rule.JULIUS:
        return torch.where(rest < 0, floor * magnitudes, safe_sqrt(rest))
    return torch.maximum(safe_sqrt(rest), floor * magnitudes)


def definition(x: Tensor, lengths: Tensor, settings: Subtraction) -> Tensor:
    def clean(magnitudes: Tensor) -> Tensor:
        noise = estimate(magnitudes, lengths, settings.noise_frames, settings.noise, settings.tracking)
        return subtract(magnitudes, noise, settings.alpha, settings.floor, settings.rule)

    return clean_magnitudes(x, lengths, clean)


SUBTRACTION = Operation(
    "subtraction",
    Subtraction,
    plain=definition,
    cpu=lambda: CPU.subtraction.KERNEL,
    triton=lambda: TRITON.subtraction.KERNEL,
    rows_share=rows_share,
    by_row=("noise",),
)
