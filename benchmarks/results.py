"""Measured tables: storing them, merging those of several processes, and printing them."""

import json
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from recipes.markdown import table


class Score(NamedTuple):
    """A comparison within one process. Of several processes, the worst counts."""

    value: float
    target: float | None
    more_is_better: bool
    unit: str = "x"

    def __str__(self) -> str:
        text = f"{self.value:,.1f}{self.unit}" if self.unit == "x" else f"{self.value:+,.0f}{self.unit}"
        if self.target is None:
            return text
        is_met = self.value >= self.target if self.more_is_better else self.value <= self.target
        return f"{text} ({self.target:.3g}{'' if is_met else ', missed'})"


def speed_up(ours: float | None, theirs: float | None, target: float | None = None) -> Score | None:
    return Score(theirs / ours, target, more_is_better=True) if ours and theirs else None


def multiple(ours: float | None, base: float | None, target: float | None = None) -> Score | None:
    return Score(ours / base, target, more_is_better=False) if ours and base else None


Cell = str | float | Score | None


class Table(NamedTuple):
    title: str
    remark: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def markdown(self) -> str:
        rows = [[str(cell) if isinstance(cell, Score) else cell for cell in row] for row in self.rows]
        return f"## {self.title}\n\n{self.remark}\n\n{table(self.header, rows)}"


def from_json(text: str) -> list[Table]:
    """The inverse of ``json.dumps``, which writes a ``Score`` as a list."""
    return [
        Table(
            title, remark, header, [[Score(*cell) if isinstance(cell, list) else cell for cell in row] for row in rows]
        )
        for title, remark, header, rows in json.loads(text)
    ]


def _merged_cell(cells: Sequence[Cell]) -> Cell:
    if scores := [cell for cell in cells if isinstance(cell, Score)]:
        return min(scores, key=lambda score: score.value if score.more_is_better else -score.value)
    if times := [cell for cell in cells if isinstance(cell, float)]:
        return statistics.median(times)
    return cells[0]


def merged(repeats: Sequence[Table]) -> Table:
    """The worst of each score, and the median of each time."""
    same_rows = zip(*(each.rows for each in repeats), strict=True)
    return repeats[0]._replace(rows=[[_merged_cell(cells) for cells in zip(*rows, strict=True)] for rows in same_rows])
