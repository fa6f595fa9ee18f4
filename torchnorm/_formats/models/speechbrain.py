"""The ``Fbank`` and the ``InputNormalization`` in SpeechBrain's YAML."""

import glob
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..files import FileFormatError
from ..statistics_files import read_statistics
from ..yaml_files import Tagged
from .model_file import Layers, ModelFile, Normalization, Spec, layer

_FBANK = "speechbrain.lobes.features.Fbank"
_FRAMING = {"sample_rate": 16000, "n_fft": 400, "win_length": 25, "hop_length": 10}
_FILTERS = {"n_mels": 40, "f_min": 0, "f_max": None, "deltas": False}
_ONLY = {"context": False, "requires_grad": False, "filter_shape": "triangular"}
_WITHOUT_EFFECT = ("left_frames", "right_frames", "param_change_factor", "param_rand_factor")
_OF_ITS_TRAINING = ("update_until_epoch", "avg_factor", "requires_grad", "avoid_padding_norm", "epsilon", "device")
_OTHER_STEPS = ("Deltas", "ContextWindow", "DCT", "GlobalNorm", "MinLevelNorm")


def _objects(value: Any, name: str = "") -> Iterator[tuple[str, Tagged]]:
    """Everything that has a tag, with the key above it."""
    if isinstance(value, Tagged):
        yield name, value
        value = value.value
    if isinstance(value, (dict, list)):
        for key, part in value.items() if isinstance(value, dict) else ((name, part) for part in value):
            yield from _objects(part, str(key))


def is_its_file(document: dict[Any, Any]) -> bool:
    return any(":speechbrain." in found.tag for _, found in _objects(document))


def _of_class(file: ModelFile, *endings: str) -> dict[str, Tagged]:
    """Each object once, under its first name. Training saves the file with an alias in place of each ``!ref``."""
    names: dict[Tagged, str] = {}
    for name, found in _objects(file.document):
        if found.tag.endswith(endings):
            names.setdefault(found, name)
    return {name: found for found, name in names.items()}


def _text_of(value: Any) -> str:
    return str(value.value if isinstance(value, Tagged) else value)


def _saved_by_training(file: ModelFile, name: str) -> str | None:
    """Training keeps a folder for each checkpoint. It stops to update the statistics early, so those usually agree."""
    folder = file.path.absolute().parent
    if file.checkpoint is not None:
        return str(file.checkpoint.absolute() / name)
    found = [folder / name] if (folder / name).is_file() else sorted(folder.glob(f"*/CKPT*/{glob.escape(name)}"))
    if not all(_are_equal(found[0], other) for other in found[1:]):
        remedy = f"give from_pretrained the folder of one, such as {found[-1].parent}"
        raise FileFormatError(file.path, f"its {len(found)} checkpoints have different statistics: {remedy}")
    return str(found[0]) if found else None


def _are_equal(one: Path, other: Path) -> bool:
    first, second = read_statistics(one), read_statistics(other)
    pairs = ((first.mean, second.mean), (first.var, second.var))
    return all(a is b if a is None or b is None else torch.equal(a, b) for a, b in pairs)


def _checkpoint_of(file: ModelFile, name: str, normalizer: Tagged) -> str | None:
    """A pretrainer needs the file. A recipe has yet to write it, unless it is there."""
    for owner in _of_class(file, ".Pretrainer", ".Checkpointer").values():
        parts = file.settings(owner.value, "", dict.fromkeys(("loadables", "recoverables", "paths")), ignored=None)
        for key, value in (parts.loadables or parts.recoverables or {}).items():
            if value is normalizer or re.search(rf"[<\[]{re.escape(name)}\]?>$", _text_of(value)):
                named = re.search(r"[\w.-]+\.ckpt$", _text_of((parts.paths or {}).get(key)))
                checkpoint = named[0] if named else f"{key}.ckpt"
                if found := checkpoint if parts.loadables else _saved_by_training(file, checkpoint):
                    return found
    return None


def _normalization(file: ModelFile, width: int) -> Spec | None:
    # Models for speakers have a second one, for their embeddings.
    found = {name: each for name, each in _of_class(file, ".InputNormalization").items() if "emb" not in name}
    if len(found) > 1:
        raise FileFormatError(file.path, f"any of {', '.join(found)} could normalize the features: give normalize")
    if not found:
        return None
    [(name, normalizer)] = found.items()
    defaults = {"norm_type": "global", "mean_norm": True, "std_norm": True}
    s = file.settings(normalizer.value, name, defaults, {"length_dim": 1}, _OF_ITS_TRAINING)
    options = {"norm_vars": s.std_norm, "mean_dims": None if s.mean_norm else 0}
    if s.norm_type == "sentence":
        return layer("CMVN", **options)
    if s.norm_type != "global":
        raise file.refusal(f"{name}.norm_type", s.norm_type, "a row's result would depend on other rows")
    return file.statistics(_checkpoint_of(file, name, normalizer), width, **options)


def _fbank(file: ModelFile) -> tuple[str, Tagged]:
    found = _of_class(file, _FBANK, "lobes.features.MFCC", "lobes.features.Leaf")
    if "compute_features" in file.document:
        found = {"compute_features": file.resolved(file.document["compute_features"], "compute_features")}
    if len(found) != 1:
        raise FileFormatError(file.path, f"it must have one {_FBANK}, but has {', '.join(found) or 'none'}")
    others = _of_class(file, *(f"speechbrain.processing.features.{step}" for step in _OTHER_STEPS))
    for name, each in (found | others).items():
        if not (isinstance(each, Tagged) and each.tag.endswith(_FBANK)):
            raise file.refusal(name, getattr(each, "tag", each), f"only {_FBANK} and InputNormalization are supported")
    return next(iter(found.items()))


def read(file: ModelFile) -> Layers:
    name, fbank = _fbank(file)
    s = file.settings(fbank.value, name, _FRAMING | _FILTERS, _ONLY, _WITHOUT_EFFECT)
    if s.n_fft % 2:
        raise file.refusal(f"{name}.n_fft", s.n_fft, "with an odd size, its filters do not match its bins")
    # Some recipes load their audio at one rate, and leave Fbank at another.
    rate = file.settings(file.document, "", {"sample_rate": s.sample_rate}, ignored=None).sample_rate
    front = layer(
        "LogMel",
        sample_rate=rate,
        filter_rate=None if rate == s.sample_rate else s.sample_rate,
        n_fft=s.n_fft,
        hop_length=round(s.sample_rate / 1000 * s.hop_length),
        win_length=round(s.sample_rate / 1000 * s.win_length),
        n_mels=s.n_mels,
        f_min=s.f_min,
        f_max=s.f_max or s.sample_rate // 2,
        window="hamming",
        pad_mode="constant",
        symmetric_filters=True,
        log="db",
        top_db=80,
        static=layer("Deltas") if s.deltas else None,
    )
    return [front, Normalization(partial(_normalization, file, s.n_mels * (3 if s.deltas else 1)))]
