"""Word accuracy as Aurora-2 averages it, and its uncertainty."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np
from kaldialign import edit_distance

from .data.corpus import Batch, Condition, batches

Recognize = Callable[[Batch, Sequence[float]], list[list[list[str]]]]
Score = dict[str, Any]
"""``average``; ``conditions``, rows of set, noise, SNR, words and errors; ``strings``, each source string's share."""

SET_WEIGHTS = {"A": 0.4, "B": 0.4, "C": 0.2}
AVERAGED_SNRS = range(21)
_RESAMPLINGS = 2000


def _summary(conditions: Sequence[Condition], counts: list[list[tuple[str, int, int]]]) -> Score:
    sizes = Counter(condition.set for condition in conditions if condition.snr in AVERAGED_SNRS)
    if not sizes:
        raise ValueError("data.snrs must include an SNR from 0 to 20 dB")
    rows, shares = [], defaultdict[str, np.ndarray](lambda: np.zeros(2))
    for condition, strings in zip(conditions, counts, strict=True):
        words, errors = sum(string[1] for string in strings), sum(string[2] for string in strings)
        rows.append([condition.set, condition.noise, condition.snr, words, errors])
        if condition.snr in AVERAGED_SNRS:
            weight = (
                SET_WEIGHTS[condition.set] / sum(SET_WEIGHTS[name] for name in sizes) / sizes[condition.set] / words
            )
            for name, *pair in strings:
                shares[name] += 100 * weight * np.array(pair)
    table = np.array([shares[name] for name in sorted(shares)])
    return {"average": round(100 - table[:, 1].sum(), 4), "conditions": rows, "strings": table.T.round(4).tolist()}


def evaluate(recognize: Recognize, conditions: Sequence[Condition], penalties: Sequence[float]) -> list[Score]:
    """A score for each penalty. Errors are substitutions, deletions and insertions."""
    counts: list[list[list[tuple[str, int, int]]]] = [[[] for _ in conditions] for _ in penalties]
    for place, condition in enumerate(conditions):
        for batch in batches(condition.load(), 128):
            for found, hypotheses in zip(counts, recognize(batch, penalties), strict=True):
                for name, words, heard in zip(batch.names, batch.words, hypotheses, strict=True):
                    found[place].append((name, len(words), int(edit_distance(list(words), heard)["total"])))
    return [_summary(conditions, found) for found in counts]


def accuracy(
    scores: Sequence[Score], label: str, snrs: Container[int | None], noise: str | None = None
) -> float | None:
    """The mean accuracy of a set at some SNRs, over seeds, and over its noises unless one is named."""
    values = [
        100 - 100 * errors / words
        for score in scores
        for own_label, own_noise, snr, words, errors in score["conditions"]
        if own_label == label and snr in snrs and (noise is None or own_noise in (noise, ""))
    ]
    return sum(values) / len(values) if values else None


def set_average(scores: Sequence[Score], snrs: Container[int | None]) -> float | None:
    """0.4 A + 0.4 B + 0.2 C, of the sets that there are."""
    found = [(accuracy(scores, label, snrs), weight) for label, weight in SET_WEIGHTS.items()]
    pairs = [(value, weight) for value, weight in found if value is not None]
    return sum(value * weight for value, weight in pairs) / sum(weight for _, weight in pairs) if pairs else None


def resampled_error_rates(scores: Sequence[Score]) -> np.ndarray:
    """The error rate, averaged over seeds, in bootstrap samples of the strings; the same samples in every call."""
    words, errors = np.mean([score["strings"] for score in scores], 0)
    draws = np.random.default_rng(0).integers(len(words), size=(_RESAMPLINGS, len(words)))
    return 100 * errors[draws].sum(1) / words[draws].sum(1)


def interval(samples: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5])
    return float(low), float(high)
