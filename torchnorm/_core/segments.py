"""Moving segments in plain PyTorch, a piece of the time axis at a time so that memory stays near the input's size."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .batch import is_tracing

_MOST_PIECES = 64

Piece = Callable[..., Tensor]
"""``piece(start, stop, x, *more)`` gives the outputs ``start`` to ``stop``."""


def segments(x: Tensor, lengths: Tensor, halves: Tensor, reach: int, start: int, stop: int) -> tuple[Tensor, Tensor]:
    """``(batch, frames, 2 * reach + 1, columns)`` values less their centre frame, 0 where the mask is false."""
    centres = torch.arange(start, stop, device=x.device)[:, None]
    offsets = torch.arange(-reach, reach + 1, device=x.device)
    index, ends = centres + offsets, lengths[:, None, None]
    mask = ((index >= 0) & (index < ends) & (centres < ends))[..., None] & (offsets.abs()[:, None] <= halves)
    return torch.where(mask, x[:, index.clamp(0, x.shape[1] - 1)] - x[:, centres], 0), mask


def useful_reach(reach: int, x: Tensor) -> int:
    return reach if is_tracing() else min(reach, x.shape[1])


def _cuts(start: int, stop: int, reach: int) -> list[tuple[int, int]]:
    count = min(stop - start, max(reach, 1), _MOST_PIECES)
    return [(start + (stop - start) * k // count, start + (stop - start) * (k + 1) // count) for k in range(count)]


def piecewise_gradients(piece: Piece, start: int, stop: int, reach: int, inputs: Any, grad: Tensor) -> list[Tensor]:
    totals = [torch.zeros_like(tensor) for tensor in inputs]
    for a, b in _cuts(start, stop, reach):
        pull = torch.func.vjp(lambda *tensors, a=a, b=b: piece(a, b, *tensors), *inputs)[1]
        totals = [total + part for total, part in zip(totals, pull(grad[:, a - start : b - start]), strict=True)]
        del pull  # or two pieces' graphs would be alive at once
    return totals


def _join(piece: Piece, start: int, stop: int, reach: int, *inputs: Tensor) -> Tensor:
    return torch.cat([piece(a, b, *inputs).contiguous() for a, b in _cuts(start, stop, reach)], 1)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, plan: tuple[Any, ...], *inputs: Tensor) -> Tensor:
        ctx.plan = plan
        ctx.save_for_backward(*inputs)
        return _join(*plan, *inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        piece, start, stop, reach = ctx.plan
        return None, *piecewise_gradients(piece, start, stop, reach, ctx.saved_tensors, grad)


def piecewise(piece: Piece, start: int, stop: int, reach: int, *inputs: Tensor) -> Tensor:
    if is_tracing():  # an exported graph has no loop whose bounds could follow the length
        return piece(start, stop, *inputs)
    if torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0:
        return _join(piece, start, stop, reach, *inputs)
    return _Recomputed.apply((piece, start, stop, reach), *inputs)


def wants_opaque_op() -> bool:
    """Under ``torch.compile``, which would unroll the pieces, windowed work hides in a custom operator."""
    return torch.compiler.is_compiling() and not torch.compiler.is_exporting()
