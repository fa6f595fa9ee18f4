"""Aurora-2 in its own layout. It has run on a small made-up tree only, never on the licensed corpus."""

import re
from collections import defaultdict
from functools import partial
from pathlib import Path

from torchnorm.io import FileFormatError, read_audio

from .corpus import DIGITS, Condition, Corpus, Utterance

_WORDS = {"Z": "zero", "O": "oh", **{str(k): DIGITS[k] for k in range(1, 10)}}
_NAME = re.compile(r"([MF][A-Z]{2})_([1-9ZO]+)[AB]", re.IGNORECASE)
_CONDITION = re.compile(r"CLEAN(\d)|N(\d)_SNR(-?\d+)", re.IGNORECASE)
_DEV_EVERY = 10  # the corpus has no development set, so every tenth training speaker is set aside


def _child(folder: Path, name: str) -> Path | None:
    return next((path for path in sorted(folder.iterdir()) if path.name.upper() == name and path.is_dir()), None)


def _files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*.08") if not path.name.startswith("."))


def _byte_order(files: list[Path]) -> str:
    """Swapped bytes turn speech into loud noise."""
    loudness = {
        order: sum(float(read_audio(path, raw_rate=8000, byte_order=order)[0].abs().mean()) for path in files[:5])
        for order in ("big", "little")
    }
    return min(loudness, key=loudness.__getitem__)


def _speaker_and_words(path: Path) -> tuple[str, tuple[str, ...]]:
    if not (found := _NAME.fullmatch(path.stem.upper())):
        raise FileFormatError(path, "its name must hold the speaker and the transcript, as MAH_139OA.08 does")
    return found[1], tuple(_WORDS[letter] for letter in found[2])


def _load(files: list[Path], rate: int) -> list[Utterance]:
    order = _byte_order(files)
    return [
        Utterance(
            path.stem.upper(), *_speaker_and_words(path), read_audio(path, rate, raw_rate=8000, byte_order=order)[0]
        )
        for path in files
    ]


def read_aurora(folder: Path, rate: int) -> Corpus:
    root = _child(folder, "SPEECHDATA") or folder
    if (train := _child(root, "TRAIN")) is None or not (everything := _files(train)):
        raise ValueError(f"{folder}: it has no SPEECHDATA/TRAIN with .08 files")
    clean_folder = _child(train, "CLEAN")
    clean = (
        _files(clean_folder) if clean_folder else [p for p in everything if p.parent.name.upper().startswith("CLEAN")]
    )
    multi = [path for path in everything if clean_folder not in path.parents] or clean
    speakers = sorted({_speaker_and_words(path)[0] for path in everything})
    if not clean or len(speakers) < 2:
        raise ValueError(f"{train}: it must hold clean speech of at least two speakers")
    aside = set(speakers[::_DEV_EVERY])

    def chosen(files: list[Path], for_dev: bool) -> list[Path]:
        return [path for path in files if (_speaker_and_words(path)[0] in aside) == for_dev]

    test = []
    for label in "ABC":
        groups = defaultdict(list)
        for path in _files(part) if (part := _child(root, "TEST" + label)) else ():
            if not (found := _CONDITION.fullmatch(path.parent.name)):
                raise FileFormatError(path.parent, "a condition must be named like CLEAN1 or N1_SNR-5")
            groups[f"N{found[1] or found[2]}", None if found[1] else int(found[3])].append(path)
        test += [Condition(label, noise, snr, partial(_load, files, rate)) for (noise, snr), files in groups.items()]
    if not test:
        raise ValueError(f"{root}: it has no TESTA, TESTB or TESTC with .08 files")
    return Corpus(
        "Aurora-2",
        sorted({word for path in everything for word in _speaker_and_words(path)[1]}),
        partial(_load, chosen(clean, False), rate),
        partial(_load, chosen(multi, False), rate),
        [],
        # Those speakers' multi-condition files, as one condition that counts toward the average.
        [Condition("A", "mixed", 10, partial(_load, chosen(multi, True) or chosen(clean, True), rate))],
        test,
    )
