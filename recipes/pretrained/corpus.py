"""Transcribed utterances, split by speaker, and their mixes with noise."""

import re
import zlib
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchnorm import AddNoise
from torchnorm.io import AudioDataset, FileFormatError, read_text


class Utterance(NamedTuple):
    key: str
    speaker: str
    words: list[str]
    audio: Tensor


def words_of(text: str) -> list[str]:
    """Without case and punctuation, in which recognizers differ."""
    return re.findall(r"\w+(?:'\w+)*", text.casefold().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'"))


def _transcripts_in(folder: Path) -> dict[str, str]:
    """A plain folder may have them in a file ``text``, or as LibriSpeech does. Each line starts with a file's name."""
    files = [*folder.glob("text"), *folder.rglob("*.trans.txt")] if folder.is_dir() else []
    lines = (line.split(maxsplit=1) for file in files for line in read_text(file).split("\n"))
    return {parts[0]: parts[1] for parts in lines if len(parts) == 2}


def read_split(path: Path, rate: int, split: str, dev_speakers: int) -> list[Utterance]:
    """The development speakers are spread evenly over the sorted names, and the others are for testing.

    If the corpus names no speakers, a speaker is what comes before the first hyphen of a file's name.
    """
    transcripts = _transcripts_in(path)
    utterances = []
    for item in iter(AudioDataset(path, rate, channel="mean")):
        name = item.key.rpartition("/")[2]
        text = transcripts.get(name) if item.text is None else item.text
        if text is None:
            raise FileFormatError(path, f"the utterance {item.key!r} has no transcript")
        utterances.append(Utterance(item.key, item.speaker or name.partition("-")[0], words_of(text), item.audio))
    speakers = sorted({utterance.speaker for utterance in utterances})
    if not 0 <= dev_speakers <= len(speakers):
        raise ValueError(f"--dev-speakers must be from 0 to the corpus's {len(speakers)} speakers, got {dev_speakers}")
    for_dev = {speakers[k * len(speakers) // dev_speakers] for k in range(dev_speakers)}
    chosen = [each for each in utterances if (each.speaker in for_dev) == (split == "dev")]
    if not chosen:
        raise ValueError(f"--dev-speakers {dev_speakers} leaves no speaker for --split {split}")
    return sorted(chosen, key=lambda utterance: utterance.key)


def sample_of(utterances: list[Utterance], per_speaker: int | None, turn: int) -> list[Utterance]:
    """So many of each speaker's. The next ``turn`` takes the next ones, so that all are used over the conditions."""
    if per_speaker is None:
        return utterances
    chosen = []
    for speaker in dict.fromkeys(utterance.speaker for utterance in utterances):
        own = [utterance for utterance in utterances if utterance.speaker == speaker]
        chosen += [own[(turn * per_speaker + k) % len(own)] for k in range(min(per_speaker, len(own)))]
    return chosen


def half_of(noise: Tensor, split: str) -> Tensor:
    """Development and testing never hear the same stretch of a noise."""
    return noise.chunk(2)[split == "test"]


def mixed(utterance: Utterance, noise: Tensor, snr: float) -> Tensor:
    """The stretch of noise follows from the utterance's name, so every treatment gets the same mix."""
    generator = torch.Generator().manual_seed(zlib.crc32(utterance.key.encode()))
    return AddNoise(noise, snr, rescale=True, generator=generator)(utterance.audio)
