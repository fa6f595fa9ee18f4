"""Feature files: npy, Kaldi archives, and any of the forms by content."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from .arrays import NPY_MAGIC, npy_bytes, parse_npy
from .entries import Entry
from .files import FileFormatError, PathLike, open_data, read_data, read_head, replacing, write_bytes
from .htk.features import as_matrix, is_htk, read_htk
from .kaldi import matrices
from .lists import read_list

_ROWS_PAST_THE_END = 3  # Kaldi lets a range overshoot by so many, as the rounding of segments makes it


def _tensor(matrix: np.ndarray) -> Tensor:
    with np.errstate(all="ignore"):
        return torch.from_numpy(matrix.astype(np.float32))


def is_features(head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, matrices.BINARY_MARK)) or is_htk(head)


def npy_features(data: bytes, path: PathLike) -> Tensor:
    if (matrix := parse_npy(data, path)).ndim != 2:
        raise FileFormatError(path, f"features must be (time, features), but it holds shape {matrix.shape}")
    return _tensor(matrix)


def read_features(path: PathLike, offset: int | None = None) -> Tensor:
    """Read features from an HTK, npy or Kaldi file, which is recognized by its content.

    Args:
        path: The file.
        offset: The place of one matrix in a Kaldi archive, as an ``scp`` table gives it.

    Returns:
        float32 ``(time, features)``.
    """
    head = read_head(path)
    if not head:
        raise FileFormatError(path, "it is empty")
    if offset is None and head.startswith(NPY_MAGIC):
        return npy_features(read_data(path), path)
    if offset is None and is_htk(head):
        return read_htk(path).features
    if offset is None and not (head.startswith(matrices.BINARY_MARK) or head.lstrip().startswith(b"[")):
        hint = (
            "it is a Kaldi archive: use read_ark"
            if matrices.is_archive(head)
            else "unknown form: it is not HTK, npy or Kaldi features"
        )
        raise FileFormatError(path, hint)
    with open_data(path) as file:
        file.seek(min(offset or 0, file.seek(0, os.SEEK_END)))
        return _tensor(matrices.read_matrix(file, path))


def selected(features: Tensor, entry: Entry, rows_past_the_end: int = _ROWS_PAST_THE_END) -> Tensor:
    """The range of rows and columns that a table asks for."""
    if entry.stretch is not None:
        raise FileFormatError(entry.path, "it holds features, but is listed with times as audio is")
    for axis, (name, span, allowance) in enumerate(
        (("rows", entry.rows, rows_past_the_end), ("columns", entry.columns, 0))
    ):
        size = features.shape[axis]
        first, last = span or (0, size - 1)
        if span and not (first <= last < size + allowance and first < size):
            raise FileFormatError(entry.path, f"the range {first}:{last} is not inside its {size} {name}")
        features = features.narrow(axis, first, min(last + 1, size) - first)
    return features


def read_ark(path: PathLike) -> Iterator[tuple[str, Tensor]]:
    """Read a Kaldi archive, and yield each key with its float32 ``(time, features)`` matrix.

    Args:
        path: The archive. It may be text, float, double or compressed, and it may be gzipped.
    """
    if not matrices.is_archive(head := read_head(path)):
        raise FileFormatError(path, "it is not a Kaldi archive" if head else "it is empty")
    with open_data(path) as file:
        for key, matrix in matrices.read_entries(file, path):
            yield key, _tensor(matrix)


def read_scp(path: PathLike) -> Iterator[tuple[str, Tensor]]:
    """Read a Kaldi ``feats.scp``, and yield each key with its float32 ``(time, features)`` matrix.

    Args:
        path: The table. A matrix is cut to the range that its line gives. No command in it is ever run.
    """
    for entry in read_list(path, is_kaldi=True):
        if entry.problem:
            raise FileFormatError(path, entry.problem)
        yield entry.key, selected(read_features(entry.path, entry.offset), entry)


def write_ark(
    path: PathLike, items: Mapping[str, Tensor] | Iterable[tuple[str, Tensor]], scp: PathLike | None = None
) -> None:
    """Write a binary Kaldi archive.

    Args:
        path: The file.
        items: Each key with its ``(time, features)`` matrix, as a mapping or as pairs.
        scp: Where to write the archive's table. None writes no table.
    """
    table = io.BytesIO()
    name = os.fsencode(os.path.abspath(path))
    with replacing(path) as file:
        for key, features in items.items() if isinstance(items, Mapping) else items:
            file.write(matrices.key_bytes(key))
            table.write(b"%s%s:%d\n" % (matrices.key_bytes(key), name, file.tell()))
            file.write(matrices.matrix_bytes(as_matrix(features)))
    if scp is not None:
        write_bytes(scp, table.getvalue())


def write_npy(path: PathLike, features: Tensor) -> None:
    """Write features as a float32 NumPy file.

    Args:
        path: The file.
        features: The features, ``(time, features)``.
    """
    write_bytes(path, npy_bytes(as_matrix(features)))
