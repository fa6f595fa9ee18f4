"""Kaldi matrices and archives.

Written here because the libraries for it run ``command |`` entries, and allocate whatever a header claims.
"""

import io
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ..files import FileFormatError, PathLike, parse_number

BINARY_MARK = b"\0B"
_MAX_KEY_BYTES = 4096
_ARCHIVE_START = re.compile(rb"\s*[^\0- ]{1,4096}(?: \0B|[ \t]+\[\s)")


def is_archive(head: bytes) -> bool:
    return _ARCHIVE_START.match(head) is not None


def _take(file: BinaryIO, size: int, path: PathLike) -> bytes:
    here = file.tell()
    left = file.seek(0, io.SEEK_END) - here
    if not 0 <= size <= left:
        raise FileFormatError(path, f"it is truncated: a matrix needs {size} bytes at byte {here}, and {left} follow")
    file.seek(here)
    return file.read(size)


def _token(file: BinaryIO, path: PathLike) -> bytes:
    """The next word and the one blank after it; empty at the end of the file."""
    token = b""
    while (byte := file.read(1)) and not (byte.isspace() and token):
        token += byte.strip()
        if len(token) > _MAX_KEY_BYTES:
            raise FileFormatError(path, f"it is not a Kaldi archive: a key is longer than {_MAX_KEY_BYTES} bytes")
    return token


def _check_shape(rows: int, columns: int, path: PathLike) -> None:
    if rows < 0 or columns < 0 or (rows > 0 and columns == 0):
        raise FileFormatError(path, f"a matrix claims the shape {rows} x {columns}")


def _compressed(file: BinaryIO, token: bytes, path: PathLike) -> np.ndarray:
    low, span, rows, columns = struct.unpack("<ffii", _take(file, 16, path))
    _check_shape(rows, columns, path)

    def uniform(dtype: str, count: int) -> np.ndarray:
        codes = np.frombuffer(_take(file, count * np.dtype(dtype).itemsize, path), dtype)
        return low + span / np.iinfo(dtype).max * codes

    if token != b"CM":
        return uniform("<u2" if token == b"CM2" else "u1", rows * columns).reshape(rows, columns)
    # Each column has its 0th, 25th, 75th and 100th percentiles; the byte values 0, 64, 192 and 255 stand for them.
    percentiles = uniform("<u2", 4 * columns).reshape(columns, 4)
    codes = np.frombuffer(_take(file, rows * columns, path), "u1").reshape(columns, rows)
    decoded = [np.interp(column, (0, 64, 192, 255), knots) for column, knots in zip(codes, percentiles, strict=True)]
    return np.array(decoded).reshape(columns, rows).T


def _binary(file: BinaryIO, path: PathLike) -> np.ndarray:
    token = _token(file, path)
    if token in (b"CM", b"CM2", b"CM3"):
        with np.errstate(all="ignore"):
            return _compressed(file, token, path).astype(np.float32, order="C")
    if token not in (b"FM", b"DM"):
        raise FileFormatError(path, f"it holds a Kaldi object of type {token[:8]!r}, where a matrix was expected")
    width, rows, other_width, columns = struct.unpack("<bibi", _take(file, 10, path))
    if (width, other_width) != (4, 4):
        raise FileFormatError(path, "a matrix has a damaged header")
    _check_shape(rows, columns, path)
    dtype = np.dtype("<f4" if token == b"FM" else "<f8")
    return np.frombuffer(_take(file, rows * columns * dtype.itemsize, path), dtype).reshape(rows, columns).copy()


def _text(file: BinaryIO, path: PathLike) -> np.ndarray:
    rows: list[list[float]] = []
    opened = False
    while raw := file.readline():
        line = raw.decode("utf-8", "replace").strip()
        if line and not opened:
            if not line.startswith("["):
                raise FileFormatError(path, f"a Kaldi matrix was expected, but found {line[:20]!r}")
            line, opened = line[1:], True
        if not raw.endswith(b"\n") and not line.endswith("]"):
            break
        if tokens := line.removesuffix("]").split():
            rows.append([parse_number(token, path) for token in tokens])
            if len(rows[-1]) != len(rows[0]):
                raise FileFormatError(
                    path, f"row {len(rows)} of a matrix has {len(tokens)} values, and row 1 has {len(rows[0])}"
                )
        if line.endswith("]"):
            return np.array(rows, np.float64).reshape(len(rows), len(rows[0]) if rows else 0)
    raise FileFormatError(path, "it is truncated: a matrix has no closing ]")


def read_matrix(file: BinaryIO, path: PathLike) -> np.ndarray:
    here = file.tell()
    if file.read(2) == BINARY_MARK:
        return _binary(file, path)
    file.seek(here)
    return _text(file, path)


def read_entries(file: BinaryIO, path: PathLike) -> Iterator[tuple[str, int, np.ndarray]]:
    """Each key, its matrix's offset, and the matrix."""
    while token := _token(file, path):
        try:
            key = token.decode()
        except UnicodeError:
            raise FileFormatError(path, f"the key {token[:40]!r} is not UTF-8") from None
        yield key, file.tell(), read_matrix(file, path)


def matrix_bytes(matrix: np.ndarray, text: bool = False) -> bytes:
    if text:
        return (" [" + "".join("\n  " + " ".join(map(repr, row)) for row in matrix.tolist()) + " ]\n").encode()
    token, dtype = (b"DM ", "<f8") if matrix.dtype == np.float64 else (b"FM ", "<f4")
    rows, columns = matrix.shape if matrix.size else (0, 0)  # Kaldi's only empty shape
    return BINARY_MARK + token + struct.pack("<bibi", 4, rows, 4, columns) + matrix.astype(dtype).tobytes()


def key_bytes(key: str) -> bytes:
    if not key or not key.isprintable() or " " in key:
        raise ValueError(f"key must be a non-empty word without blanks to stand in a Kaldi archive, got {key!r}")
    return key.encode() + b" "
