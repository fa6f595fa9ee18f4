"""Aurora's conditions, made from clean utterances and noises."""

import zlib
from functools import cache, partial
from pathlib import Path

import torch
from torch import Tensor

from torchnorm import AddNoise, Channel
from torchnorm.io import read_audio

from ..config import Data
from .corpus import Condition, Corpus, Utterance, transformed

_STRETCHES = {"train": (0.0, 0.5), "dev": (0.5, 0.7), "test": (0.7, 1.0)}
_MULTI_SNRS = (None, 20, 15, 10, 5)


def read_noises(folder: Path, rate: int) -> dict[str, Tensor]:
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".wav", ".flac", ".ogg"))
    return {path.stem: read_audio(path, rate, channel="mean")[0] for path in files}


def _noise_sets(noises: dict[str, Tensor], settings: Data) -> tuple[list[str], list[str]]:
    if unknown := {*settings.noises_a, *settings.noises_b} - set(noises):
        raise ValueError(f"--noise must hold {', '.join(sorted(unknown))}; the noises at hand are {', '.join(noises)}")
    rest = [name for name in noises if name not in (*settings.noises_a, *settings.noises_b)]
    seen = settings.noises_a or rest[: min(4, -(-len(rest) // 2))]
    unseen = settings.noises_b or [name for name in rest if name not in seen][:4]
    if not seen or not unseen or set(seen) & set(unseen):
        raise ValueError("--noise must hold at least two noises, and sets A and B must not share one")
    return seen, unseen


def _mix(speech: Utterance, noise: Tensor, snr: int | None) -> Utterance:
    if snr is None:
        return speech
    audio = speech.audio + noise * 10 ** (-snr / 20)
    return speech._replace(audio=audio / audio.abs().max().clamp_min(1))  # an overloaded mix is scaled, not clipped


def in_noise(
    strings: dict[str, list[Utterance]], description: str, noises: dict[str, Tensor], settings: Data, rate: int
) -> Corpus:
    """Set A has the training noises and B others; C has one of each, through another channel. Development uses A's."""
    seen, unseen = _noise_sets(noises, settings)

    def stretch(name: str, split: str) -> Tensor:
        start, stop = (round(share * len(noises[name])) for share in _STRETCHES[split])
        return noises[name][start:stop]

    @cache
    def speech(split: str, channel: str) -> list[Utterance]:
        return transformed(strings[split], Channel(channel, rate))

    @cache
    def noise_at_0_db(split: str, channel: str, name: str) -> list[Tensor]:
        """An utterance meets the same stretch at every SNR, as only the gain differs."""
        generator = torch.Generator().manual_seed(zlib.crc32(f"{settings.seed} {split} {name}".encode()))
        add = AddNoise(
            stretch(name, split), 0, level="active", telephone_band=True, sample_rate=rate, generator=generator
        )
        return [u.audio for u in transformed(strings[split], lambda x, n: Channel(channel, rate)(add(x, n) - x, n))]

    def noisy(split: str, channel: str, name: str, snr: int) -> list[Utterance]:
        return [
            _mix(*pair, snr) for pair in zip(speech(split, channel), noise_at_0_db(split, channel, name), strict=True)
        ]

    def multi() -> list[Utterance]:
        """Equal shares of each of set A's noises, clean and at 20 to 5 dB."""
        shares = [(name, snr) for snr in _MULTI_SNRS for name in seen]
        order = torch.randperm(len(strings["train"]), generator=torch.Generator().manual_seed(settings.seed)).tolist()
        return [
            _mix(speech("train", "telephone")[k], noise_at_0_db("train", "telephone", name)[k], snr)
            for place, k in enumerate(order)
            for name, snr in [shares[place % len(shares)]]
        ]

    def conditions(split: str, label: str, channel: str, names: list[str], snrs: list[int]) -> list[Condition]:
        mixes = [
            Condition(label, name, snr, partial(noisy, split, channel, name, snr)) for name in names for snr in snrs
        ]
        return [Condition(label, "", None, partial(speech, split, channel)), *mixes]

    sets = (("A", "telephone", seen), ("B", "telephone", unseen), ("C", "mirs", [seen[0], unseen[0]]))
    return Corpus(
        description,
        sorted({word for utterance in strings["train"] for word in utterance.words}),
        partial(speech, "train", "telephone"),
        multi,
        [Channel("telephone", rate)(stretch(name, "train")) for name in seen],
        conditions("dev", "A", "telephone", seen, [snr for snr in settings.snrs if 0 <= snr <= 20]),
        [condition for spec in sets for condition in conditions("test", *spec, settings.snrs)],
    )
