"""A user's own corpus, with transcripts, speakers and perhaps a column ``split``."""

import unicodedata
from pathlib import Path

from torchnorm.io import AudioDataset, FileFormatError

from .corpus import SPLITS, Utterance


def _folded(text: str | None) -> str:
    return unicodedata.normalize("NFC", text or "").casefold().strip()


def _given_splits(dataset: AudioDataset, path: Path) -> list[str]:
    splits = [str(split or "").lower() for split in dataset.column("split")]
    for key, split, text, speaker in zip(dataset.keys, splits, dataset.texts, dataset.speakers, strict=True):
        if not _folded(text) or not _folded(speaker):
            raise FileFormatError(path, f"the text and the speaker of {key} must not be empty")
        if any(splits) and split not in SPLITS:
            raise FileFormatError(path, f"split must be train, dev or test in all rows or in none; {key} has {split!r}")
    return splits


def read_manifest(path: Path, rate: int) -> dict[str, list[Utterance]]:
    """Without a split column, a fifth of the speakers (of the rows, if under three) go to test, and to dev."""
    dataset = AudioDataset(path, rate, "mean")
    speakers = {name: k for k, name in enumerate(sorted(set(map(_folded, dataset.speakers))))}
    splits: dict[str, list[Utterance]] = {split: [] for split in SPLITS}
    for number, given in enumerate(_given_splits(dataset, path)):
        _, audio, text, speaker = dataset[number]
        turn = speakers[_folded(speaker)] if len(speakers) >= 3 else number
        split = given or {1: "test", 2: "dev"}.get(turn % 5, "train")
        splits[split].append(Utterance(str(number), _folded(speaker), tuple(_folded(text).split()), audio))
    if empty := [split for split, utterances in splits.items() if not utterances]:
        raise FileFormatError(path, f"it leaves the {' and '.join(empty)} set empty")
    return splits
