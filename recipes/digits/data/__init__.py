"""The corpora: Aurora-2, an open stand-in, a synthetic one, or a user's own."""

from functools import partial
from pathlib import Path

from ..config import Data
from .aurora import read_aurora
from .corpus import Corpus
from .manifest import read_manifest
from .mixing import in_noise, read_noises
from .strings import join_strings, read_fsdd
from .synthetic import generated_noises, synthesize_digits


def load_corpus(settings: Data, rate: int, data: Path | None, noise: Path | None) -> Corpus:
    if (settings.source == "synthetic") != (data is None):
        raise ValueError(f"--data is {'needed' if data is None else 'not used'} with data.source={settings.source}")
    if data is not None and settings.source == "aurora2":
        return read_aurora(data, rate)
    noises = generated_noises(rate) if noise is None else read_noises(noise, rate)
    mix = partial(in_noise, noises=noises, settings=settings, rate=rate)
    with_noises = f", with {'synthetic' if noise is None else 'recorded'} noises"
    if data is None:
        return mix(
            join_strings(synthesize_digits(settings, rate), settings, rate),
            "Synthetic digits (espeak-ng)" + with_noises,
        )
    if settings.source == "manifest":
        return mix(read_manifest(data, rate), data.name + with_noises)
    recordings = read_fsdd(data, rate)
    speakers = len({recording.speaker for recording in recordings})
    return mix(
        join_strings(recordings, settings, rate), f"Strings joined from FSDD ({speakers} speakers)" + with_noises
    )
