"""Measured tables: storing them, merging those of several processes, and printing them."""

import json
import statistics
from collections.abc import Sequence
from typing import NamedTuple, cast

from recipes.markdown import table


class Score(NamedTuple):
    """A comparison within one process. Of several processes, the worst counts."""

    value: float
    more_is_better: bool

    def __str__(self) -> str:
        return f"{self.value:,.{2 if self.value < 2 else 1}f}x"


def speed_up(ours: float | None, theirs: float | None) -> Score | None:
    return Score(theirs / ours, more_is_better=True) if ours and theirs else None


def multiple(ours: float | None, base: float | None) -> Score | None:
    return Score(ours / base, more_is_better=False) if ours and base else None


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


def with_the_fastest_peers(every_peer: Table) -> Table:
    """Of a table whose rows begin with the work, our time, a peer and its time, the fastest peer's for each work."""
    fastest = {row[0]: row[:5] for row in sorted(every_peer.rows, key=lambda row: -cast(float, row[3]))}
    rows = [fastest[work] for work in dict.fromkeys(row[0] for row in every_peer.rows)]
    remark = f"{every_peer.remark} A speed-up over 1 means that torchnorm is faster than the fastest peer."
    return Table("Beside the fastest peer", remark, every_peer.header[:5], rows)
