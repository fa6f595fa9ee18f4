"""Per-channel energy normalization. The layer has the formula. The kernel has no gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..._core.precision import TINY
from ..operation import TRITON, Operation
from .filters import LINEAR_FILTER, LinearFilter

LEAST_SMOOTHING = 1e-3
"""In a tensor."""


class PcenTable(NamedTuple):
    """Its tensors have a value for each column."""

    smoothing: Tensor
    gain: Tensor
    bias: Tensor
    power: Tensor
    eps: float
    initial: float | None


def _smoothed(energies: Tensor, lengths: Tensor, before: Tensor, smoothing: float | Tensor) -> Tensor:
    """``M`` for the frame ``before`` the first, and then for each frame."""
    if isinstance(smoothing, Tensor):
        by_channel = smoothing.expand(energies.shape[2])
        slowest = 1 - LEAST_SMOOTHING
        settings = LinearFilter(column_taps=by_channel[:, None], feedback_tensor=1 - by_channel, radius=slowest)
    else:
        settings = LinearFilter((smoothing,), feedback=1 - smoothing, radius=1 - smoothing)
    settings = settings._replace(order=1, head=1, keep_edges=True)
    return LINEAR_FILTER(torch.cat([before, energies], 1), lengths + 1, settings)


def _compressed(x: Tensor, bias: float | Tensor, power: float | Tensor) -> Tensor:
    if not isinstance(power, Tensor) and power == 0:
        return x.log1p()
    if not isinstance(bias, Tensor) and bias < TINY:
        return torch.where(x <= TINY, 0, x.clamp_min(TINY) ** power)
    # (x + d)^r - d^r is d^r (exp(r log(1 + x / d)) - 1), which does not cancel where x is small.
    return (power * (x / bias).log1p()).expm1() * bias**power


def starting_level(x: Tensor, initial: float | None) -> Tensor:
    """``M`` before the first frame."""
    return x[:, :1].clamp_min(0) if initial is None else torch.full_like(x[:, :1], initial)


def normalize(
    x: Tensor,
    lengths: Tensor,
    before: Tensor | None,
    coefficients: Sequence[float | Tensor],
    eps: float,
    initial: float | None,
) -> tuple[Tensor, Tensor]:
    """The result, and ``M``."""
    energies = zero_padding(x, lengths).clamp_min(0)
    if before is None:
        before = starting_level(energies, initial)
    smoothing, gain, bias, power = coefficients
    smoothed = _smoothed(energies, lengths, before, smoothing)[:, 1:]
    controlled = energies * (-gain * (eps + smoothed).log()).exp()
    return zero_padding(_compressed(controlled, bias, power), lengths), smoothed


def definition(x: Tensor, lengths: Tensor, table: PcenTable) -> Tensor:
    return normalize(
        x, lengths, None, (table.smoothing, table.gain, table.bias, table.power), table.eps, table.initial
    )[0]


PCEN_OF_TABLE = Operation("pcen", PcenTable, plain=definition, triton=lambda: TRITON.pcen.KERNEL, has_backward=False)
