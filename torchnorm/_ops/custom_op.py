"""Fused operations as PyTorch custom operators, which ``torch.compile`` calls without looking inside."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, get_type_hints

import torch
from torch import Tensor

from .records import Implementations, Settings, coefficients, is_coefficient

_SCHEMA_TYPES: dict[Any, str] = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    int: "SymInt",
    int | None: "SymInt?",
    str: "str",
    float: "float",
    float | None: "float?",
    tuple[int, ...]: "SymInt[]",
    tuple[float, ...]: "float[]",
}


def _is_record(value: Any) -> bool:
    return isinstance(value, tuple) and type(value) is not tuple


def flattened(settings: Any) -> list[Any]:
    """An operator takes no records, so the fields of those among the settings stand in their place."""
    return [leaf for value in settings for leaf in (flattened(value) if _is_record(value) else [value])]


@cache
def _hints(record: type) -> list[Any]:
    return list(get_type_hints(record).values())


def _schema_types(record: type) -> list[str]:
    return [
        name
        for hint in _hints(record)
        for name in ([_SCHEMA_TYPES[hint]] if hint in _SCHEMA_TYPES else _schema_types(hint))
    ]


def _rebuilt(record: Any, values: Iterator[Any]) -> Any:
    """An operator gets lists for tuples."""
    fields = [next(values) if hint in _SCHEMA_TYPES else _rebuilt(hint, values) for hint in _hints(record)]
    return record._make(tuple(value) if isinstance(value, list) else value for value in fields)


def register(
    operation: Implementations[Settings],
    output: Callable[[Tensor, Tensor, Settings, torch.dtype], Tensor],
    gradients: Callable[[Tensor, Tensor, Settings, Tensor, bool], list[Tensor]],
) -> Callable[..., Tensor]:
    """Define the operator ``(x, lengths, dtype, *settings)`` and its backward operator, and return the first."""
    fields = "".join(f", {kind} value{place}" for place, kind in enumerate(_schema_types(operation.settings_type)))

    def settings_of(values: Any) -> Settings:
        return _rebuilt(operation.settings_type, iter(values))

    @torch.library.custom_op(
        f"torchnorm::{operation.name}",
        mutates_args=(),
        schema=f"(Tensor x, Tensor lengths, ScalarType dtype{fields}) -> Tensor",
    )
    def forward(x: Tensor, lengths: Tensor, dtype: torch.dtype, *values: Any) -> Tensor:
        with torch.no_grad():
            return output(x, lengths, settings_of(values), dtype).contiguous()

    @torch.library.custom_op(
        f"torchnorm::{operation.name}_backward",
        mutates_args=(),
        schema=f"(Tensor x, Tensor lengths, Tensor grad, bool learn{fields}) -> Tensor[]",
    )
    def backward(x: Tensor, lengths: Tensor, grad: Tensor, learn: bool, *values: Any) -> list[Tensor]:
        with torch.no_grad():
            grad_x, *learned = gradients(x, lengths, settings_of(values), grad, learn)
        # The results of an operator must not share memory.
        return [grad_x.contiguous(), *(part.clone(memory_format=torch.contiguous_format) for part in learned)]

    @forward.register_fake
    def _(x: Tensor, lengths: Tensor, dtype: torch.dtype, *values: Any) -> Tensor:
        return x.new_empty(operation.output_shape(x, settings_of(values)), dtype=dtype)

    @backward.register_fake
    def _(x: Tensor, lengths: Tensor, grad: Tensor, learn: bool, *values: Any) -> list[Tensor]:
        inputs = [x, *coefficients(settings_of(values))] if learn else [x]
        return [tensor.new_empty(tensor.shape) for tensor in inputs]

    def remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, lengths, _, *values = inputs
        ctx.numbers = [None if isinstance(value, Tensor) else value for value in values]
        ctx.save_for_backward(x, lengths, *(value if isinstance(value, Tensor) else None for value in values))
        ctx.learn = any(coefficient.requires_grad for coefficient in coefficients(settings_of(values)))

    def pull_back(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, lengths, *tensors = ctx.saved_tensors
        values = [number if tensor is None else tensor for number, tensor in zip(ctx.numbers, tensors, strict=True)]
        grad_x, *learned = backward(x, lengths, grad, ctx.learn, *values)
        waiting = iter(learned)
        return grad_x, None, None, *(next(waiting, None) if is_coefficient(value) else None for value in values)

    forward.register_autograd(pull_back, setup_context=remember)
    return forward
