"""Comparing a GPU kernel with its definition before it is trusted.

Each variant of a kernel is checked once on each device, on a few random rows of the real one's width and dtype and
with the real settings. So the check compiles the very code that the real call then uses. Settings that differ only in
the value of a float count as one variant, even where a kernel compiles that value in.
"""

import warnings
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.precision import TINY
from .kernels import BoundKernel
from .records import coefficients, strip_columns, with_coefficients

# The check is there to catch wrong code, not rounding.
_TOLERANCE = 1e-3
_ROUNDING_ALLOWANCE = 4  # times the error that the definition itself makes in the same precision
_ROWS = 3
_MOST_SPILLED_BYTES = 1024
"""For each thread. That is as much as all its registers hold, so such a kernel works mostly in slow memory."""


class Check(NamedTuple):
    """What a check and the kernels that it launches tell each other."""

    rows_of_the_call: int
    """A kernel that is compiled by the number of rows takes this one."""
    spilled_bytes: list[int]
    """For each launch so far."""


running_check: ContextVar[Check | None] = ContextVar("running_check", default=None)
_verdicts: dict[Hashable, bool] = {}
"""Whether each variant that has been checked may be used."""
_failed: set[tuple[str, torch.device]] = set()
"""The operations that have given a wrong result or none. No variant of theirs is used."""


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
        is_by_column = value.is_floating_point() and not sizes_vary
        return value.dtype, value.shape[-1:] if is_by_column else None
    return float if isinstance(value, float) else value


def _sample(bound: BoundKernel, x: Tensor, lengths: Tensor, size: int, settings: Any, dtype: torch.dtype) -> _Sample:
    generator = torch.Generator().manual_seed(0)  # the user's random numbers are left alone

    def draw(shape: Any, dtype: torch.dtype) -> Tensor:
        drawn_dtype = torch.complex64 if dtype.is_complex else torch.float32
        return torch.randn(shape, generator=generator, dtype=drawn_dtype, device="cpu")

    rows = min(x.shape[0], _ROWS)
    by_row = {name: getattr(settings, name) for name in bound.operation.by_row}
    settings = settings._replace(**{name: value[:rows] for name, value in by_row.items() if value is not None})
    sample = draw((rows, size, *x.shape[2:]), x.dtype)
    if not x.is_complex():
        sample = sample.exp()  # positive like a spectrum, and skewed so that HOCMN has work to do
    sample = sample.to(x.device, x.dtype)  # last, because autocast would widen the result of exp
    grad = draw(bound.operation.output_shape(sample, settings), dtype).to(x.device, dtype)
    longest = grad.shape[1] if bound.operation.counts_output else size
    longest = min(longest, torch.iinfo(lengths.dtype).max)
    lengths = (longest - 1 - torch.arange(rows, device=x.device)).to(lengths.dtype)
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
    results = _by_kernel(bound, sample, need)
    precise_settings = with_coefficients(sample.settings, [_in_float64(c) for c in coefficients(sample.settings)])
    precise = _Sample(_in_float64(sample.x), sample.lengths, precise_settings, _in_float64(sample.grad))
    references = zip(_by_definition(bound, sample, need), _by_definition(bound, precise, need), strict=True)
    for actual, (rounded, exact) in zip(results, references, strict=True):
        found = _error(actual, exact)
        if not found <= _TOLERANCE + _ROUNDING_ALLOWANCE * _error(rounded, exact):
            return f"disagrees with its definition (relative error {found:.2g})"
    return None


def _run_check(check: Check, find_fault: Callable[[], str | None]) -> str | None:
    # The check's own graph must stay hidden from the caller's hooks, or activation checkpointing would count it.
    own_hooks = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda tensor: tensor)
    token = running_check.set(check)
    try:
        with torch.inference_mode(False), torch.no_grad(), own_hooks:
            return find_fault()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # the compiler, the assembler and the driver each have their own exceptions
        last_line = str(error).strip().rpartition("\n")[2]
        remedy = (
            "; if Triton's cache cannot be written, TRITON_CACHE_DIR moves it" if isinstance(error, OSError) else ""
        )
        return f"does not compile or run ({type(error).__name__}: {last_line}{remedy})"
    finally:
        running_check.reset(token)


def _passes(name: str, x: Tensor, variant: Hashable, find_fault: Callable[[], str | None]) -> bool:
    """It warns of a fault once. A wrong kernel is given up on that device, and a slow one only in that variant."""
    if (name, x.device) in _failed:
        return False
    if (verdict := _verdicts.get((name, x.device, variant))) is not None:
        return verdict
    if _is_capturing(x):  # the comparison waits for the device, which a CUDA graph cannot record
        return False
    check = Check(x.shape[0], [])
    fault = _run_check(check, find_fault)
    if fault is not None:
        _failed.add((name, x.device))
    elif (spilled := max(check.spilled_bytes, default=0)) > _MOST_SPILLED_BYTES:
        fault = f"spills {spilled} bytes a thread from its registers"
    _verdicts[name, x.device, variant] = fault is None
    if fault is not None:
        warnings.warn(
            f"torchnorm's Triton kernel for {name} {fault} on {x.device}, so the plain path is used for it. "
            "Please report this, with your GPU and your versions of PyTorch and Triton",
            RuntimeWarning,
            stacklevel=2,
        )
    return fault is None


def is_trusted(bound: BoundKernel, x: Tensor, lengths: Tensor, settings: Any, dtype: torch.dtype, need: Need) -> bool:
    """Whether the kernel may serve this call."""
    if not is_checked_on(x.device):
        return True
    size, settings = bound.operation.sample(settings)
    of_settings = (_variant(value, bound.operation.sizes_vary) for value in settings)
    variant = (x.dtype, lengths.dtype, dtype, x.shape[2:], strip_columns(x.shape[0]), need, *of_settings)

    def find_fault() -> str | None:
        return _fault(bound, _sample(bound, x, lengths, size, settings, dtype), need)

    return _passes(bound.operation.name, x, variant, find_fault)


def is_row_kernel_trusted(
    name: str,
    draws: Tensor,
    variant: Hashable,
    by_kernel: Callable[[], Sequence[Tensor]],
    by_definition: Callable[[], Sequence[Tensor]],
) -> bool:
    """The same for a ``RowOperation``, which is so small that its first real call is compared."""

    def find_fault() -> str | None:
        for found, exact in zip(by_kernel(), by_definition(), strict=True):
            if exact.numel() and not _error(found, _in_float64(exact)) <= _TOLERANCE:
                return "disagrees with its definition"
        return None

    return not is_checked_on(draws.device) or _passes(name, draws, variant, find_fault)
