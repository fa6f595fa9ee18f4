"""Walking along a strip of columns."""

from typing import Any

from .compiler import inlined
from .lanes import LANES, load, prefetch, store

_AHEAD = 24  # frames


@inlined
def strip(unit: int, columns: int) -> tuple[int, int]:
    """A unit's row and first column. The last strip overlaps the one before, so kernels write and never add."""
    strips = (columns + LANES - 1) // LANES
    return unit // strips, min(unit % strips * LANES, columns - LANES)


@inlined
def read(array: Any, row: int, t: int, column: int, step: int = 1) -> Any:
    """``load`` for a walk along a strip, whose stride the processor misses. A hint past the end is harmless."""
    prefetch(array, (row, t + step * _AHEAD, column))
    return load(array, (row, t, column))


@inlined
def write(array: Any, row: int, t: int, column: int, value: Any, step: int = 1) -> None:
    prefetch(array, (row, t + step * _AHEAD, column))
    store(array, (row, t, column), value)


@inlined
def clear(array: Any, row: int, start: int, column: int) -> None:
    for t in range(start, array.shape[1]):
        write(array, row, t, column, 0.0)
