"""Calling a fused operation: finding its kernel, in eager mode and under ``torch.compile``."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.batch import Batch
from .._core.internals import is_compiling, is_ordinary
from . import backend, custom_op, fallback
from .backend import Backend
from .compiling import on_compiler_thread
from .first_use import Need, is_row_kernel_trusted, is_trusted
from .kernels import BoundKernel
from .records import Implementations, Kernel, Settings, coefficients

OPERATIONS: dict[str, "Operation[Any]"] = {}
"""All that have been defined, by name."""


class _OnFirstUse:
    """A subpackage whose modules are imported when first needed. numba and Triton load slowly, and may be missing."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools that inspect modules ask for such names
            raise AttributeError(attribute)
        value = on_compiler_thread(lambda: importlib.import_module(f"{self._name}.{attribute}", __package__))
        setattr(self, attribute, value)
        return value


CPU = _OnFirstUse(".cpu")
TRITON = _OnFirstUse(".triton")


def _need_of(x: Tensor, settings: Any) -> Need:
    if not torch.is_grad_enabled():
        return Need.OUTPUT
    for value in settings:
        if getattr(value, "requires_grad", False):
            return Need.ALL_GRADIENTS
    return Need.INPUT_GRADIENT if x.requires_grad else Need.OUTPUT


@dataclass(frozen=True, eq=False)
class Operation(Implementations[Settings]):
    """A fused operation, which takes the best of its implementations when it is called."""

    _opaque: Callable[..., Tensor] = field(init=False)
    """The custom operator that stands for it under ``torch.compile``."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_opaque", custom_op.register(self, self._output, self._gradients))
        OPERATIONS[self.name] = self

    def __call__(self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype | None = None) -> Tensor:
        """The result in ``dtype``, by default that of ``x``. The coefficients are in the dtype of the computation."""
        dtype = x.dtype if dtype is None else dtype
        if is_compiling():
            has_kernel = self._loader(backend.wanted_backend(x)) is not None and (
                self.has_backward or not x.requires_grad
            )
            if self.in_pieces or has_kernel:
                return self._opaque(x, lengths, dtype, *custom_op.flattened(settings))
            return self.by_definition(x, lengths, settings, dtype)
        need = _need_of(x, settings)
        bound = self._kernel(x, lengths, settings, dtype, need)
        if bound is None:
            return self.by_definition(x, lengths, settings, dtype)
        if need is Need.OUTPUT:
            return bound.output(x, lengths, settings, dtype)
        return bound.differentiable_output(x, lengths, settings, dtype)

    def _loader(self, chosen: Backend) -> Callable[[], Kernel[Settings]] | None:
        if chosen is Backend.TRITON:
            return self.triton
        return self.cpu if chosen is Backend.CPU else None

    def _kernel(
        self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype, need: Need
    ) -> BoundKernel[Settings] | None:
        """The kernel for this call, if there is one."""
        chosen = backend.usable_backend(x)
        load = self._loader(chosen)
        if load is None or x.numel() == 0 or not all(map(is_ordinary, coefficients(settings))):
            return None
        if chosen is Backend.CPU and self.name in fallback.given_up:
            return None
        try:
            kernel = load()
        except Exception as error:  # Triton's kernels were imported when it was chosen, so this is numba
            fallback.give_up(self.name, error)
            return None
        if not kernel.accepts(x, settings) or (need is Need.ALL_GRADIENTS and not kernel.learns):
            return None
        if need is not Need.OUTPUT and kernel.backward is None:
            return None
        bound = BoundKernel(self, kernel, takes_half=chosen is Backend.TRITON)
        if chosen is Backend.TRITON and not is_trusted(bound, x, lengths, settings, dtype, need):
            return None
        return bound

    def _output(self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype) -> Tensor:
        bound = self._kernel(x, lengths, settings, dtype, Need.OUTPUT)
        if bound is None:
            return self.by_definition(x, lengths, settings, dtype)
        return bound.output(x, lengths, settings, dtype)

    def _gradients(self, x: Tensor, lengths: Tensor, settings: Settings, grad: Tensor, learn: bool) -> list[Tensor]:
        bound = self._kernel(x, lengths, settings, grad.dtype, Need.ALL_GRADIENTS if learn else Need.INPUT_GRADIENT)
        if bound is None:
            return self.gradients_by_definition(x, lengths, settings, grad, learn)
        return bound.gradients(x, lengths, settings, grad, learn)


class RowOperation(NamedTuple):
    """From an augmentation's draws and the lengths to a few numbers for each row, in one launch instead of dozens.

    It returns the checked lengths, and then the results of ``plain(draws, lengths, *settings)``. The kernel also gets
    the padded length. ``torch.compile`` gets the definition, which it fuses itself.
    """

    name: str
    plain: Callable[..., tuple[Tensor, ...]]
    triton: Callable[[], Callable[..., tuple[Tensor, ...]]]

    def __call__(self, draws: Tensor, batch: Batch, *settings: Any) -> tuple[Tensor, ...]:
        size = batch.data.shape[1]

        def by_definition() -> tuple[Tensor, ...]:
            lengths = batch.checked().lengths
            return lengths, *self.plain(draws, lengths, *settings)

        def by_kernel() -> tuple[Tensor, ...]:
            return self.triton()(draws.contiguous(), batch.lengths.contiguous(), size, *settings)

        if is_compiling() or batch.empty or backend.usable_backend(batch.data) is not Backend.TRITON:
            return by_definition()
        variant = (draws.dtype, batch.lengths.dtype, draws.shape[1], *map(type, settings))
        return (
            by_kernel()
            if is_row_kernel_trusted(self.name, draws, variant, by_kernel, by_definition)
            else by_definition()
        )
