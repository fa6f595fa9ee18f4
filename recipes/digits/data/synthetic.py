"""Synthetic speech from espeak-ng, and generated noises, for running with no data at all."""

import ctypes
import random
from functools import cache
from typing import Any

import espeakng_loader
import numpy as np
import torch
from torch import Tensor

from torchnorm import Channel
from torchnorm.io import resample

from ..config import Data
from .corpus import DIGITS
from .strings import Recording

_ACCENTS = ("en-us", "en", "en-gb-scotland", "en-029", "en-gb-x-rp")
_VARIANTS = ("m1", "f1", "m2", "f2", "m3", "f3", "m4", "f4", "m5", "f5", "m6", "m7")
_SYNCHRONOUS = 2
_NO_EXIT_ON_ERROR = 0x8000
_RATE = 1
_PITCH = 3
_NOISE_SECONDS = 30
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


@cache
def _espeak() -> tuple[Any, int]:
    library = ctypes.CDLL(espeakng_loader.get_library_path())
    rate = library.espeak_Initialize(_SYNCHRONOUS, 0, espeakng_loader.get_data_path().encode(), _NO_EXIT_ON_ERROR)
    if rate <= 0:
        raise RuntimeError("espeak-ng does not start: reinstall espeakng-loader")
    return library, rate


def speak(text: str, voice: str, words_per_minute: int, pitch: int, rate: int) -> Tensor:
    library, own_rate = _espeak()
    blocks = []

    def collect(samples: Any, count: int, _: Any) -> int:
        if count > 0:
            blocks.append(np.ctypeslib.as_array(samples, (count,)).copy())
        return 0

    callback = _Callback(collect)
    library.espeak_SetSynthCallback(callback)
    if library.espeak_SetVoiceByName(voice.encode()):
        raise ValueError(f"espeak-ng has no voice {voice}")
    library.espeak_SetParameter(_RATE, words_per_minute, 0)
    library.espeak_SetParameter(_PITCH, pitch, 0)
    library.espeak_Synth(text.encode(), ctypes.c_size_t(len(text.encode()) + 1), 0, 1, 0, 1, None, None)
    audio = np.trim_zeros(np.concatenate(blocks)).astype(np.float32) / 32768
    return resample(torch.from_numpy(audio), own_rate, rate)


def synthesize_digits(settings: Data, rate: int) -> list[Recording]:
    """Each voice says each digit ``takes`` times, at a random speed and pitch."""
    draw = random.Random(settings.seed)
    recordings = []
    for number in range(settings.voices):
        voice = f"{_ACCENTS[number % len(_ACCENTS)]}+{_VARIANTS[number % len(_VARIANTS)]}"
        for take in range(settings.takes):
            split = {0: "test", 1: "dev"}.get(take % 6, "train")
            for word in DIGITS:
                audio = speak(word + draw.choice(".,?"), voice, draw.randint(130, 200), draw.randint(30, 70), rate)
                recordings.append(Recording(word, voice, split, audio))
    return recordings


def generated_noises(rate: int) -> dict[str, Tensor]:
    generator = torch.Generator().manual_seed(0)
    time = torch.arange(_NOISE_SECONDS * rate, dtype=torch.float64) / rate

    def coloured(db_per_octave: float) -> Tensor:
        return Channel("random", rate, tilt=db_per_octave, gain=0)(0.02 * torch.randn(len(time), generator=generator))

    def wave(hertz: float) -> Tensor:
        return torch.sin(2 * torch.pi * hertz * time).float()

    return {
        "pink": coloured(-3),
        "white": coloured(0),
        "waves": coloured(-3) * (1 + 0.7 * wave(0.4)),
        "engine": coloured(-6) + sum(0.02 / k * wave(113.0 * k) for k in range(1, 20)),
        "brown": coloured(-6),
        "hiss": coloured(3),
        "rattle": coloured(0) * (1 + 0.8 * wave(7.0)),
        "whine": coloured(-3) + 0.02 * wave(1250.0) + 0.01 * wave(2500.0),
    }
