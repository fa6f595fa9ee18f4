"""Running a kernel: its buffers, and its place in autograd."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.batch import TooLoudError
from .._core.internals import is_concrete
from .._core.memory import new_empty
from .._core.precision import computing_dtype, saturate, widen
from . import fallback
from .records import Implementations, Kernel, Settings, coefficients, with_coefficients

_Result = TypeVar("_Result")


class BoundKernel(NamedTuple, Generic[Settings]):
    """A kernel, with the operation that it implements."""

    operation: Implementations[Settings]
    kernel: Kernel[Settings]
    takes_half: bool
    """It reads and writes float16 and bfloat16 itself."""

    def _stored(self, dtype: torch.dtype) -> torch.dtype:
        return dtype if self.takes_half else computing_dtype(dtype)

    def _prepared(self, x: Tensor) -> Tensor:
        return (x if self.takes_half else widen(x)).resolve_conj().resolve_neg().contiguous()

    def _recover_by_definition(self, error: Exception, by_definition: Callable[[], _Result]) -> _Result:
        """After an error in the kernel. If the definition fails too, as when memory is short, the kernel is kept."""
        if self.takes_half or isinstance(error, (Warning, TooLoudError)):  # a GPU's kernel has passed its check by now
            raise error
        with torch.no_grad():
            result = by_definition()
        fallback.give_up(self.operation.name, error)
        return result

    def output(self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype) -> Tensor:
        """The result, without a graph."""
        y = new_empty(x, self.operation.output_shape(x, settings), self._stored(dtype))
        try:
            self.kernel.forward(self._prepared(x), lengths.contiguous(), _contiguous(settings), y)
        except Exception as error:
            return self._recover_by_definition(error, lambda: self.operation.by_definition(x, lengths, settings, dtype))
        return saturate(y, dtype)

    def gradients(self, x: Tensor, lengths: Tensor, settings: Settings, grad: Tensor, learn: bool) -> list[Tensor]:
        """The gradient of ``x`` and, if ``learn``, those of the coefficients."""
        assert self.kernel.backward is not None
        backward: Callable[..., Any] = self.kernel.backward  # only a kernel that learns takes the keyword
        grad_x = new_empty(x, x.shape, self._stored(x.dtype))
        arguments = (self._prepared(x), lengths.contiguous(), _contiguous(settings), self._prepared(grad))
        try:
            learned = backward(*arguments, grad_x, learn=True) if learn else backward(*arguments, grad_x)
        except Exception as error:
            return self._recover_by_definition(
                error, lambda: self.operation.gradients_by_definition(x, lengths, settings, grad, learn)
            )
        return [saturate(grad_x, x.dtype), *(coefficients(learned) if learn else ())]

    def differentiable_output(self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype) -> Tensor:
        # Preparing x first saves the backward pass a second copy. The caller may change the lengths in place.
        return _Differentiable.apply(self, settings, dtype, lengths.clone(), self._prepared(x), *coefficients(settings))


def _contiguous(settings: Settings) -> Settings:
    for value in settings:
        if isinstance(value, Tensor) and not value.is_contiguous():
            return settings._make(value.contiguous() if isinstance(value, Tensor) else value for value in settings)
    return settings


class _Differentiable(torch.autograd.Function):
    """Only the inputs are kept. The backward kernels compute again what else they need."""

    @staticmethod
    def forward(
        ctx: Any, bound: BoundKernel, settings: Any, dtype: torch.dtype, lengths: Tensor, x: Tensor, *tensors: Tensor
    ) -> Tensor:
        ctx.bound = bound
        ctx.settings = settings
        ctx.save_for_backward(lengths, x, *tensors)
        return bound.output(x, lengths, settings, dtype)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        lengths, x, *tensors = ctx.saved_tensors
        _, _, _, _, needs_x, *needs_tensors = ctx.needs_input_grad
        settings = with_coefficients(ctx.settings, tensors)
        again = torch.is_grad_enabled()
        found: list[Tensor | None]
        if not again and is_concrete(grad):
            learn = any(needs_tensors)
            found = ctx.bound.gradients(x, lengths, settings, grad, learn) + ([] if learn else [None] * len(tensors))
        else:
            # A derivative of this derivative is wanted, or the gradient is batched. Only the definition can do either.
            needs = [needs_x, *needs_tensors]
            with torch.enable_grad():
                # Views are nodes of their own, so a coefficient that was computed from x does not count twice.
                x, *tensors = inputs = [tensor.view_as(tensor) for tensor in (x, *tensors)]
                y = ctx.bound.operation.by_definition(x, lengths, with_coefficients(settings, tensors), grad.dtype)
            wanted = [tensor for tensor, need in zip(inputs, needs, strict=True) if need]
            gradients = iter(torch.autograd.grad(y, wanted, grad, create_graph=again, allow_unused=True))
            found = [next(gradients) if need else None for need in needs]
        return None, None, None, None, *found
