"""``io.model_inputs`` beside the models' own extractors."""

import tempfile
import warnings
from functools import partial
from typing import Any

import torch

from torchnorm.io import model_inputs

from .cases import Run
from .installed import version_of
from .measure import in_turns
from .results import Cell, Table, speed_up

_SECONDS = 10
_WITH_A_MASK = {"return_attention_mask": True}
_PADDED = {"padding": True}
EXTRACTORS: dict[str, dict[str, Any]] = {
    "Whisper": _WITH_A_MASK,
    "AST": {},
    "CohereAsr": {},
    "FunAsrNano": {},
    "Gemma3nAudio": {},
    "Gemma4Audio": {},
    "GraniteSpeech5": {},
    "Inkling": {},
    "Lasr": _WITH_A_MASK,
    "Parakeet": {},
    "Phi4Multimodal": {},
    "SeamlessM4T": {},
    "Speech2Text": _PADDED,
    "VoxtralRealtime": {},
    "Wav2Vec2": _PADDED,
}
"""One of each kind, with what a collator passes to it."""


def inputs_of_models(run: Run) -> list[Table]:
    lines: list[list[Cell]] = []
    for name, options in EXTRACTORS.items() if version_of("transformers") else ():
        import transformers

        with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
            extractor = getattr(transformers, f"{name}FeatureExtractor")()
            extractor.save_pretrained(folder)
            ours = model_inputs(folder).to(run.device)
        x = 0.1 * torch.randn(run.rows, _SECONDS * extractor.sampling_rate)
        theirs = partial(extractor, list(x.numpy()), sampling_rate=extractor.sampling_rate, return_tensors="pt")
        jobs = [partial(ours, x.to(run.device), [x.shape[1]] * run.rows), partial(theirs, **options)]
        own, peer = in_turns(jobs, run.device, run.seconds)
        lines.append([name, own, peer, speed_up(own, peer)])
    header = ["Extractor", "model_inputs, ms", "transformers, ms", "Speed-up"]
    return [Table("A model's inputs", f"The batch has {run.rows} rows of {_SECONDS} s.", header, lines)]
