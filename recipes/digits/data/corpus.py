"""What every source of data gives the back ends."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

DIGITS = ("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine")
SPLITS = ("train", "dev", "test")


class Utterance(NamedTuple):
    name: str
    """The same in every condition that holds a noisy copy."""
    speaker: str
    words: tuple[str, ...]
    audio: Tensor


class Batch(NamedTuple):
    audio: Tensor
    lengths: Tensor
    words: list[tuple[str, ...]]
    names: list[str]


class Condition(NamedTuple):
    set: str
    noise: str
    snr: int | None
    """None is clean."""
    load: Callable[[], list[Utterance]]


class Corpus(NamedTuple):
    description: str
    vocabulary: list[str]
    clean: Callable[[], list[Utterance]]
    multi: Callable[[], list[Utterance]]
    noises: list[Tensor]
    """For multi-condition training on the fly; empty if only ready-made mixes exist."""
    dev: list[Condition]
    test: list[Condition]


def batches(utterances: Sequence[Utterance], size: int = 64) -> list[Batch]:
    """Batches of similar length."""
    ordered = sorted(utterances, key=lambda utterance: len(utterance.audio))
    return [
        Batch(
            pad_sequence([u.audio for u in group], batch_first=True),
            torch.tensor([len(u.audio) for u in group]),
            [u.words for u in group],
            [u.name for u in group],
        )
        for group in (ordered[start : start + size] for start in range(0, len(ordered), size))
    ]


def transformed(utterances: Sequence[Utterance], layer: Callable[[Tensor, Tensor], Tensor]) -> list[Utterance]:
    rows: dict[str, Tensor] = {}
    for batch in batches(utterances):
        output = layer(batch.audio, batch.lengths)
        rows |= {
            name: row[:size].clone()
            for name, row, size in zip(batch.names, output, batch.lengths.tolist(), strict=True)
        }
    return [utterance._replace(audio=rows[utterance.name]) for utterance in utterances]
