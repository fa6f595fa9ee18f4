"""Feature files: npy, Kaldi archives, and any of the forms by content."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .arrays import NPY_MAGIC, npy_bytes, parse_npy
from .files import FileFormatError, PathLike, replacing, write_bytes
from .htk.features import as_matrix, is_htk, read_htk
from .kaldi import matrices as kaldi
from .lists import read_list

HEAD_BYTES = 4200  # enough to see past the longest key of an archive


def _tensor(matrix: np.ndarray) -> Tensor:
    with np.errstate(all="ignore"):
        return torch.from_numpy(matrix.astype(np.float32))


def read_head(path: PathLike) -> bytes:
    with open(path, "rb") as file:
        return file.read(HEAD_BYTES)


def is_features(head: bytes) -> bool:
    return head.startswith((NPY_MAGIC, kaldi.BINARY_MARK)) or is_htk(head)


def read_features(path: PathLike, offset: int | None = None) -> Tensor:
    """float32 ``(time, features)`` from an HTK, npy or Kaldi file, recognized by content.

    ``offset`` is the place of one matrix in a Kaldi archive, as an ``scp`` table gives it.
    """
    head = read_head(path)
    if not head:
        raise FileFormatError(path, "it is empty")
    if offset is None and head.startswith(NPY_MAGIC):
        if (matrix := parse_npy(Path(path).read_bytes(), path)).ndim != 2:
            raise FileFormatError(path, f"features must be (time, features), but it holds shape {matrix.shape}")
        return _tensor(matrix)
    if offset is None and is_htk(head):
        return read_htk(path).features
    if offset is None and not (head.startswith(kaldi.BINARY_MARK) or head.lstrip().startswith(b"[")):
        hint = (
            "it is a Kaldi archive: use read_ark"
            if kaldi.is_archive(head)
            else "unknown form: it is not HTK, npy or Kaldi features"
        )
        raise FileFormatError(path, hint)
    with open(path, "rb") as file:
        file.seek(min(offset or 0, os.stat(path).st_size))
        return _tensor(kaldi.read_matrix(file, path))


def read_ark(path: PathLike) -> Iterator[tuple[str, Tensor]]:
    """Each key and matrix of a Kaldi archive: text, float, double or compressed."""
    if not kaldi.is_archive(head := read_head(path)):
        raise FileFormatError(path, "it is not a Kaldi archive" if head else "it is empty")
    with open(path, "rb") as file:
        for key, _, matrix in kaldi.read_entries(file, path):
            yield key, _tensor(matrix)


def read_scp(path: PathLike) -> Iterator[tuple[str, Tensor]]:
    """Each key and matrix that a Kaldi ``feats.scp`` points to. Commands in it are refused, never run."""
    for entry in read_list(path):
        if entry.problem:
            raise FileFormatError(path, entry.problem)
        yield entry.key, read_features(entry.path, entry.offset)


def write_ark(
    path: PathLike, items: Mapping[str, Tensor] | Iterable[tuple[str, Tensor]], scp: PathLike | None = None
) -> None:
    """Write ``(time, features)`` matrices as a binary Kaldi archive, and its table to ``scp`` if given."""
    table, name = io.BytesIO(), os.fsencode(os.path.abspath(path))
    with replacing(path) as file:
        for key, features in items.items() if isinstance(items, Mapping) else items:
            file.write(kaldi.key_bytes(key))
            table.write(b"%s%s:%d\n" % (kaldi.key_bytes(key), name, file.tell()))
            file.write(kaldi.matrix_bytes(as_matrix(features)))
    if scp is not None:
        write_bytes(scp, table.getvalue())


def write_npy(path: PathLike, features: Tensor) -> None:
    """Write ``(time, features)`` as float32 npy."""
    write_bytes(path, npy_bytes(as_matrix(features)))
