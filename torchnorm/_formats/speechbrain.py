"""The checkpoint of SpeechBrain's ``InputNormalization``: a zip file with a pickle, and the values of its tensors.

The pickle is never loaded. Its instructions are only read, and a call in them becomes a record of its name and its
arguments. So nothing that it names is imported or run.
"""

import pickletools
import zipfile
from typing import Any, NamedTuple

import numpy as np

from .arrays import member_bytes, opened_zip
from .files import MAX_CONFIG_BYTES, FileFormatError, PathLike
from .statistics import Statistics, from_deviations

_PICKLE = "/data.pkl"
_DTYPES = {
    "torch FloatStorage": "<f4",
    "torch DoubleStorage": "<f8",
    "torch HalfStorage": "<f2",
    "torch LongStorage": "<i8",
}
_VALUES = ("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINUNICODE", "NONE", "GLOBAL")
_TUPLE_SIZES = {"EMPTY_TUPLE": 0, "TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_MARK = object()


class _Call(NamedTuple):
    name: str
    arguments: Any


def _pop(stack: list[Any], count: int | None = None) -> tuple[Any, ...]:
    """The last ``count`` values, or all since the last mark."""
    values: list[Any] = []
    while len(values) != count and (value := stack.pop()) is not _MARK:
        values.append(value)
    return tuple(reversed(values))


def _described(pickle: bytes) -> Any:
    stack: list[Any] = []
    remembered: dict[Any, Any] = {}
    for instruction, argument, _ in pickletools.genops(pickle):
        name = instruction.name
        if name in _VALUES:
            stack.append(argument)
        elif name in ("MARK", "NEWTRUE", "NEWFALSE", "EMPTY_DICT"):
            stack.append({"MARK": _MARK, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_DICT": {}}[name])
        elif name in (*_TUPLE_SIZES, "TUPLE"):
            stack.append(_pop(stack, _TUPLE_SIZES.get(name)))
        elif name in ("SETITEM", "SETITEMS"):
            items = _pop(stack, 2 if name == "SETITEM" else None)
            # Only a name can be a key here: hashing a deeply nested tuple would take for ever.
            stack[-1].update(pair for pair in zip(items[::2], items[1::2], strict=True) if isinstance(pair[0], str))
        elif name in ("BINPUT", "LONG_BINPUT"):
            remembered[argument] = stack[-1]
        elif name in ("BINGET", "LONG_BINGET"):
            stack.append(remembered[argument])
        elif name == "REDUCE":
            stack.append(_Call(*_pop(stack, 2)))
        elif name not in ("PROTO", "STOP", "BINPERSID"):  # a storage stays the tuple that describes it
            raise ValueError(f"the instruction {name}")
    return stack.pop()


def _values(value: Any, archive: zipfile.ZipFile, folder: str, path: PathLike) -> np.ndarray:
    if isinstance(value, (int, float)):
        return np.array([value], np.float64)
    if not isinstance(value, _Call) or value.name != "torch._utils _rebuild_tensor_v2":
        raise ValueError("something other than a tensor")
    (_, storage_type, key, *_), offset, shape, strides, *_ = value.arguments
    if not all(isinstance(part, (str, int)) for part in (storage_type, key, offset, *shape, *strides)):
        raise ValueError("a damaged tensor")
    stored = np.frombuffer(member_bytes(archive, [f"{folder}/data/{key}"], path)[0], _DTYPES[storage_type])
    long_axes = [(size, stride) for size, stride in zip(shape, strides, strict=True) if size != 1]
    ((size, stride),) = long_axes or [(1, 1)]
    if len(values := stored[offset::stride][:size]) != size:
        raise ValueError("a truncated tensor")
    return values.astype(np.float64)


def is_checkpoint(data: bytes) -> bool:
    """PyTorch writes the pickle first."""
    return _PICKLE.encode() in data[:1024]


def parse(path: PathLike, data: bytes) -> Statistics:
    with opened_zip(data, path) as archive:
        try:
            folder = next(name for name in archive.namelist() if name.endswith(_PICKLE)).removesuffix(_PICKLE)
            state = _described(member_bytes(archive, [folder + _PICKLE], path, 16 * MAX_CONFIG_BYTES)[0])
            mean, deviation, count = (
                _values(state[name], archive, folder, path) for name in ("glob_mean", "glob_std", "count")
            )
        except FileFormatError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError, OverflowError, StopIteration) as error:
            cause = (
                f"it is not a whole checkpoint of SpeechBrain's InputNormalization ({type(error).__name__}: {error})"
            )
            raise FileFormatError(path, cause) from None
    # Earlier releases, which have statistics by speaker too, count batches. They keep one value for a part that is off.
    frames = float(count.max(initial=0)) if "spk_dict_mean" not in state else 0
    width = max(len(mean), len(deviation))
    known = (part if len(part) == width else None for part in (mean, deviation))
    if {len(mean), len(deviation)} - {1, width}:
        raise FileFormatError(path, f"it has {len(mean)} means but {len(deviation)} deviations")
    return from_deviations(path, next(known), next(known), frames if 0 < frames < np.inf else None)
