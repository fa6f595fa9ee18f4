"""Run a loop on ``torch.get_num_threads()`` threads. numba's own threading is not safe across a fork."""

import ctypes
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any

import torch

from ... import _forks

_COST_PER_THREAD = 150_000  # in elements; below it, waking a thread takes longer than the work
_PIECES_PER_THREAD = 2  # rows differ in length, so whoever is free takes the next piece
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _torch_team(process: int) -> Callable[..., None] | None:
    """The entry to PyTorch's own GNU OpenMP threads, if it has them.

    They spin for a while after each PyTorch operation, so threads of ours would have to fight them for the cores.
    A fork may have inherited them dead, so the answer is kept for each process id.
    """
    start = getattr(_forks.openmp(), "GOMP_parallel", None)
    if start is None or _forks.is_forked():
        return None
    start.argtypes = [_Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    start.restype = None
    return start


@cache
def _own_pool(process: int) -> ThreadPoolExecutor:
    """One for each process id, because a fork inherits a pool without its threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchnorm")


def _until_empty(take: Callable[[], int]) -> Iterator[int]:
    """Asking first whether a piece is left would not be safe, as another thread could take it in between."""
    with suppress(IndexError):
        while True:
            yield take()


def spread(loop: Callable[..., None], arguments: Sequence[Any], units: int, cost: int) -> None:
    threads = min(torch.get_num_threads(), units, cost // _COST_PER_THREAD)
    if threads <= 1:
        loop(*arguments, 0, units)
        return
    pieces = min(units, threads * _PIECES_PER_THREAD)
    loop(*arguments, 0, 0)  # compile now: inside OpenMP, this thread could not take Ctrl-C
    waiting = deque(range(pieces))
    caller = threading.get_ident()
    errors: list[BaseException] = []

    def work(_: object = None) -> None:
        # PyTorch gives the first rows to the calling thread, so that is where its cache has them.
        take = waiting.popleft if threading.get_ident() == caller else waiting.pop
        try:
            for piece in _until_empty(take):
                loop(*arguments, units * piece // pieces, units * (piece + 1) // pieces)
        except BaseException as error:  # it cannot travel through OpenMP
            errors.append(error)

    if start_team := _torch_team(os.getpid()):
        start_team(_Task(work), None, torch.get_num_threads(), 0)
    else:
        helpers = [_own_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
        work()
        for helper in helpers:
            helper.result()
    if errors:
        raise errors[0]
