"""Fused CPU loops, and the choice between them and their plain PyTorch twins.

A kernel ``module.name`` is a pair of functions, which work on the units ``first`` to ``stop``::

    name(x, lengths, *coefficients, *options, y, first, stop)
    name_backward(x, lengths, *coefficients, *options, grad, learn, grad_x, grad_coefficients, first, stop)

Coefficients are ``(count, columns)``. If ``learn``, each row's gradients of them are stacked along ``count``.
A module's ``workload`` says what a unit is, if it is not a strip of columns.
"""

import importlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._core.batch import is_readable
from .threads import spread

LANES = 16
_enabled = os.environ.get("TORCHNORM_PLAIN", "0") in ("", "0")


@contextmanager
def plain() -> Iterator[None]:
    """Use the plain twins, as accelerators do."""
    global _enabled
    before, _enabled = _enabled, False
    try:
        yield
    finally:
        _enabled = before


@cache
def _numba_loads() -> bool:
    try:
        numba = importlib.import_module("numba")
    except ImportError as error:
        warnings.warn(f"numba does not load ({error}); torchnorm uses its slower plain path", stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT


def usable(x: Tensor) -> bool:
    return is_readable(x) and _enabled and forward_ad._current_level < 0 and _numba_loads()


@cache
def _load(name: str) -> tuple[Any, Any]:
    module_name, function = name.split(".")
    module = importlib.import_module(f"{__name__}.{module_name}")
    return getattr(module, function), getattr(module, "workload", _strips)


def _strips(x: Any, y: Any, backward: bool) -> tuple[int, int]:
    """The number of units, and their whole cost in elements. Here a unit is ``LANES`` columns of a row."""
    return len(x) * -(-x.shape[2] // LANES), x.size


def _arrays(*values: Any) -> list[Any]:
    return [value.detach().contiguous().numpy() if isinstance(value, Tensor) else value for value in values]


def _forward(name: str, lengths: Tensor, options: tuple[Any, ...], shape: Any, x: Tensor, *rest: Tensor) -> Tensor:
    (function, workload), y = _load(name), x.new_empty(shape)
    arguments = _arrays(x, lengths, *rest, *options, y)
    spread(function, arguments, *workload(arguments[0], y, False))
    return y


def backward(
    name: str, lengths: Tensor, options: tuple[Any, ...], inputs: Sequence[Tensor], grad: Tensor, learn: bool
) -> list[Tensor]:
    """The gradients of ``inputs``, which are ``x`` and the coefficients."""
    x, *coefficients = inputs
    counts = [len(c) for c in coefficients]
    grad_x, per_row = x.new_empty(x.shape), x.new_zeros(x.shape[0], sum(counts), x.shape[-1])
    function, workload = _load(name + "_backward")
    arguments = _arrays(x, lengths, *coefficients, *options, grad, learn, grad_x, per_row)
    spread(function, arguments, *workload(arguments[0], grad, True))
    return [grad_x, *(per_row.sum(0).split(counts) if counts else ())]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, call: tuple[Any, ...], *inputs: Tensor) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(*inputs)
        return _forward(*call[1:], *inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        twin, name, lengths, options, _ = ctx.call
        inputs, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        again = torch.is_grad_enabled()
        if not again and is_readable(grad):
            return None, *backward(name, lengths, options, inputs, grad, any(needed[1:]))
        # A derivative of this derivative is wanted, or the gradient is batched: only the twin can do either.
        with torch.enable_grad():
            wanted = [tensor for tensor, need in zip(inputs, needed, strict=True) if need]
            grads = iter(torch.autograd.grad(twin(*inputs), wanted, grad, create_graph=again, allow_unused=True))
        return None, *(next(grads) if need else None for need in needed)


def run(
    name: str,
    twin: Callable[..., Tensor],
    x: Tensor,
    lengths: Tensor,
    coefficients: Sequence[Tensor] = (),
    options: tuple[Any, ...] = (),
    shape: tuple[int, ...] | None = None,
) -> Tensor:
    """``twin(x, *coefficients)``, by the kernel ``name``. One that does not work on strips needs the ``shape``."""
    columns = x.shape[-1]
    if columns < LANES and shape is None:

        def narrow_twin(*inputs: Tensor) -> Tensor:
            return _fill_lanes(twin(*(tensor[..., :columns] for tensor in inputs)))

        wide = run(name, narrow_twin, _fill_lanes(x), lengths, [_fill_lanes(c) for c in coefficients], options)
        return wide[..., :columns].contiguous()
    inputs = [tensor.contiguous() for tensor in (x, *coefficients)]
    call = (twin, name, lengths, options, shape or x.shape)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _Fused.apply((twin, name, lengths.clone(), *call[3:]), *inputs)
    return _forward(*call[1:], *inputs)


def _fill_lanes(x: Tensor) -> Tensor:
    return torch.nn.functional.pad(x, (0, LANES - x.shape[-1]))
