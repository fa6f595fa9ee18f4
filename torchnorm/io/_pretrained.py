"""The features of a model that is named by its folder or on the Hugging Face hub."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from .._formats.files import FileFormatError, PathLike
from .._formats.models.huggingface import NESTED
from .._formats.models.reading import read_document
from ._config import load_config

_PROCESSOR = "processor_config.json"
_CONFIGS = (
    _PROCESSOR,
    "preprocessor_config.json",
    "hyperparams.yaml",  # SpeechBrain
    "train.yaml",  # WeNet
    "model_config.yaml",  # NeMo
    "config.yaml",  # ESPnet and FunASR
    "exp/*/config.yaml",  # ESPnet on the hub
)
_STATISTICS = ("*.mvn", "*global_cmvn", "*feats_stats.npz", "*norm*.ckpt")


def _downloaded(name: str, revision: str | None) -> Path:
    """A folder with only the small files that describe the features."""
    by_hand = f"give a folder that holds the model's {_CONFIGS[1]} or YAML"
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise ImportError(
            f"{name} is not a folder, and a name on the hub needs the extra 'hub': "
            f"run pip install huggingface_hub, or {by_hand}"
        ) from None
    try:
        return Path(snapshot_download(name, revision=revision, allow_patterns=[*_CONFIGS, *_STATISTICS]))
    except Exception as error:  # the hub's client and its HTTP library each have their own
        cause = str(error).strip().partition("\n")[0]
        raise OSError(
            f"{name} is not a folder, and could not be fetched from the Hugging Face hub ({cause}). Check the name and "
            f"the connection, unset HF_HUB_OFFLINE, log in for a private model, move a cache that cannot be written "
            f"with HF_HOME, or {by_hand}"
        ) from error


def _describes_features(path: Path) -> bool:
    """Older processors keep their extractor in a file of its own, and ESPnet packs language models too."""
    if path.name == _PROCESSOR:
        return isinstance(document := read_document(path), dict) and any(key in document for key in NESTED)
    return not path.parent.name.startswith("lm_")


def from_pretrained(name_or_folder: PathLike, revision: str | None = None, **overrides: Any) -> nn.Module:
    """Build the features that a trained model takes, from the files that come with it.

    Args:
        name_or_folder: A folder, or a name on the Hugging Face hub, such as ``"openai/whisper-tiny"``. A name needs the
            extra ``hub``. Only the configuration and the statistics are fetched, and no code.
        revision: A branch, a tag or a commit on the hub.
        **overrides: As for :func:`load_config`.
    """
    name = os.fspath(name_or_folder)
    if os.path.isfile(name):
        return load_config(name, **overrides)
    folder = Path(name) if os.path.isdir(name) else _downloaded(name, revision)
    for pattern in _CONFIGS:
        found = [path for path in sorted(folder.glob(pattern)) if _describes_features(path)]
        if len(found) > 1:
            raise FileFormatError(name, f"it holds {len(found)} models: give load_config one, such as {found[0]}")
        if found:
            return load_config(found[0], **overrides)
    raise FileFormatError(name, f"it has no file that describes features, such as {', '.join(_CONFIGS[1:])}")
