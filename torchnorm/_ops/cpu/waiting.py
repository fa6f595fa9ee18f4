"""Saying what a first call is waiting for. The message goes to the logger ``torchnorm``, at the level INFO."""

import logging
import threading
import time
from typing import Any

from numba.core import event

_PATIENCE = 2.0  # seconds, for all the compilations of a process together
_LOG = logging.getLogger("torchnorm")


class _Announcer(event.Listener):
    """numba compiles under one lock, and a loop's helpers inside the loop, so the events are nested."""

    def __init__(self) -> None:
        self._waited = 0.0
        self._has_spoken = False
        self._began = 0.0
        self._outermost: Any = None
        self._timer: threading.Timer | None = None

    def _speak(self, kernel: str) -> None:
        self._has_spoken = True
        _LOG.info("compiling the CPU kernels (%s) with numba; they are kept on disk, so later runs do not wait", kernel)

    def on_start(self, happening: Any) -> None:
        dispatcher = happening.data["dispatcher"]
        package, _, module = dispatcher.py_func.__module__.rpartition(".")
        if package != __package__ or self._timer is not None or self._has_spoken:
            return
        if _LOG.isEnabledFor(logging.INFO):
            self._outermost = dispatcher
            self._began = time.monotonic()
            self._timer = threading.Timer(max(_PATIENCE - self._waited, 0), self._speak, [module])
            self._timer.start()

    def on_end(self, happening: Any) -> None:
        if self._timer is not None and happening.data["dispatcher"] is self._outermost:
            self._timer.cancel()
            self._timer.join()
            self._timer = None
            self._waited += time.monotonic() - self._began


def announce_long_compilations() -> None:
    event.register("numba:compile", _Announcer())
