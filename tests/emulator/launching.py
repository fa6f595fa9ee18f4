"""Running torchnorm's Triton kernels on CPU tensors, as Triton compiles them for a GPU."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from benchmarks.gpu.offline import resources_of
from torchnorm._ops import backend
from torchnorm._ops.triton import launch

from .grid import Grid
from .program import Program
from .values import Fault

_SCALARS = {"i32": np.int32, "i64": np.int64, "fp32": np.float32, "fp64": np.float64}
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}  # NumPy has no bfloat16
_SCRATCH_POINTERS = [np.uint64(0)] * 2  # Triton adds them to every kernel
MOST_SHARED_BYTES = {75: 64 << 10, 80: 163 << 10, 86: 99 << 10, 89: 99 << 10}
_program = cache(Program)


def _memory_of(tensor: torch.Tensor) -> np.ndarray:
    if not tensor.is_contiguous():
        raise Fault("a tensor is not contiguous")
    return tensor.detach().view(_BITS[tensor.element_size()]).numpy().reshape(-1)


def compiled_for(request: launch.Launch, capability: int) -> Any:
    """Let Triton specialize and compile the kernel as it does for a real launch."""
    driver = SimpleNamespace(
        get_current_device=lambda: capability,  # Triton keeps the compiled kernels by device
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    with patch.object(triton.runtime.driver, "_active", driver):
        return request.kernel.run(*request.arguments, grid=None, warmup=True, num_warps=request.warps, **launch.OPTIONS)


class _Loaded(NamedTuple):
    """What the driver says of a kernel that it has loaded."""

    kernel: Any

    @property
    def n_spills(self) -> int:
        return resources_of(self.kernel).spilled_bytes // 4


def execute(request: launch.Launch, capability: int) -> Any:
    if request.arguments[0].is_meta:
        return None
    kernel = compiled_for(request, capability)
    if kernel.metadata.shared > MOST_SHARED_BYTES[capability]:
        raise Fault(f"{kernel.name} needs {kernel.metadata.shared} bytes of shared memory")
    arguments: list[Any] = [
        _memory_of(value) if kind.startswith("*") else _SCALARS[kind](value)
        for value, kind in zip(request.arguments, kernel.src.signature.values(), strict=True)
        if kind != "constexpr"
    ]
    Grid(_program(kernel.asm["ptx"]), request.programs, kernel.metadata.shared, arguments + _SCRATCH_POINTERS).run()
    return _Loaded(kernel)


@contextmanager
def compiled_kernels(capability: int) -> Iterator[None]:
    """Within this, the back end ``triton`` runs compiled kernels on CPU tensors. New tensors hold NaN."""
    if launch.INTERPRETED:
        raise RuntimeError("kernels cannot be compiled while TRITON_INTERPRET is set")
    was_deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True, warn_only=True)  # this fills torch.empty with NaN
    try:
        with (
            patch.object(launch, "execute", lambda request: execute(request, capability)),
            patch.object(backend, "_require_triton", lambda x: None),
        ):
            yield
    finally:
        torch.use_deterministic_algorithms(was_deterministic)
