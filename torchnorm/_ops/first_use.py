"""Comparing a GPU kernel with its definition before it is trusted.

Each variant of a kernel is checked once on each device, on a short random input of the real one's width and dtype and
with the real settings. So the check compiles the very code that the real call then uses.
"""

import warnings
from collections.abc import Hashable
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.precision import TINY
from .kernels import BoundKernel
from .records import coefficients, with_coefficients

# The check is there to catch wrong code, not rounding.
_TOLERANCE = 1e-3
_ROUNDING_ALLOWANCE = 4  # times the error that the definition itself makes in the same precision

_passed: set[Hashable] = set()
_failed: set[tuple[str, torch.device]] = set()


class Need(IntEnum):
    """How much of a kernel a call needs."""

    OUTPUT = 0
    INPUT_GRADIENT = 1
    ALL_GRADIENTS = 2


class _Sample(NamedTuple):
    x: Tensor
    lengths: Tensor
    settings: Any
    grad: Tensor


def is_checked_on(device: torch.device) -> bool:
    """The tests vouch for the kernels in Triton's interpreter, and meta tensors have no values."""
    return device.type not in ("cpu", "meta")


def _is_capturing(x: Tensor) -> bool:
    return x.is_cuda and torch.cuda.is_current_stream_capturing()


def _variant(value: Any, sizes_vary: bool) -> Hashable:
    """What of a setting can change the compiled code."""
    if isinstance(value, Tensor):
        return value.dtype if sizes_vary else value.shape[-1:]
    return float if isinstance(value, float) else value


def _sample(bound: BoundKernel, x: Tensor, size: int, settings: Any, dtype: torch.dtype) -> _Sample:
    generator = torch.Generator().manual_seed(0)  # the user's random numbers are left alone

    def draw(shape: Any, dtype: torch.dtype) -> Tensor:
        drawn_dtype = torch.complex64 if dtype.is_complex else torch.float32
        return torch.randn(shape, generator=generator, dtype=drawn_dtype, device="cpu").to(x.device, dtype)

    rows = x.shape[0]  # a coefficient may have a value for each row
    sample = draw((rows, size, *x.shape[2:]), x.dtype)
    if not x.is_complex():
        sample = sample.exp()  # positive like a spectrum, and skewed so that HOCMN has work to do
    grad = draw(bound.operation.output_shape(sample, settings), dtype)
    frames = grad.shape[1]
    lengths = frames - 1 - torch.arange(rows, device=x.device) % (frames // 2)
    settings = with_coefficients(settings, [coefficient.detach() for coefficient in coefficients(settings)])
    return _Sample(sample, lengths, settings, grad)


def _in_float64(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float64))


def _by_definition(bound: BoundKernel, sample: _Sample, need: Need) -> list[Tensor]:
    results = [bound.operation.by_definition(sample.x, sample.lengths, sample.settings, sample.grad.dtype)]
    if need > Need.OUTPUT:
        results += bound.operation.gradients_by_definition(*sample, learn=need is Need.ALL_GRADIENTS)
    return results


def _by_kernel(bound: BoundKernel, sample: _Sample, need: Need) -> list[Tensor]:
    results = [bound.output(sample.x, sample.lengths, sample.settings, sample.grad.dtype)]
    if need > Need.OUTPUT:
        results += bound.gradients(*sample, learn=need is Need.ALL_GRADIENTS)
    return results


def _error(actual: Tensor, exact: Tensor) -> float:
    """The mean relative error. Each value counts for 1 at most, as a few slopes near a jump hang on the last bit."""
    compared = exact.isfinite()  # a coefficient of NaN is not the kernel's fault
    size = torch.where(compared, exact, 0).abs()
    gap = torch.where(compared, _in_float64(actual) - exact, 0).abs()
    return float((gap / (size + size.mean() + TINY)).clamp_max(1).mean())


def _fault(bound: BoundKernel, sample: _Sample, need: Need) -> str | None:
    try:
        results = _by_kernel(bound, sample, need)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # the compiler, the assembler and the driver each have their own exceptions
        last_line = str(error).strip().rpartition("\n")[2]
        return f"does not compile or run ({type(error).__name__}: {last_line})"
    precise_settings = with_coefficients(sample.settings, [_in_float64(c) for c in coefficients(sample.settings)])
    precise = _Sample(_in_float64(sample.x), sample.lengths, precise_settings, _in_float64(sample.grad))
    references = zip(_by_definition(bound, sample, need), _by_definition(bound, precise, need), strict=True)
    for actual, (rounded, exact) in zip(results, references, strict=True):
        found = _error(actual, exact)
        if not found <= _TOLERANCE + _ROUNDING_ALLOWANCE * _error(rounded, exact):
            return f"disagrees with its definition (relative error {found:.2g})"
    return None


def is_trusted(bound: BoundKernel, x: Tensor, settings: Any, dtype: torch.dtype, need: Need) -> bool:
    """Whether the kernel may serve this call. At the first fault it warns, and gives the kernel up on that device."""
    if not is_checked_on(x.device):
        return True
    name = bound.operation.name
    if (name, x.device) in _failed:
        return False
    size, settings = bound.operation.sample(settings)
    of_settings = (_variant(value, bound.operation.sizes_vary) for value in settings)
    variant = (name, x.device, x.dtype, dtype, x.shape[2:], need, *of_settings)
    if variant in _passed:
        return True
    if _is_capturing(x):  # the comparison waits for the device, which a CUDA graph cannot record
        return False
    # The check's own graph must stay hidden from the caller's hooks, or activation checkpointing would count it.
    own_hooks = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda tensor: tensor)
    with torch.inference_mode(False), torch.no_grad(), own_hooks:
        fault = _fault(bound, _sample(bound, x, size, settings, dtype), need)
    if fault is None:
        _passed.add(variant)
        return True
    _failed.add((name, x.device))
    warnings.warn(
        f"torchnorm's Triton kernel for {name} {fault} on {x.device}, so the slower plain path is used for it. "
        "Please report this, with your GPU and your versions of PyTorch and Triton",
        RuntimeWarning,
        stacklevel=2,
    )
    return False
