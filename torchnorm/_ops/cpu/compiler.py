"""Declaring loops and their helpers for numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from ..compiling import on_compiler_thread
from .cache import LoopCache

_OPTIONS = {"error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}


def loop(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    dispatcher._cache = LoopCache(function)
    compile_here = dispatcher.compile
    dispatcher.compile = lambda signature: on_compiler_thread(partial(compile_here, signature))
    return dispatcher


inlined = numba.njit(no_cpython_wrapper=True, _nrt=False, **_OPTIONS)
"""A helper, which only compiled code can call. It borrows its arrays, since counting references is slow."""
allocating = numba.njit(no_cpython_wrapper=True, _nrt=True, **_OPTIONS)
"""A helper that makes or returns arrays."""
