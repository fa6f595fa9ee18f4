"""Walking through a row. A *strip* is ``LANES`` neighbouring columns.

Memory is fastest when it is read in order. So most loops go through a row frame by frame, or in *tiles* of a few
frames, and keep what they know of each strip in a small array.
"""

from typing import Any

import numpy as np

from .compiler import inlined
from .lanes import LANES, load, prefetch, store

TILE = 8  # frames
_AHEAD = 24  # frames
_CACHE_LINE = 64  # bytes


@inlined
def strip_count(width: int) -> int:
    return (width + LANES - 1) // LANES


@inlined
def column_of(strip: int, width: int) -> int:
    """The last strip overlaps the one before, so kernels write to their results and never add to them."""
    return min(strip * LANES, width - LANES)


@inlined
def room(x: Any, count: int) -> Any:
    """Zeros like ``x`` of shape ``(count, LANES)``. They start on a cache line, so that no vector lies across two."""
    memory = np.zeros((count + 1) * LANES, x.dtype)
    skipped = -np.int64(memory.ctypes.data) % _CACHE_LINE // memory.itemsize
    return memory[skipped : skipped + count * LANES].reshape(count, LANES)


@inlined
def room_for(x: Any, count: int, each: int) -> Any:
    """The same, of shape ``(count, each, LANES)``."""
    return room(x, count * each).reshape(count, each, LANES)


@inlined
def clear_padding(y: Any, row: int, count: int) -> None:
    padding = y[row].ravel()[count * y.shape[2] :]
    for place in range(len(padding)):
        padding[place] = 0


@inlined
def strip(unit: int, width: int) -> tuple[int, int]:
    """The row and the first column, for a loop whose unit is one strip of a row."""
    return unit // strip_count(width), column_of(unit % strip_count(width), width)


@inlined
def read(array: Any, row: int, t: int, column: int) -> Any:
    """``load`` for a walk down one strip, whose stride the processor misses. A hint past the end is harmless."""
    prefetch(array, (row, t + _AHEAD, column))
    return load(array, (row, t, column))


@inlined
def write(array: Any, row: int, t: int, column: int, value: Any) -> None:
    prefetch(array, (row, t + _AHEAD, column))
    store(array, (row, t, column), value)


@inlined
def clear(array: Any, row: int, start: int, column: int) -> None:
    for t in range(start, array.shape[1]):
        write(array, row, t, column, 0.0)
