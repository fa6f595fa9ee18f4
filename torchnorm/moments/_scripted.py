"""Global CMVN in the part of Python that TorchScript compiles, for toolkits that export their models that way."""

import torch
from torch import Tensor

from .._core.precision import EPS


def _counts(x: Tensor, lengths: Tensor | list[int]) -> Tensor:
    """The checked lengths, on the device of the batch ``x``."""
    counts = lengths.reshape(-1) if isinstance(lengths, Tensor) else torch.tensor(lengths)
    if counts.is_floating_point():
        raise TypeError("lengths must be integer counts, not fractions")
    if counts.size(0) != x.size(0) or not bool(((counts >= 0) & (counts <= x.size(1))).all()):
        raise ValueError("lengths must hold one count for each row, from 0 to the padded length")
    return counts.to(x.device)


def scripted_global_cmvn(
    x: Tensor,
    lengths: Tensor | list[int] | None,
    mean: Tensor,
    var: Tensor | None,
    mean_dims: int | None,
    eps: float = EPS,  # TorchScript cannot read a global
    largest_half: float = torch.finfo(torch.float16).max,
) -> Tensor:
    if x.dim() not in (2, 3) or x.size(-1) != mean.size(0) or not x.is_floating_point():
        raise ValueError("x must be floating-point, and (batch, time, num_features) or (time, num_features)")
    dtype = torch.float64 if x.dtype == torch.float64 else torch.float32
    offset = mean.to(dtype).to(x.device)
    if mean_dims is not None:
        offset = offset * (torch.arange(x.size(-1), device=x.device) < mean_dims)
    y = (x.unsqueeze(0) if x.dim() == 2 else x).to(dtype) - offset
    if lengths is not None:
        valid = torch.arange(y.size(1), device=x.device) < _counts(y, lengths).unsqueeze(1)
        y = y.masked_fill(~valid.unsqueeze(2), 0.0)
    if var is not None:
        y = y * var.to(dtype).to(x.device).clamp_min(eps).rsqrt()
    if x.dtype == torch.float16:
        y = torch.where(y.isinf(), y, y.clamp(-largest_half, largest_half))
    return y.to(x.dtype).reshape(x.shape)
