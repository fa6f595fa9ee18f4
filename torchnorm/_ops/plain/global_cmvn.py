"""Normalization with a given mean and variance.

With ``c`` 1 for a column whose mean is subtracted and otherwise 0::

    y = (x - c mean) r,  where r = 1 / sqrt(max(var, EPS))
    dx = g r
"""

from typing import NamedTuple

from torch import Tensor

from ..._core.batch import zero_own_padding
from ..._core.memory import is_untracked
from ..._core.precision import EPS
from ..operation import TRITON, Operation
from .cmvn import centred_columns


class GivenMoments(NamedTuple):
    mean: Tensor
    var: Tensor | None
    mean_dims: int


def scale_of(var: Tensor | None, x: Tensor) -> Tensor:
    return x.new_ones(x.shape[-1]) if var is None else var.clamp_min(EPS).rsqrt()


def offset_of(settings: GivenMoments) -> Tensor:
    mean = settings.mean
    return mean if settings.mean_dims == mean.shape[-1] else mean * centred_columns(settings.mean_dims, mean)


def definition(x: Tensor, lengths: Tensor, settings: GivenMoments) -> Tensor:
    centred = zero_own_padding(x - offset_of(settings), lengths)
    scale = scale_of(settings.var, x)
    return centred.mul_(scale) if is_untracked(centred) and is_untracked(scale) else centred * scale


GLOBAL_CMVN = Operation(
    "global_cmvn",
    GivenMoments,
    plain=definition,
    triton=lambda: TRITON.global_cmvn.KERNEL,
)
