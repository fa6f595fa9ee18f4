"""The features of a model that is named by its folder or on the Hugging Face hub."""

import os
from pathlib import Path
from typing import Any

from torch import nn

from .._formats.files import FileFormatError, PathLike
from .._formats.models.huggingface.extractor import Packing
from .._formats.models.huggingface.reading import NESTED
from .._formats.models.reading import read_document
from ._config import load_file

_PROCESSOR = "processor_config.json"
_CONFIGS = (
    _PROCESSOR,
    "preprocessor_config.json",
    "hyperparams.yaml",  # SpeechBrain
    "train.yaml",  # WeNet
    "model_config.yaml",  # NeMo
    "config.yaml",  # ESPnet, FunASR and WeSpeaker
    "exp/*/config.yaml",  # ESPnet on the hub
)
_ARCHIVES = "*.nemo"
_STATISTICS = ("*.mvn", "*global_cmvn", "*feats_stats.npz", "*norm*.ckpt")


def _reasons(error: BaseException | None) -> str:
    """The hub's own words follow the HTTP status, on later lines or in the error's cause."""
    return "" if error is None else " ".join(f"{error} {_reasons(error.__cause__)}".split())


def _downloaded(name: str, revision: str | None, patterns: list[str]) -> Path:
    """A folder with only those files."""
    by_hand = f"give a folder that holds the model's {_CONFIGS[1]} or YAML"
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise ImportError(
            f"{name} is not a folder, and a name on the hub needs the extra 'hub': "
            f"run pip install huggingface_hub, or {by_hand}"
        ) from None
    try:
        return Path(snapshot_download(name, revision=revision, allow_patterns=patterns))
    except Exception as error:  # the hub's client and its HTTP library each have their own
        raise OSError(
            f"{name} is not a folder, and could not be fetched from the Hugging Face hub ({_reasons(error)}). "
            f"Check the name and the connection, unset HF_HUB_OFFLINE, log in for a private model, "
            f"move a cache that cannot be written with HF_HOME, or {by_hand}"
        ) from error


def _describes_features(path: Path) -> bool:
    """Older processors keep their extractor in a file of its own, and ESPnet packs language models too."""
    if path.name == _PROCESSOR:
        return isinstance(document := read_document(path), dict) and any(key in document for key in NESTED)
    return not path.parent.name.startswith("lm_")


def _file_in(folder: Path) -> Path | None:
    for pattern in (*_CONFIGS, _ARCHIVES):
        found = [path for path in sorted(folder.glob(pattern)) if _describes_features(path)]
        if len(found) > 1:
            raise FileFormatError(folder, f"it holds {len(found)} models: give the file of one, such as {found[0]}")
        if found:
            return found[0]
    return None


def load_model(name_or_folder: PathLike, revision: str | None, overrides: dict[str, Any]) -> tuple[nn.Module, Packing]:
    """The layer, and how the model takes its result."""
    name = os.fspath(name_or_folder)
    checkpoint = None
    if os.path.isfile(name):
        path: Path | None = Path(name)
    elif os.path.isfile(os.path.join(name, "CKPT.yaml")):  # SpeechBrain's training keeps its YAML two folders above
        checkpoint = Path(name)
        path = _file_in(checkpoint) or _file_in(checkpoint.resolve().parent.parent)
    elif os.path.isdir(name):
        path = _file_in(Path(name))
    else:
        path = _file_in(_downloaded(name, revision, [*_CONFIGS, *_STATISTICS]))
        path = path or _file_in(_downloaded(name, revision, [_ARCHIVES]))
    if path is None:
        known = ", ".join((*_CONFIGS[1:], _ARCHIVES))
        raise FileFormatError(name, f"it has no file that describes features, such as {known}")
    return load_file(path, overrides, is_trusted=False, checkpoint=checkpoint)


def from_pretrained(name_or_folder: PathLike, revision: str | None = None, **overrides: Any) -> nn.Module:
    """Build the features that a trained model takes, from the files that come with it.

    Args:
        name_or_folder: A folder, or a name on the Hugging Face hub, such as ``"openai/whisper-tiny"``. A name needs the
            extra ``hub``. Only the configuration and the statistics are fetched, or a ``.nemo`` archive if the model
            has no other form. Nothing that the files name is imported.
        revision: A branch, a tag or a commit on the hub.
        **overrides: As for :func:`load_config`. For SpeechT5, ``audio_target=True`` gives the spectrogram that its
            models for synthesis are trained to give.
    """
    return load_model(name_or_folder, revision, overrides)[0]
