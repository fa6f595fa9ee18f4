"""Results as Markdown."""

from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from ..markdown import escaped, table
from .config import Experiment, Row, Table
from .records import Result
from .scoring import AVERAGED_SNRS, SET_WEIGHTS, Score, accuracy, interval, resampled_error_rates, set_average


class Outcome(NamedTuple):
    row: Row
    dev: dict[str, float]
    """Each candidate's development accuracy."""
    chosen: str
    results: list[Result]
    """One for each finished seed."""

    @property
    def experiment(self) -> Experiment:
        return self.row.candidates[self.chosen]

    @property
    def scores(self) -> list[Score]:
        return [result["test"] for result in self.results]

    @property
    def average(self) -> float:
        return float(np.mean([score["average"] for score in self.scores]))


def snrs_of(scores: Sequence[Score]) -> list[int | None]:
    return [None, *sorted({row[2] for row in scores[0]["conditions"]} - {None}, reverse=True)]


def snr_label(snr: int | None) -> str:
    return "clean" if snr is None else f"{snr} dB"


def aurora_table(scores: Sequence[Score]) -> str:
    """Word accuracy for each noise and SNR."""
    columns: list[Container[int | None]] = [*([snr] for snr in snrs_of(scores)), AVERAGED_SNRS]
    rows: list[list[str | float | None]] = []
    for label in SET_WEIGHTS:
        noises = list(dict.fromkeys(noise for name, noise, *_ in scores[0]["conditions"] if name == label and noise))
        for noise in [*noises, None] if noises else []:
            values = (accuracy(scores, label, snrs, noise) for snrs in columns)
            rows.append([f"{label}: {noise or 'average'}", *values])
    rows.append(["0.4 A + 0.4 B + 0.2 C", *(set_average(scores, snrs) for snrs in columns)])
    return table(["Noise", *map(snr_label, snrs_of(scores)), "0 to 20 dB"], rows)


def _line(outcome: Outcome, baseline: Outcome | None) -> list[str | float | None]:
    scores = outcome.scores
    gain = None
    rates = resampled_error_rates(scores)
    if baseline is not None and baseline is not outcome and baseline.average < 100:
        base_rates = resampled_error_rates(baseline.scores)
        if baseline.scores[0]["strings"][0] == scores[0]["strings"][0]:  # only the same strings can be paired
            low, high = interval(100 - 100 * rates / base_rates.clip(1e-9))
            gain = f"{100 - 100 * (100 - outcome.average) / (100 - baseline.average):.1f} ({low:.1f} to {high:.1f})"
    return [
        outcome.row.name + (f": {outcome.chosen}" if outcome.chosen else ""),
        float(np.mean([result["dev"] for result in outcome.results])),
        accuracy(scores, "A", [None]),
        *(accuracy(scores, label, AVERAGED_SNRS) for label in SET_WEIGHTS),
        outcome.average,
        "{:.1f} to {:.1f}".format(*interval(100 - rates)),
        ", ".join(f"{score['average']:.1f}" for score in scores) if len(outcome.row.seeds) > 1 else None,
        gain,
        outcome.row.published,
    ]


def comparison(spec: Table, outcomes: list[Outcome]) -> str:
    baseline = next((outcome for outcome in outcomes if outcome.row.name == spec.baseline), None)
    header = [
        "Method",
        "Dev",
        "Clean",
        *SET_WEIGHTS,
        "Average",
        "95 % interval",
        "Seeds",
        f"% fewer errors than {spec.baseline}",
        "Published",
    ]
    text = f"## {escaped(spec.title)}\n\n" + table(header, (_line(outcome, baseline) for outcome in outcomes))
    if missing := [row.name for row in spec.rows if row.name not in {outcome.row.name for outcome in outcomes}]:
        text += f"\nNot run yet: {escaped('; '.join(missing))}.\n"
    for outcome in outcomes:
        if len(outcome.dev) > 1:
            candidates = "; ".join(f"{label} {value:.2f}" for label, value in outcome.dev.items())
            text += (
                f"\nDevelopment accuracy of the candidates for {escaped(outcome.row.name)}: {escaped(candidates)}.\n"
            )
    return text
