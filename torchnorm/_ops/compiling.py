"""The thread on which numba is imported and compiles. This module does not import numba.

numba cannot be interrupted: an exception in the middle of its set-up leaves it broken for the rest of the process.
Ctrl-C goes to the main thread, which here only waits, so the compilation ends by itself and serves the next call.
"""

import gc
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

_Result = TypeVar("_Result")
_PATIENCE = 3.0  # seconds, for all the waits of a process together
_NOTICE = (
    "compiling the CPU kernels of torchnorm, which takes a few seconds. Later runs load them from disk, and "
    "`torchnorm compile` compiles all of them ahead of time"
)
_own = threading.local()
_waited = 0.0


@cache
def _lock() -> threading.RLock:
    """A fork waits for it. Otherwise the child would inherit numba's locks from a thread that it does not have."""
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


@contextmanager
def _without_collections() -> Iterator[None]:
    """numba makes so many objects that Python would search all of PyTorch's for garbage again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _wait_and_say_why(future: Future) -> None:
    global _waited
    began = time.monotonic()
    if _waited < _PATIENCE and wait([future], _PATIENCE - _waited).not_done:
        logging.getLogger("torchnorm").warning(_NOTICE)
    wait([future])
    _waited += time.monotonic() - began


def on_compiler_thread(work: Callable[[], _Result]) -> _Result:
    """The result of ``work()``, which neither Ctrl-C nor a fork can cut short."""
    if getattr(_own, "is_compiling", False):
        return work()
    future: Future[_Result] = Future()

    def run() -> None:
        _own.is_compiling = True
        try:
            with _lock(), _without_collections():
                result = work()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    threading.Thread(target=run, name="torchnorm-compiler").start()
    _wait_and_say_why(future)
    return future.result()
