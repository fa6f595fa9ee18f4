"""Keeping GNU OpenMP usable across a fork. This module does not import PyTorch.

A child inherits OpenMP's record of its threads, but not the threads, so its first parallel operation waits for ever.
"""

import ctypes
import os
import sys
from pathlib import Path

_PAUSE_SOFTLY = 1  # omp_pause_soft
_FORKED_WITHOUT_EXEC = 0x40  # a flag of a Linux process
_FLAGS_FIELD = 6  # in /proc/self/stat, counted from the one after the command's name


def openmp() -> ctypes.CDLL | None:
    """GNU OpenMP, if something has loaded it."""
    try:
        return ctypes.CDLL("libgomp.so.1", mode=os.RTLD_NOLOAD)
    except (OSError, AttributeError):
        return None


def is_forked() -> bool:
    """Whether this process is a fork, even one from before this package was imported. If in doubt, it is."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        return bool(int(fields[_FLAGS_FIELD]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return True


def _end_threads() -> None:
    """Parent and child each start new threads when they next need them."""
    if pause := getattr(openmp(), "omp_pause_resource_all", None):
        pause(_PAUSE_SOFTLY)


def _set_up_threads() -> None:
    """What each new OpenMP thread does first. If several are the first in a child to do so, they race, and fail.

    It starts no thread, unless the parent has called ``torch.set_num_threads`` with more than one.
    """
    torch = sys.modules.get("torch")
    library = openmp()
    if torch is None or library is None or not hasattr(torch, "init_num_threads"):
        return
    if (count := torch.get_num_threads()) > 1:
        torch.init_num_threads()
        library.omp_set_num_threads(count)  # it may have been limited from outside PyTorch


def end_threads_before_forks() -> None:
    # In a fork that came before this import, the threads may be gone already, and waiting for them would not end.
    if hasattr(os, "register_at_fork") and not is_forked():
        os.register_at_fork(before=_end_threads, after_in_child=_set_up_threads)
