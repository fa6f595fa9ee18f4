"""What a container or ``run`` tells the layers that are called inside it, through whatever modules lie between."""

import threading
from collections.abc import Callable
from typing import Any


class _Context(threading.local):
    """Unlike a context variable, ``torch.compile`` can follow it."""

    def __init__(self) -> None:
        self.refuse_padding: Callable[[], None] | None = None
        """While a chain runs a module that takes no lengths: it raises if the batch has padding."""
        self.record: Any = None
        """During ``run``: the ``Record`` that takes the draws and the moves."""
        self.selection: Any = None
        """In a branch that only some rows have drawn: the ``Selection`` of those."""


context = _Context()
