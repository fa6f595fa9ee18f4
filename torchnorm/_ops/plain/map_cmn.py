"""Subtracting a running mean that starts from a generic one.

With ``w`` the weight, ``u = x - c mean``, and ``c`` and ``r`` as for global statistics, counting frames from 1::

    y[t] = (u[t] - c (u[1] + ... + u[t]) / (w + t)) r
    dx[j] = (g[j] - c sum over t >= j of g[t] / (w + t)) r

With a weight of 0 the generic mean is not used: the first frame takes its place, and keeps the sums small.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..._core.fitted import FLAG_TOLERANCE
from ..._core.internals import is_readable
from ..._core.precision import TINY
from ..operation import CPU, TRITON, Operation
from .cmvn import centred_columns
from .global_cmvn import scale_of
from .scan import cumulative_sum


class RunningMean(NamedTuple):
    mean: Tensor
    var: Tensor | None
    weight: Tensor
    mean_dims: int
    has_mean: Tensor | None = None
    has_var: Tensor | None = None
    """A layer's flags. Each is 0 or 1, or after an average of states the share of those that had the statistic."""


def as_when_set(value: Tensor, flag: Tensor, unset_value: float) -> Tensor:
    """Take the states that lacked ``flag``, and so held ``unset_value``, out of an average of states."""
    if is_readable(flag) and flag.item() in (0, 1):
        return value
    return torch.where(flag > FLAG_TOLERANCE, (value - (1 - flag) * unset_value) / flag.clamp_min(TINY), value)


def without_flags(settings: RunningMean) -> RunningMean:
    """The same result, from settings that need none."""
    mean, var, weight, mean_dims, has_mean, has_var = settings
    if has_mean is None or has_var is None:
        return settings
    var = None if var is None else as_when_set(var, has_var, 1)
    return RunningMean(as_when_set(mean, has_mean, 0), var, weight * has_mean, mean_dims)


def definition(x: Tensor, lengths: Tensor, settings: RunningMean) -> Tensor:
    settings = without_flags(settings)
    x = zero_padding(x, lengths)
    origin = torch.where(settings.weight > 0, settings.mean, x[:, :1].detach())
    gaps = x - origin
    steps = torch.arange(1, x.shape[1] + 1, device=x.device)[:, None]
    centred = gaps - cumulative_sum(gaps) / (settings.weight + steps)
    y = torch.where(centred_columns(settings.mean_dims, x) > 0, centred, x)
    return zero_padding(y * scale_of(settings.var, x), lengths)


MAP_CMN = Operation(
    "map_cmn",
    RunningMean,
    plain=definition,
    cpu=lambda: CPU.map_cmn.KERNEL,
    triton=lambda: TRITON.map_cmn.KERNEL,
)
MAP_CMN_BY_ROW = Operation(
    "map_cmn_by_row",
    RunningMean,
    plain=definition,
    cpu=lambda: CPU.map_cmn.BY_ROW_KERNEL,
    triton=lambda: TRITON.map_cmn.BY_ROW_KERNEL,
    sizes_vary=True,
    by_row=("mean", "weight"),
    has_backward=False,
)
"""With a mean of ``(batch, 1, columns)`` and a weight of ``(batch, 1, 1)``: streams go on from their means so far."""
