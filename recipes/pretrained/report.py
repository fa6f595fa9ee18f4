"""Word error rates, with paired intervals over the speakers."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..markdown import table

Record = dict[str, Any]
"""One treatment in one condition. Its ``words`` and ``errors`` have a count for each speaker."""
_RESAMPLINGS = 2000


def _errors(records: Sequence[Record]) -> np.ndarray:
    return np.sum([record["errors"] for record in records], 0)


def error_rate(records: Sequence[Record]) -> float:
    return float(100 * _errors(records).sum() / np.sum([record["words"] for record in records]))


def fewer_errors(treated: Sequence[Record], untreated: Sequence[Record]) -> tuple[float, float, float] | None:
    """The share of the errors that is removed, in %, and its 95 % interval. Both get the same draws of speakers."""
    after = _errors(treated)
    before = _errors(untreated)
    if not before.sum():
        return None
    drawn = np.random.default_rng(0).integers(len(before), size=(_RESAMPLINGS, len(before)))
    low, high = np.percentile(100 - 100 * after[drawn].sum(1) / before[drawn].sum(1).clip(1), [2.5, 97.5])
    return float(100 - 100 * after.sum() / before.sum()), float(low), float(high)


def _line(label: str, by_treatment: Sequence[Sequence[Record]]) -> list[str | float | None]:
    untreated, *others = by_treatment
    line: list[str | float | None] = [label, error_rate(untreated)]
    for treated in others:
        gain = fewer_errors(treated, untreated)
        line += [error_rate(treated), gain and "{:z.0f} ({:z.0f} to {:z.0f})".format(*gain)]
    return line


def comparison(names: Sequence[str], conditions: dict[str, list[Record]]) -> str:
    """Each condition has a record for each of the treatments ``names``. The first treatment is none."""
    lines = [_line(label, [[record] for record in records]) for label, records in conditions.items()]
    in_noise = [records for records in conditions.values() if records[0]["snr"] is not None]
    if len(in_noise) > 1:
        lines.append(_line("all noises", list(zip(*in_noise, strict=True))))
    header = ["Condition", "No treatment", *(title for name in names[1:] for title in (name, "% fewer errors"))]
    return table(header, lines)
