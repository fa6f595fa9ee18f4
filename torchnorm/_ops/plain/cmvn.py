"""Mean and variance normalization over whole rows.

With ``c`` 1 for a column whose mean is subtracted and otherwise 0, and ``r = 1 / sqrt(max(var, eps))``::

    y = (x - c E[x]) r
    dx = (g - c E[g] - (x - E[x]) r E[g y]) r

The last term comes from the variance. It is left out where that is floored or not used. With a
``correction``, the variance and that term divide by the number of frames less it, and at least by 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import valid_mask, zero_padding
from ..operation import CPU, TRITON, Operation

LARGEST_SQUARED = 1e15
"""Larger values are scaled down before they are squared, so that sums of squares stay within float32."""
SMALLEST_SCALED_VARIANCE = 1e-24
"""The floor under the variance of scaled values. Its root times the scale is below their rounding error."""


class Cmvn(NamedTuple):
    mean_dims: int
    norm_vars: bool
    eps: float
    correction: int


class NoSettings(NamedTuple):
    """For an operation that has none."""


def centred_columns(mean_dims: int, x: Tensor) -> Tensor:
    """1 for each column whose mean is subtracted, and 0 for the others."""
    return (torch.arange(x.shape[-1], device=x.device) < mean_dims).to(x.dtype)


def overflow_guard(x: Tensor) -> Tensor:
    """A divisor for each column that keeps sums of squares within float32; 1 for all ordinary features."""
    return (x.detach().abs().amax(1, keepdim=True) / LARGEST_SQUARED).clamp_min(1)


def floored_deviation(var: Tensor, guard: Tensor, eps: float) -> Tensor:
    """The floored standard deviation, given the variance of ``x / guard``."""
    return (var.clamp_min(min(eps, SMALLEST_SCALED_VARIANCE)).sqrt() * guard).clamp_min(eps**0.5)


def definition(x: Tensor, lengths: Tensor, settings: Cmvn) -> Tensor:
    mask = valid_mask(x, lengths)
    count = lengths.clamp_min(1)[:, None, None]
    x = torch.where(mask, x, 0)
    gap = torch.where(mask, x - x[:, :1].detach(), 0)  # exactly 0 in a constant column
    gap = torch.where(mask, gap - gap.sum(1, keepdim=True) / count, 0)
    y = torch.where(centred_columns(settings.mean_dims, x) > 0, gap, x)
    if not settings.norm_vars:
        return y
    guard = overflow_guard(gap)
    var = (gap / guard).square().sum(1, keepdim=True) / (count - settings.correction).clamp_min(1)
    return torch.where(mask, y / floored_deviation(var, guard, settings.eps), 0)


def moments_shape(x: Tensor, settings: NoSettings) -> tuple[int, ...]:
    return x.shape[0], 2, x.shape[2]


def moments_definition(x: Tensor, lengths: Tensor, settings: NoSettings) -> Tensor:
    """Each row's mean and variance, in float64."""
    x = zero_padding(x, lengths).double()
    counts = lengths.clamp_min(1)[:, None, None]
    origin = x[:, :1].sum(1, keepdim=True)  # makes a constant column's mean exact
    means = origin + zero_padding(x - origin, lengths).sum(1, keepdim=True) / counts
    return torch.cat([means, zero_padding(x - means, lengths).square().sum(1, keepdim=True) / counts], 1)


ROW_CMVN = Operation(
    "cmvn",
    Cmvn,
    plain=definition,
    cpu=lambda: CPU.cmvn.KERNEL,
    triton=lambda: TRITON.cmvn.KERNEL,
)

ROW_MOMENTS = Operation(
    "row_moments",
    NoSettings,
    plain=moments_definition,
    cpu=lambda: CPU.cmvn.MOMENTS_KERNEL,
    output_shape=moments_shape,
)
