"""Ranks: counted over moving segments, and found by sorting in whole rows."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.cmvn import NoSettings
from ..plain.heq import RankWindow, quantile_table
from ..records import Kernel
from .compiler import loop
from .lanes import LANES, lanes_like, load, store, where
from .launch import run
from .segments import VALUE, new_line, run_on_columns, scatter, start_column

_SORTED_TOGETHER = 40  # columns
_SORT_COST = 10


@loop
def _balance(x: Any, lengths: Any, reach: int, start: int, y: Any, first: int, stop: int) -> None:
    """A unit is one column of a row."""
    line = new_line(x, min(reach, x.shape[1]))
    result = np.empty(y.shape[1] + LANES, x.dtype)
    for unit in range(first, stop):
        row, column, count, half = start_column(x, lengths, unit, reach, line)
        line[VALUE, :half] = np.nan  # neither below nor above
        line[VALUE, half + count :] = np.nan
        for t in range(start, min(count, start + y.shape[1]), LANES):
            centre = load(line, (VALUE, t + half))
            below = above = lanes_like(0.0, x)
            for k in range(max(t, half - LANES), min(t + 2 * half + 1, half + count)):
                other = load(line, (VALUE, k))
                below += where(other < centre, lanes_like(1.0, x), 0.0)
                above += where(other > centre, lanes_like(1.0, x), 0.0)
            store(result, (t - start,), below - above)
        scatter(result, count - start, y, row, column)


def _forward(x: Tensor, lengths: Tensor, window: RankWindow, y: Tensor) -> None:
    run_on_columns(_balance, [x, lengths, window.half, window.lead, y], y)


@loop
def _columns_of(x: Any, row: int, column: int, columns: Any) -> None:
    """NaN is put last, where NumPy's sort would put it too, but by a much slower method."""
    for t in range(columns.shape[1]):
        for k in range(len(columns)):
            value = x[row, t, column + k]
            columns[k, t] = value if value == value else np.inf


@loop
def _give_quantiles(x: Any, row: int, column: int, columns: Any, order: Any, quantiles: Any, y: Any) -> None:
    count = columns.shape[1]
    for k in range(len(columns)):
        values = columns[k]
        below = 0
        while below < count:
            not_above = below + 1
            while not_above < count and values[order[k, not_above]] == values[order[k, below]]:
                not_above += 1
            balance = below + not_above - count
            result = quantiles[row, abs(balance)] * np.sign(balance)
            for tied in range(below, not_above):
                values[order[k, tied]] = result
            below = not_above
    for t in range(y.shape[1]):
        for k in range(len(columns)):
            value = x[row, t, column + k]
            y[row, t, column + k] = columns[k, t] + (value - value) if t < count else 0  # the difference passes NaN on


def _equalize(x: Any, lengths: Any, quantiles: Any, y: Any, first: int, stop: int) -> None:
    """A unit is up to ``_SORTED_TOGETHER`` columns of a row. NumPy sorts with vector instructions, outside the GIL."""
    for unit in range(first, stop):
        row, part = divmod(unit, -(-x.shape[2] // _SORTED_TOGETHER))
        column = part * _SORTED_TOGETHER
        columns = np.empty((min(_SORTED_TOGETHER, x.shape[2] - column), lengths[row]), x.dtype)
        _columns_of(x, row, column, columns)
        _give_quantiles(x, row, column, columns, columns.argsort(), quantiles, y)


def _whole_forward(x: Tensor, lengths: Tensor, settings: NoSettings, y: Tensor) -> None:
    units = len(x) * -(-x.shape[2] // _SORTED_TOGETHER)
    run(_equalize, [x, lengths, quantile_table(x, lengths)[:, :, 0].contiguous(), y], units, _SORT_COST * x.numel())


BALANCE_KERNEL: Kernel[RankWindow] = Kernel(_forward)
WHOLE_KERNEL: Kernel[NoSettings] = Kernel(_whole_forward)
