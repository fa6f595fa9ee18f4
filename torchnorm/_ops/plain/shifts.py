"""Weighted sums of shifted frames, with one pass over the data for each weight in either direction.

``y[t] = sum_k w[k] x[t + k stride]``. The gradient of ``x`` is the same sum over ``g``, padded with zeros and with the
weights reversed, and ``dw[k] = sum_t g[t] x[t + k stride]``. Autograd by itself would fill a tensor of zeros for each
slice and then add those up, which moves twice as much.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core.internals import in_transform, is_compiling, is_tracing

Weight = float | Tensor


def pad_frames(x: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(x, (0, 0, before, after)) if before or after else x


def _is_one(weight: Weight) -> bool:
    return not isinstance(weight, Tensor) and weight == 1


def _add_up(x: Tensor, weights: Sequence[Weight], stride: int) -> Tensor:
    size = x.shape[1] - (len(weights) - 1) * stride
    terms = [(x.narrow(1, k * stride, size), weight) for k, weight in enumerate(weights)]
    if _is_one(weights[-1]):  # starting with a weight of 1 saves a product
        terms.reverse()
    (part, weight), *others = terms
    total = part if _is_one(weight) and others else part * weight
    for part, weight in others:
        if isinstance(weight, Tensor):
            total = torch.addcmul(total, part, weight)
        elif is_compiling():  # the compiler fuses this itself, and its numbers are symbols, which alpha cannot take
            total = total + part * weight
        else:
            total = total.add(part, alpha=weight)
    return total


class _ShiftedSum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stride: int, zeros_before: int, x: Tensor, *weights: Weight) -> Tensor:
        tensors = [weight if isinstance(weight, Tensor) else None for weight in weights]
        learns = any(tensor is not None and tensor.requires_grad for tensor in tensors)
        ctx.stride = stride
        ctx.zeros_before = zeros_before
        ctx.numbers = [None if isinstance(weight, Tensor) else weight for weight in weights]
        ctx.save_for_backward(x if learns else None, *tensors)
        return _add_up(pad_frames(x, zeros_before, 0), weights, stride)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, *tensors = ctx.saved_tensors
        _, _, needs_x, *needs_weights = ctx.needs_input_grad
        weights = [number if tensor is None else tensor for number, tensor in zip(ctx.numbers, tensors, strict=True)]
        reach = (len(weights) - 1) * ctx.stride
        padded = pad_frames(grad, reach - ctx.zeros_before, reach)
        grad_x = shifted_sum(padded, weights[::-1], ctx.stride) if needs_x else None
        grad_weights = [
            (x * padded.narrow(1, reach - k * ctx.stride, x.shape[1])).sum_to_size(weight.shape) if needed else None
            for k, (weight, needed) in enumerate(zip(weights, needs_weights, strict=True))
        ]
        return None, None, grad_x, *grad_weights


def shifted_sum(x: Tensor, weights: Sequence[Weight], stride: int = 1, zeros_before: int = 0) -> Tensor:
    """The sum for every frame that has all its terms, after ``zeros_before`` frames of zeros are put before ``x``."""
    if is_tracing() or in_transform():
        return _add_up(pad_frames(x, zeros_before, 0), weights, stride)
    return _ShiftedSum.apply(stride, zeros_before, x, *weights)
