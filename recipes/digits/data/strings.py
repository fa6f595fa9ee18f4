"""Connected strings joined from recordings of single digits."""

import math
import random
import re
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchnorm.functional import active_level
from torchnorm.io import read_audio

from ..config import Data
from .corpus import DIGITS, SPLITS, Utterance

_EDGE_SECONDS = 0.3
_LONGEST_GAP_SECONDS = 0.1
_AURORA_DIGIT_COUNTS = (1, 1, 2, 3, 4, 5, 7)  # 3.3 on average
_AURORA_EDGE_SECONDS = ((0.08, 0.40), (0.06, 0.30))  # the means are Aurora's; the spreads are our choice
_LEVEL_DB = (-29.0, -23.0)
_FLOOR_DB = -40.0  # relative to the speech's active level, and to a recording's loudest 10 ms
_TRIM_DB = -35.0


class Recording(NamedTuple):
    word: str
    speaker: str
    split: str
    audio: Tensor


def read_fsdd(folder: Path, rate: int) -> list[Recording]:
    """Takes 0 to 4 are FSDD's own test set; 5 to 9 serve for development, and the rest for training."""
    recordings = []
    for path in sorted(folder.rglob("*.wav")):
        if found := re.fullmatch(r"(\d)_(.+)_(\d+)", path.stem):
            split = "test" if int(found[3]) < 5 else "dev" if int(found[3]) < 10 else "train"
            recordings.append(Recording(DIGITS[int(found[1])], found[2], split, read_audio(path, rate)[0]))
    if not recordings:
        raise ValueError(f"{folder}: it holds no recordings named DIGIT_SPEAKER_TAKE.wav")
    return recordings


def _trimmed(audio: Tensor, rate: int) -> Tensor:
    """Without offset and quiet ends: some recordings are mostly silence, and the strings should be connected."""
    audio = audio - audio.mean()
    step = rate // 100
    power = torch.nn.functional.pad(audio, (0, step)).unfold(0, step, step).square().mean(1)
    loud = (power >= power.max() * 10 ** (_TRIM_DB / 10)).nonzero()[:, 0]
    return audio[max(int(loud[0]) - 2, 0) * step : (int(loud[-1]) + 3) * step]


def _edge_seconds(settings: Data, draw: random.Random) -> list[float]:
    """The silence before a string and after it."""
    if settings.strings == "aurora":
        edges = [draw.uniform(*limits) for limits in _AURORA_EDGE_SECONDS]
    else:
        edges = [_EDGE_SECONDS, _EDGE_SECONDS]
    return [edge + draw.uniform(0, settings.extra_silence) for edge in edges] if settings.extra_silence else edges


def _join(name: str, parts: list[Recording], rate: int, settings: Data, draw: random.Random) -> Utterance:
    gaps = [torch.zeros(round(draw.uniform(0, _LONGEST_GAP_SECONDS) * rate)) for _ in parts]
    pieces = [piece for gap, part in zip(gaps, parts, strict=True) for piece in (gap, _trimmed(part.audio, rate))]
    edges = [round(seconds * rate) for seconds in _edge_seconds(settings, draw)]
    audio = torch.nn.functional.pad(torch.cat(pieces[1:]), edges)
    floor = torch.randn(len(audio), generator=torch.Generator().manual_seed(draw.getrandbits(32)))
    audio = audio * 10 ** (-active_level(audio, sample_rate=rate) / 20) + floor * 10 ** (_FLOOR_DB / 20)
    return Utterance(
        name, parts[0].speaker, tuple(p.word for p in parts), audio * 10 ** (draw.uniform(*_LEVEL_DB) / 20)
    )


def folds_of(recordings: list[Recording], settings: Data) -> list[list[Recording]]:
    """Each fold has the development and test recordings of some speakers, and the training recordings of the rest."""
    if settings.folds == 1:
        return [recordings]
    speakers = sorted({recording.speaker for recording in recordings})
    if settings.held_out or not 1 < settings.folds <= len(speakers):
        raise ValueError(f"data.folds must be from 1 to the {len(speakers)} speakers, and 1 with data.held_out")
    unheard = [speakers[fold :: settings.folds] for fold in range(settings.folds)]
    return [[r for r in recordings if (r.speaker in names) != (r.split == "train")] for names in unheard]


def join_strings(recordings: list[Recording], settings: Data, rate: int, fold: int = 0) -> dict[str, list[Utterance]]:
    """Strings of 1 to 7 digits by one speaker. No recording is used again before all of its speaker's have been."""
    if unknown := set(settings.held_out) - {recording.speaker for recording in recordings}:
        raise ValueError(f"data.held_out names speakers that the data lacks: {', '.join(sorted(unknown))}")
    if settings.held_out:
        recordings = [
            r._replace(split="test") if r.speaker in settings.held_out else r
            for r in recordings
            if r.speaker in settings.held_out or r.split != "test"
        ]
    strings: dict[str, list[Utterance]] = {}
    for split, words in zip(SPLITS, (settings.train_words, settings.dev_words, settings.test_words), strict=True):
        label = f"{split}{fold or ''}"
        draw = random.Random(f"{settings.seed} {label}")
        own = [r for r in recordings if r.split == split]
        if split != "train":
            words = math.ceil(words / settings.folds)
        if not own:
            raise ValueError(f"the data has no recordings for the {split} set")
        decks: dict[str, list[Recording]] = {speaker: [] for speaker in sorted({r.speaker for r in own})}
        strings[split] = []
        speakers = cycle(decks)
        while words > 0:
            speaker = next(speakers)
            count = draw.choice(_AURORA_DIGIT_COUNTS) if settings.strings == "aurora" else draw.randint(1, 7)
            while len(decks[speaker]) < count:
                spoken = [r for r in own if r.speaker == speaker]
                decks[speaker] += draw.sample(spoken, len(spoken))
            parts = decks[speaker][:count]
            decks[speaker] = decks[speaker][count:]
            strings[split].append(_join(f"{label}-{len(strings[split])}", parts, rate, settings, draw))
            words -= count
    return strings
