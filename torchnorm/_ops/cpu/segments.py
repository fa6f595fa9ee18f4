"""Moving segments. A column is copied to a *line*, so that the lanes can be neighbouring frames."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .compiler import inlined
from .lanes import LANES
from .launch import run

VALUE, VALID = range(2)
"""Places in a line: the column's values, and 1 where there is a frame."""
_COST_OF_A_SEGMENT = 50  # in elements of a plain pass over memory


@inlined
def new_line(x: Any, reach: int) -> Any:
    return np.empty((2, x.shape[1] + 2 * reach + 1 + LANES), x.dtype)


@inlined
def gather(x: Any, row: int, column: int, count: int, half: int, line: Any) -> None:
    """Copy a column to ``line``, ``half`` places in."""
    line[:, : count + 2 * half + LANES] = 0
    for t in range(count):
        line[VALUE, half + t] = x[row, t, column]
        line[VALID, half + t] = 1


def run_on_columns(loop: Callable[..., None], arguments: Sequence[Any], y: Tensor) -> None:
    """Run a loop whose unit is one column of a row of ``y``."""
    rows, _, width = y.shape
    run(loop, arguments, rows * width, _COST_OF_A_SEGMENT * y.numel())
