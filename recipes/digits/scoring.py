"""Word accuracy as Aurora-2 averages it, and its uncertainty."""

from collections import Counter, defaultdict
from collections.abc import Callable, Container, Sequence
from typing import Any, NamedTuple

import numpy as np
from kaldialign import edit_distance

from .data.corpus import Batch, Condition, batches

Recognize = Callable[[Batch, Sequence[float]], list[list[list[str]]]]
Score = dict[str, Any]
"""``average``; ``conditions``, rows of set, noise, SNR, words and errors; ``strings``, each source string's share of
the words and of the errors; ``speakers``, a number for the speaker of each; ``kinds``, the insertions, deletions and
substitutions in % of the words, weighted as the average is."""

SET_WEIGHTS = {"A": 0.4, "B": 0.4, "C": 0.2}
AVERAGED_SNRS = range(21)
ERROR_KINDS = ("ins", "del", "sub")
_RESAMPLINGS = 2000


class _Tally(NamedTuple):
    """The outcome of one string in one condition."""

    name: str
    speaker: str
    words: int
    errors: int
    kinds: list[int]


def _summary(conditions: Sequence[Condition], tallies: list[list[_Tally]]) -> Score:
    sizes = Counter(condition.set for condition in conditions if condition.snr in AVERAGED_SNRS)
    if not sizes:
        raise ValueError("data.snrs must include an SNR from 0 to 20 dB")
    rows = []
    shares = defaultdict[str, np.ndarray](lambda: np.zeros(2))
    speakers = {}
    kinds = np.zeros(len(ERROR_KINDS))
    for condition, strings in zip(conditions, tallies, strict=True):
        words = sum(string.words for string in strings)
        errors = sum(string.errors for string in strings)
        rows.append([condition.set, condition.noise, condition.snr, words, errors])
        if condition.snr in AVERAGED_SNRS:
            set_weight = SET_WEIGHTS[condition.set] / sum(SET_WEIGHTS[name] for name in sizes)
            weight = set_weight / sizes[condition.set] / words
            kinds += 100 * weight * np.sum([string.kinds for string in strings], 0)
            for string in strings:
                shares[string.name] += 100 * weight * np.array([string.words, string.errors])
                speakers[string.name] = string.speaker
    names = sorted(shares)
    table = np.array([shares[name] for name in names])
    return {
        "average": round(100 - table[:, 1].sum(), 4),
        "kinds": kinds.round(2).tolist(),
        "conditions": rows,
        "strings": table.T.round(4).tolist(),
        "speakers": np.unique([speakers[name] for name in names], return_inverse=True)[1].tolist(),
    }


def evaluate_folds(folds: Sequence[tuple[Recognize, Sequence[Condition]]], penalties: Sequence[float]) -> list[Score]:
    """A score for each penalty, over all folds. Errors are substitutions, deletions and insertions."""
    _, common_conditions = folds[0]
    tallies: list[list[list[_Tally]]] = [[[] for _ in common_conditions] for _ in penalties]
    for recognize, conditions in folds:
        for place, condition in enumerate(conditions):
            utterances = condition.load()
            speakers = {utterance.name: utterance.speaker for utterance in utterances}
            for batch in batches(utterances, 128):
                for found, hypotheses in zip(tallies, recognize(batch, penalties), strict=True):
                    for name, words, heard in zip(batch.names, batch.words, hypotheses, strict=True):
                        counts = edit_distance(list(words), heard)
                        kinds = [int(counts[kind]) for kind in ERROR_KINDS]
                        found[place].append(_Tally(name, speakers[name], len(words), sum(kinds), kinds))
    return [_summary(common_conditions, found) for found in tallies]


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
    """The error rate, averaged over seeds, in bootstrap samples that are the same in every call.

    A sample draws the speakers, and then the strings of each. A score that names no speakers counts as one speaker's.
    """
    words, errors = np.mean([score["strings"] for score in scores], 0)
    speakers = np.array(scores[0].get("speakers", [0] * len(words)))
    groups = [np.flatnonzero(speakers == speaker) for speaker in np.unique(speakers)]
    generator = np.random.default_rng(0)
    drawn_speakers = generator.integers(len(groups), size=(_RESAMPLINGS, len(groups)))
    word_sums = np.zeros(_RESAMPLINGS)
    error_sums = np.zeros(_RESAMPLINGS)
    for speaker, strings in enumerate(groups):
        samples, _ = np.nonzero(drawn_speakers == speaker)  # a sample is listed once for each time that it drew them
        drawn = strings[generator.integers(len(strings), size=(len(samples), len(strings)))]
        np.add.at(word_sums, samples, words[drawn].sum(1))
        np.add.at(error_sums, samples, errors[drawn].sum(1))
    return 100 * error_sums / word_sums


def interval(samples: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(samples, [2.5, 97.5])
    return float(low), float(high)
