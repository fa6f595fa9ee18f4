"""CMU's AN4: naturally connected letters, numbers and commands."""

import re
from pathlib import Path

from torch import Tensor

from torchnorm.io import FileFormatError, read_audio, read_text

from ..config import Data
from .corpus import Utterance

_SUFFIXES = (".wav", ".flac", ".sph", ".raw")  # it is published in several forms
_RAW_RATE = 16000
_DEV_EVERY = 7  # training speakers


def _audio(stem: Path, rate: int) -> Tensor:
    path = next((path for suffix in _SUFFIXES if (path := stem.with_name(stem.name + suffix)).exists()), None)
    if path is None:
        raise FileFormatError(stem, f"there is no such recording with any of the suffixes {', '.join(_SUFFIXES)}")
    if path.suffix != ".raw":
        return read_audio(path, rate)[0]
    # There is a download for each byte order. In the wrong one, speech becomes loud noise.
    readings = [read_audio(path, rate, raw_rate=_RAW_RATE, byte_order=order)[0] for order in ("big", "little")]
    return min(readings, key=lambda samples: float(samples.abs().mean()))


def _read_part(folder: Path, part: str, rate: int) -> list[Utterance]:
    transcription = folder / "etc" / f"an4_{part}.transcription"
    words_of = {}
    for number, line in enumerate(read_text(transcription).split("\n"), 1):
        if found := re.fullmatch(r"(.*)\(([^()\s]+)\)", line.strip()):
            words_of[found[2]] = tuple(word for word in found[1].lower().split() if word not in ("<s>", "</s>"))
        elif line.strip():
            raise FileFormatError(
                transcription, "expected the words, and then the utterance's name in brackets", number
            )
    utterances = []
    for stem in (folder / "wav" / name for name in read_text(folder / "etc" / f"an4_{part}.fileids").split()):
        if not words_of.get(stem.name):
            raise FileFormatError(transcription, f"it has no words for {stem.name}")
        utterances.append(Utterance(stem.name, stem.parent.name, words_of[stem.name], _audio(stem, rate)))
    return utterances


def _sample_of(utterances: list[Utterance], words: int) -> list[Utterance]:
    """Evenly spread ones with about so many words."""
    count = max(round(len(utterances) * words / sum(len(each.words) for each in utterances)), 1)
    return utterances if count >= len(utterances) else [utterances[k * len(utterances) // count] for k in range(count)]


def read_an4(folder: Path, settings: Data, rate: int) -> dict[str, list[Utterance]]:
    """The test set is the corpus's own, whole. Every seventh training speaker is set aside for development."""
    training = _read_part(folder, "train", rate)
    set_aside = sorted({utterance.speaker for utterance in training})[::_DEV_EVERY]
    return {
        "train": [utterance for utterance in training if utterance.speaker not in set_aside],
        "dev": _sample_of([utterance for utterance in training if utterance.speaker in set_aside], settings.dev_words),
        "test": _read_part(folder, "test", rate),
    }
