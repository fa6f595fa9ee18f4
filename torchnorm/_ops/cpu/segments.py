"""Moving segments. A column is copied to a *line*, so that the lanes can be neighbouring frames."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .compiler import allocating, inlined
from .lanes import LANES, load, store
from .launch import run

VALUE, VALID = range(2)
"""Places in a line: the column's values, and 1 where there is a frame."""
_COST_OF_A_SEGMENT = 50  # in elements of a plain pass over memory


@allocating
def new_line(x: Any, reach: int) -> Any:
    return np.empty((2, x.shape[1] + 2 * reach + 1 + LANES), x.dtype)


@inlined
def start_column(x: Any, lengths: Any, unit: int, reach: int, line: Any) -> tuple[int, int, int, int]:
    """Copy a unit's column to ``line``, half a window in. Gives its row and column, the row's length, and that half."""
    row, column = divmod(unit, x.shape[2])
    count = lengths[row]
    half = min(reach, count)
    line[:, : count + 2 * half + LANES] = 0
    for t in range(count):
        line[VALUE, half + t] = x[row, t, column]
        line[VALID, half + t] = 1
    return row, column, count, half


@inlined
def gather_gradient(grad: Any, row: int, column: int, count: int, values: Any) -> None:
    values[:] = 0
    for t in range(min(count, grad.shape[1])):
        values[t] = grad[row, t, column]


@inlined
def add_segments(back: Any, width: int, offset: Any, result: Any, t: int) -> None:
    """Add ``back - offset``, the gradients of the segments of the frames from ``t`` on, to their places in a line."""
    for phase in range(LANES):  # in this order no load overlaps the store just before it, which would stall
        for k in range(phase, width, LANES):
            store(result, (t + k,), load(result, (t + k,)) + (load(back, (k, 0)) - offset))


@inlined
def scatter(values: Any, count: int, y: Any, row: int, column: int) -> None:
    """Give a column its first ``count`` values, and zeros after them."""
    for t in range(y.shape[1]):
        y[row, t, column] = values[t] if t < count else 0


def run_on_columns(loop: Callable[..., None], arguments: Sequence[Any], y: Tensor) -> None:
    """Run a loop whose unit is one column of a row of ``y``."""
    rows, _, width = y.shape
    run(loop, arguments, rows * width, _COST_OF_A_SEGMENT * y.numel())
