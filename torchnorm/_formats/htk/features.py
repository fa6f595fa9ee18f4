"""HTK feature files."""

import struct
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core import checks
from ..files import FileFormatError, PathLike, read_data, write_bytes
from .kinds import UNITS_IN_A_MS, Kind

_HEADER = struct.Struct(">iihH")
_CRC_MODULUS = 36897
_LONGEST_PERIOD = 10**8  # ten seconds
_SCALE_FRAMES = 4  # in a compressed file, the scales and the offsets count as so many frames
_MOST_COLUMNS = 8191  # the size of a frame in bytes is a signed 16-bit number


class HTKFeatures(NamedTuple):
    """The content of an HTK file."""

    features: Tensor
    """float32 ``(time, features)``."""
    kind: str
    """The parameter kind, without ``_C`` and ``_K``."""
    shift_ms: float
    """The step between frames, in milliseconds."""


def is_htk(head: bytes) -> bool:
    if len(head) < _HEADER.size:
        return False
    frames, period, frame_bytes, code = _HEADER.unpack_from(head)
    kind = Kind.from_code(code)
    return (
        kind is not None
        and frames >= 0
        and 0 < period <= _LONGEST_PERIOD
        and frame_bytes > 0
        and frame_bytes % (2 if kind.has("C") else 4) == 0
    )


def _crc(payload: bytes) -> int:
    return int.from_bytes(payload, "big") % _CRC_MODULUS  # HTK's fold over 16-bit words is this remainder


def read_htk(path: PathLike) -> HTKFeatures:
    """Read an HTK feature file, with its kind and its frame shift.

    Args:
        path: The file, compressed (``_C``) or not. A checksum (``_K``) is verified.
    """
    data = read_data(path)
    if not is_htk(data):
        raise FileFormatError(path, "it is empty" if not data else "it does not start with the header of HTK features")
    frames, period, frame_bytes, code = _HEADER.unpack_from(data)
    kind = Kind.from_code(code)
    assert kind is not None
    size = _HEADER.size + frames * frame_bytes + 2 * kind.has("K")
    if size != len(data) or (kind.has("C") and frames < _SCALE_FRAMES):
        problem = "truncated" if size > len(data) else "mismatched"
        raise FileFormatError(
            path, f"it is {problem}: the HTK header claims {size} bytes, and the file has {len(data)}"
        )
    payload = data[_HEADER.size : _HEADER.size + frames * frame_bytes]
    if kind.has("K") and _crc(payload) != int.from_bytes(data[-2:], "big"):
        raise FileFormatError(path, "it is damaged: its checksum does not match")
    with np.errstate(all="ignore"):
        if kind.has("C"):
            scale, offset = np.frombuffer(payload, ">f4", frame_bytes).reshape(2, -1)
            codes = np.frombuffer(payload[_SCALE_FRAMES * frame_bytes :], ">i2")
            values = (codes.reshape(frames - _SCALE_FRAMES, len(scale)) + offset) / scale
        else:
            values = np.frombuffer(payload, ">f4").reshape(frames, frame_bytes // 4)
        return HTKFeatures(torch.from_numpy(values.astype(np.float32)), str(kind.without("CK")), period / UNITS_IN_A_MS)


def as_matrix(features: Tensor) -> np.ndarray:
    if features.ndim != 2:
        raise ValueError(f"features must be (time, features), got shape {tuple(features.shape)}")
    return features.detach().cpu().float().contiguous().numpy()


def htk_bytes(features: Tensor, kind: str, shift_ms: float) -> bytes:
    matrix = as_matrix(features)
    frame_bytes = 4 * checks.integer("the width of features in an HTK file", matrix.shape[1], 1, _MOST_COLUMNS)
    period = round(checks.number("shift_ms", shift_ms, 1e-4, 1e4) * UNITS_IN_A_MS)
    header = _HEADER.pack(len(matrix), period, frame_bytes, Kind.parse(kind).without("CK").code)
    return header + matrix.astype(">f4").tobytes()


def write_htk(path: PathLike, features: Tensor, kind: str = "USER", shift_ms: float = 10.0) -> None:
    """Write an uncompressed HTK feature file.

    Args:
        path: The file.
        features: The features, ``(time, features)``.
        kind: The parameter kind, such as ``"MFCC_0_D_A"``.
        shift_ms: The step between frames, in milliseconds.
    """
    write_bytes(path, htk_bytes(features, kind, shift_ms))
