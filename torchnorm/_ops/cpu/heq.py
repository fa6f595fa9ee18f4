"""The balance of ranks over moving segments. A unit is one column of a row."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.heq import RankWindow
from ..records import Kernel
from .compiler import loop
from .lanes import LANES, lanes_like, load, store, where
from .segments import VALUE, gather, new_line, run_on_columns


@loop
def _balance(x: Any, lengths: Any, reach: int, start: int, y: Any, first: int, stop: int) -> None:
    line = new_line(x, min(reach, x.shape[1]))
    result = np.empty(y.shape[1] + LANES, x.dtype)
    for unit in range(first, stop):
        row, column = divmod(unit, x.shape[2])
        count = lengths[row]
        half = min(reach, count)
        gather(x, row, column, count, half, line)
        line[VALUE, :half], line[VALUE, half + count :] = np.nan, np.nan  # neither below nor above
        for t in range(start, min(count, start + y.shape[1]), LANES):
            centre = load(line, (VALUE, t + half))
            below = above = lanes_like(0.0, x)
            for k in range(max(t, half - LANES), min(t + 2 * half + 1, half + count)):
                other = load(line, (VALUE, k))
                below += where(other < centre, lanes_like(1.0, x), 0.0)
                above += where(other > centre, lanes_like(1.0, x), 0.0)
            store(result, (t - start,), below - above)
        for t in range(y.shape[1]):
            y[row, t, column] = result[t] if start + t < count else 0


def _forward(x: Tensor, lengths: Tensor, window: RankWindow, y: Tensor) -> None:
    run_on_columns(_balance, [x, lengths, window.half, window.lead, y], y)


BALANCE_KERNEL: Kernel[RankWindow] = Kernel(_forward, backward=None)
