"""Compiled loops on disk. It takes the place of numba's own cache, which differs in three ways.

That one watches only a function's own file, runs whatever a damaged file holds, and does not read a folder that it
cannot write to, such as that of a container image.
"""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from ..._core import batch, precision
from ..._core.storage import renamed_when_whole, users_cache

_OPS = Path(__file__).parents[1]
_SOURCE_FOLDERS = ("cpu", "plain")  # all that a loop takes code from
_CONSTANT_MODULES = (batch, precision)  # of these it takes only numbers
_CHECKSUM_BYTES = 32
used_folders: set[Path | None] = set()
"""Where the loops of this process are kept. None stands for those that could not be."""


@cache
def _digest_of_sources() -> str:
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    numbers = [pair for module in _CONSTANT_MODULES for pair in vars(module).items() if type(pair[1]) in (int, float)]
    digest = hashlib.sha256(repr((versions, numbers)).encode())
    for folder in _SOURCE_FOLDERS:
        for path in sorted((_OPS / folder).glob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


def folders() -> list[Path]:
    """All are read, and the first that can be is written to."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "torchnorm")]
    return [_OPS / "cpu" / "__pycache__", users_cache() / "kernels"]


def _checksum(name: str, body: bytes) -> bytes:
    return hashlib.sha256(name.encode() + body).digest()


class LoopCache(NullCache):
    """One file for each set of argument types and each kind of processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"

    def _file_name(self, types: Any, context: Any) -> str:
        key = (_digest_of_sources(), str(types), context.codegen().magic_tuple())
        return f"{self._name}-{hashlib.sha256(repr(key).encode()).hexdigest()[:24]}.nbc"

    def load_overload(self, types: Any, context: Any) -> Any:
        name = self._file_name(types, context)
        for folder in folders():
            with suppress(OSError):
                content = (folder / name).read_bytes()
                body = content[_CHECKSUM_BYTES:]
                if content[:_CHECKSUM_BYTES] == _checksum(name, body):
                    rtsys.initialize(context)  # of all that numba sets up to compile, a loop needs only its allocator
                    used_folders.add(folder)
                    return CompileResult._rebuild(context, *pickle.loads(body))
        return None

    def save_overload(self, types: Any, compiled: Any) -> None:
        name = self._file_name(types, compiled.target_context)
        body = serialize.dumps(compiled._reduce())
        for folder in folders():
            with suppress(OSError):
                with renamed_when_whole(folder / name) as file:
                    file.write(_checksum(name, body) + body)
                used_folders.add(folder)
                return
        used_folders.add(None)
