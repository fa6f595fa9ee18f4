"""Declaring kernels and launching them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.precision import real_dtype
from ..first_use import running_check

INTERPRETED: bool = triton.knobs.runtime.interpret
"""Whether ``TRITON_INTERPRET`` was set when the kernels were declared."""

large_tiles = INTERPRETED
"""The interpreter's time goes by operations, not by values, so there the kernels with the smallest tiles take more."""

OPTIONS = {
    "num_stages": 1,  # loading ahead in loops would take more shared memory than some GPUs have, in float64
    "debug": True,  # this keeps the assertion on the lengths; the code is still optimized
    "sanitize_overflow": False,  # or ``debug`` would also check every sum of integers
    "enable_fp_fusion": True,  # the default up to Triton 3.9
}
"""For the compiler."""

_ALIGNMENT = 16  # bytes; Triton compiles a kernel again for a pointer that is not a multiple of this
_BYTES_IN_A_REGISTER = 4


class Launch(NamedTuple):
    kernel: Any
    programs: int
    warps: int
    arguments: tuple[Any, ...]


observers: list[Callable[[Launch], None]] = []
"""Each is told of every launch. On meta tensors nothing runs, so launches can be counted and compiled without a GPU."""


def kernel(function: Callable[..., None]) -> Any:
    """Declare a kernel. Its integers are not specialized on, so that a new length compiles nothing new."""
    integers = [name for name, hint in function.__annotations__.items() if hint is tl.int32 or hint is tl.int64]
    return triton.jit(function, do_not_specialize=integers)


def helper(function: Callable[..., Any]) -> Any:
    """Declare a function that kernels call."""
    declared = triton.jit(function)
    # The interpreter would set up the whole language again at every call, which takes most of its time.
    return declared.rewrite() if INTERPRETED and hasattr(declared, "rewrite") else declared


def _aligned(argument: Any) -> Any:
    """Only an input can be out of line, as a view into the user's tensor: outputs are whole allocations."""
    if isinstance(argument, Tensor) and argument.data_ptr() % _ALIGNMENT:
        return argument.clone()
    return argument


def execute(request: Launch) -> Any:
    """It returns Triton's compiled kernel, if there is one."""
    device = request.arguments[0].device
    run = request.kernel[(request.programs,)]
    if device.type == "cuda":
        with torch.cuda.device(device):
            return run(*request.arguments, num_warps=request.warps, **OPTIONS)
    if device.type == "cpu":
        with np.errstate(all="ignore"):  # lanes that are masked out compute with anything
            run(*request.arguments)
    return None


def launch(kernel: Any, programs: int, warps: int, *arguments: Any) -> None:
    """Run a kernel, whose first argument is a tensor, on that tensor's device."""
    request = Launch(kernel, programs, warps, tuple(map(_aligned, arguments)))
    for observer in observers:
        observer(request)
    compiled = execute(request)
    if compiled is not None and (check := running_check.get()) is not None:
        check.spilled_bytes.append(_BYTES_IN_A_REGISTER * compiled.n_spills)


def scratch(x: Tensor, *shape: int) -> Tensor:
    """Working memory in the dtype of the computation on ``x``; by default of the shape of ``x``."""
    return x.new_empty(shape or x.shape, dtype=real_dtype(x))
