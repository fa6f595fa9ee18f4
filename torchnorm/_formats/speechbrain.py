"""The checkpoint of SpeechBrain's ``InputNormalization``."""

import io
import pickle
import warnings
from typing import Any

import numpy as np
import torch

from .arrays import opened_zip
from .files import MAX_TABLE_BYTES, FileFormatError, PathLike
from .statistics import Statistics, from_deviations

OLD_MAGIC = b"\x80\x02\x8a\x0a"
"""The start of what PyTorch wrote before 1.6. Its loader allocates whatever such a file claims."""
_NAMES = ("glob_mean", "glob_std", "count")


def is_checkpoint(data: bytes) -> bool:
    """PyTorch writes the pickle first."""
    return b"/data.pkl" in data[:1024]


def _loaded(path: PathLike, data: bytes) -> Any:
    with opened_zip(data, path) as archive:
        if damaged := archive.testzip():
            raise FileFormatError(path, f"it is a damaged checkpoint: the checksum of {damaged} is wrong")
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise FileFormatError(
            path, "it is a checkpoint with objects other than tensors, which are never loaded"
        ) from None
    except Exception as error:  # the loader has no error of its own
        raise FileFormatError(path, f"it is a checkpoint that PyTorch cannot load as data ({error})") from None


def _values(value: Any, name: str, path: PathLike) -> np.ndarray:
    if isinstance(value, (int, float)) and abs(value) < np.finfo(float).max:
        return np.array([value], np.float64)
    is_dense = isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta
    if not is_dense or value.is_quantized or value.squeeze().ndim > 1:
        raise FileFormatError(path, f"it is a checkpoint, but not of SpeechBrain's InputNormalization: it lacks {name}")
    if value.numel() * np.dtype(float).itemsize > MAX_TABLE_BYTES:  # a view may be far larger than its storage
        raise FileFormatError(path, f"its {name} is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB")
    return value.detach().double().reshape(-1).numpy()


def parse(path: PathLike, data: bytes) -> Statistics:
    loaded = _loaded(path, data)
    state = loaded if isinstance(loaded, dict) else {}
    mean, deviation, count = (_values(state.get(name), name, path) for name in _NAMES)
    # Earlier releases, which have statistics by speaker too, count batches. They keep one value for a part that is off.
    frames = float(count.max(initial=0)) if "spk_dict_mean" not in state else 0
    width = max(len(mean), len(deviation))
    known = (part if len(part) == width else None for part in (mean, deviation))
    if {len(mean), len(deviation)} - {1, width}:
        raise FileFormatError(path, f"it has {len(mean)} means but {len(deviation)} deviations")
    return from_deviations(path, next(known), next(known), frames if 0 < frames < np.inf else None)
