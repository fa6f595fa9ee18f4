"""Telling the toolkits' files apart, and putting their parts in order."""

import json
from pathlib import Path
from typing import Any

from ..files import FileFormatError, read_text, suffix_of
from ..yaml_files import read_foreign_yaml
from . import espnet, huggingface, nemo, speechbrain, wenet
from .model_file import Features, ModelFile, Spec, layer

_WENET_KEYS = {"fbank_conf", "mfcc_conf", "log_mel_spectrogram_conf", "feats_type"}


def read_document(path: Path) -> Any:
    if suffix_of(path) != ".json":
        return read_foreign_yaml(path)
    try:
        return json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError):
        return read_foreign_yaml(path)  # which also takes comments, and names the line of a fault


def is_models_file(document: Any) -> bool:
    return isinstance(document, dict) and not {"class_path", "init_args"} & document.keys()


def _mapping(section: Any) -> dict[Any, Any]:
    return section if isinstance(section, dict) else {}


def _features(file: ModelFile) -> Features:
    document = file.document
    if speechbrain.is_its_file(document):
        return speechbrain.read(file)
    for section in (document, _mapping(document.get("model"))):
        if _mapping(section.get("preprocessor")):
            return nemo.read(file, section["preprocessor"])
        if "frontend" in section or "frontend_conf" in section:
            return espnet.read(file, section)
    if "collate_conf" in document or _WENET_KEYS & _mapping(document.get("dataset_conf")).keys():
        return wenet.read(file)
    if "encoder_conf" in document and "dataset_conf" not in document:  # a recipe that keeps ESPnet's defaults
        return espnet.read(file, document)
    if {"feature_extractor_type", "processor_class", "feature_size", *huggingface.NESTED} & document.keys():
        return huggingface.read(file)
    raise FileFormatError(
        file.path,
        "it describes neither a layer, by class_path and init_args, nor the features of a model of Hugging Face, "
        "ESPnet, WeNet, NeMo, FunASR or SpeechBrain",
    )


def as_config(path: Path, document: dict[Any, Any], overrides: dict[str, Any]) -> Spec:
    """``overrides`` are the front end's arguments. Its ``normalize`` replaces the model's, wherever that stands."""
    try:
        found = _features(ModelFile(path, document))
        normalize = overrides["normalize"] if "normalize" in overrides else found.normalize()
    except FileFormatError:
        raise
    except (TypeError, ValueError, AttributeError, ArithmeticError, RecursionError) as error:
        raise FileFormatError(path, f"a setting of the features has the wrong kind of value ({error})") from None
    arguments = found.front["init_args"]
    arguments |= {name: value for name, value in overrides.items() if name != "normalize"}
    later = [] if found.stack is None else [found.stack]
    if normalize is not None and later and found.normalizes_stacks:
        later.append(normalize)
    elif normalize is not None:
        arguments["normalize"] = normalize
    return layer("Sequential", layers=[found.front, *later]) if later else found.front
