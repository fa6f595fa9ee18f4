"""Compiling loops with numba, and keeping them on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from ..._core.batch import FULL_SCALE
from ..._core.precision import EPS, TINY
from .waiting import announce_long_compilations

_PACKAGE = Path(__file__).parents[2]
_SOURCE_FOLDERS = ("_ops/cpu", "_ops/plain")  # all that a loop takes code from
_CORE_CONSTANTS = (EPS, TINY, FULL_SCALE)  # all that it takes from elsewhere


def _digest_of_sources() -> str:
    digest = hashlib.sha256(repr(_CORE_CONSTANTS).encode())
    for folder in _SOURCE_FOLDERS:
        for path in sorted((_PACKAGE / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_SOURCES = _digest_of_sources()
announce_long_compilations()


def loop(function: Callable[..., Any]) -> Any:
    # numba watches only the function's own file, but it names the cache after the function. With the digest in the
    # name, a change to a helper or a constant in another file never finds code that was compiled before it.
    function.__qualname__ += f"_{_SOURCES}"
    try:
        return numba.njit(function, nogil=True, error_model="numpy", cache=True)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(function, nogil=True, error_model="numpy")


def inlined(function: Callable[..., Any]) -> Any:
    return numba.njit(function, error_model="numpy", forceinline=True)
