"""A recognizer from Hugging Face, and the treatments that go in front of it."""

import hashlib
import json
from collections.abc import Callable
from functools import cached_property
from importlib.metadata import version
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchnorm

NO_TREATMENT = "none"
_MOST_TOKENS_A_SECOND = 12  # it stops a model that repeats itself without end


class Recognizer:
    """``name`` is that of a model on the hub, or a folder. The weights are loaded when they are first needed."""

    def __init__(self, name: str, language: str | None = None) -> None:
        from transformers import AutoFeatureExtractor

        self.name = name
        self.language = language
        self.sample_rate: int = AutoFeatureExtractor.from_pretrained(name).sampling_rate

    @cached_property
    def _pipeline(self) -> Any:
        from transformers import pipeline

        return pipeline("automatic-speech-recognition", self.name, device="cpu", dtype=torch.float32)

    def __call__(self, audio: Tensor) -> str:
        """One utterance at a time, because some models hear the padding of a batch. The search is greedy."""
        options: dict[str, Any] = {}
        if self._pipeline.model.can_generate():
            tokens = _MOST_TOKENS_A_SECOND * (1 + len(audio) // self.sample_rate)
            language = {"language": self.language} if self.language else {}
            options["generate_kwargs"] = {"num_beams": 1, "max_new_tokens": tokens, **language}
        return self._pipeline({"raw": audio.numpy(), "sampling_rate": self.sample_rate}, **options)["text"]


class Treatment(NamedTuple):
    name: str
    identity: str
    """It changes with the settings, so that a result is never reused for other ones."""
    apply: Callable[[Tensor], Tensor]


def _noisereduce(name: str, rate: int) -> Treatment:
    """``noisereduce``, or with its arguments as in ``noisereduce:{"stationary": true}``."""
    import noisereduce

    options = json.loads(name.partition(":")[2] or "{}")

    def apply(audio: Tensor) -> Tensor:
        return torch.from_numpy(noisereduce.reduce_noise(audio.numpy(), rate, **options))

    return Treatment(name, f"noisereduce {version('noisereduce')} {json.dumps(options, sort_keys=True)}", apply)


def treatment(name: str, rate: int) -> Treatment:
    """``name`` is a preset or a configuration file of waveform layers, or the peer ``noisereduce``."""
    if name == NO_TREATMENT:
        return Treatment(name, name, lambda audio: audio)
    if name.partition(":")[0] == "noisereduce":
        return _noisereduce(name, rate)
    layer = torchnorm.io.load_config(name).eval()
    chain = torchnorm.Sequential(torchnorm.Resample(rate, rate), layer, torchnorm.Resample(rate, rate))
    chain(torch.zeros(rate))  # the first call checks that it takes and gives audio at this rate
    settings = json.dumps(torchnorm.io.to_config(layer), sort_keys=True)
    return Treatment(name, hashlib.sha256(settings.encode()).hexdigest()[:12], lambda audio: chain(audio)[0])
