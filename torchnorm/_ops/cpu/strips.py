"""Walking through a row. A *strip* is ``LANES`` neighbouring columns.

Memory is fastest when it is read in order. So most loops go through a row frame by frame, or in *tiles* of a few
frames, and keep what they know of each strip in a small array.
"""

from typing import Any

from .arrays import erase, zeros
from .compiler import allocating, inlined
from .lanes import LANES, load, prefetch, store

TILE = 8  # frames
_AHEAD = 24  # frames


@inlined
def strip_count(width: int) -> int:
    return (width + LANES - 1) // LANES


@inlined
def column_of(strip: int, width: int) -> int:
    """The last strip overlaps the one before, so kernels write to their results and never add to them."""
    return min(strip * LANES, width - LANES)


@allocating
def new_vectors(x: Any, count: int) -> Any:
    """Zeros like ``x``, which is an array or a dtype."""
    return zeros(x, (count, LANES))


@allocating
def new_vector_table(x: Any, count: int, each: int) -> Any:
    return zeros(x, (count, each, LANES))


@inlined
def clear_padding(y: Any, row: int, count: int) -> None:
    erase(y, (row, count, 0), max(y.shape[1] - count, 0) * y.shape[2])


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
