"""The choice between the plain definitions, the CPU's kernels and Triton's."""

import importlib
import os
import pkgutil
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from enum import Enum, auto
from functools import cache

import torch
from torch import Tensor

from .._core import checks
from .._core.internals import in_transform, is_concrete, is_exporting, is_readable
from .._core.precision import cast_like
from .compiling import on_compiler_thread

_NAMES = ("auto", "plain", "triton")
_LONGEST_TRITON_ROW = 1 << 30  # the kernels count frames in 32 bits, and only their offsets in 64


class Backend(Enum):
    PLAIN = auto()
    CPU = auto()
    TRITON = auto()


def _name_from_environment() -> str:
    return checks.choice("TORCHNORM_BACKEND", os.environ.get("TORCHNORM_BACKEND") or "auto", _NAMES)


# One value for the process, as with torch.backends: a GPU's backward pass runs on another thread.
_name = _name_from_environment()


@contextmanager
def _switched_to(name: str) -> Iterator[None]:
    global _name
    before = _name
    _name = name
    try:
        yield
    finally:
        _name = before


def use_backend(name: str) -> AbstractContextManager[None]:
    """A context manager that chooses how the layers compute, on all threads. ``TORCHNORM_BACKEND`` sets the default.

    Args:
        name: ``"auto"`` takes Triton's kernels on a GPU, numba's on the CPU, and plain PyTorch elsewhere. ``"plain"``
            always takes plain PyTorch. ``"triton"`` insists on Triton, and raises where that cannot run; with
            ``TRITON_INTERPRET=1`` in the environment it also takes CPU tensors.

    Example:
        >>> with torchnorm.use_backend("plain"):
        ...     torchnorm.CMVN()(torch.tensor([[1.0], [3.0]])).flatten()
        tensor([-1.,  1.])
    """
    return _switched_to(checks.choice("name", name, _NAMES))


@cache
def _numba_loads() -> bool:
    try:
        numba = on_compiler_thread(lambda: importlib.import_module("numba"))
    except Exception as error:  # beside another NumPy or LLVM, it can fail in any way
        warnings.warn(f"numba does not load ({error}); torchnorm uses its slower plain path", stacklevel=2)
        return False
    return not numba.config.DISABLE_JIT


@cache
def _triton_loads() -> bool:
    try:
        package = importlib.import_module(".triton", __package__)
        for module in pkgutil.iter_modules(package.__path__):
            importlib.import_module(f".{module.name}", package.__name__)
    except Exception as error:  # a Triton of another version can fail in any way
        warnings.warn(f"Triton does not load ({error}); torchnorm uses its slower plain path on GPUs", stacklevel=2)
        return False
    return True


def _require_triton(x: Tensor) -> None:
    try:
        from .triton.launch import INTERPRETED
    except ImportError as error:
        raise RuntimeError(f"the 'triton' back end needs the package triton, which does not load: {error}") from error
    if not (x.is_cuda or x.is_meta or (x.is_cpu and INTERPRETED)):
        raise RuntimeError(
            f"the 'triton' back end cannot take tensors on {x.device}: move them to a GPU, use the back end 'auto', "
            "or start Python with TRITON_INTERPRET=1 to run the kernels slowly on the CPU"
        )


def wanted_backend(x: Tensor) -> Backend:
    """The back end that the user's choice and ``x``'s device call for. ``torch.compile`` can trace this."""
    if _name == "plain" or in_transform():
        return Backend.PLAIN
    if _name == "triton" or x.is_cuda:
        return Backend.TRITON
    return Backend.CPU if x.is_cpu else Backend.PLAIN


def backend_without_gradient(x: Tensor, *others: Tensor) -> Backend:
    """The wanted back end for kernels that have no gradient. It is the plain one for a gradient or an export."""
    needs_gradient = torch.is_grad_enabled() and any(each.requires_grad for each in (x, *others))
    return Backend.PLAIN if needs_gradient or is_exporting() else wanted_backend(x)


def buffer_for(statistic: Tensor, x: Tensor) -> Tensor:
    """``cast_like`` for a layer's buffer. Triton's kernels round float64 themselves, which saves a launch."""
    is_ready = statistic.dtype == torch.float64 and statistic.device == x.device and not statistic.requires_grad
    return statistic if is_ready and wanted_backend(x) is Backend.TRITON and is_concrete(x) else cast_like(statistic, x)


def usable_backend(x: Tensor) -> Backend:
    """The wanted back end if it can run on ``x`` now, and otherwise the plain one."""
    wanted = wanted_backend(x)
    if wanted is Backend.CPU and is_readable(x) and _numba_loads():
        return wanted
    if wanted is Backend.TRITON and is_concrete(x) and x.shape[1] < _LONGEST_TRITON_ROW:
        if _name == "triton":
            _require_triton(x)
        if _triton_loads():
            return wanted
    return Backend.PLAIN
