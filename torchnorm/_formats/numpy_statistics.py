"""The statistics that ESPnet, fairseq and others keep in NumPy's files."""

import io
from typing import Any

import numpy as np

from .._core.precision import EPS
from .arrays import npz_names, parse_npy, parse_npz
from .files import FileFormatError, PathLike
from .kaldi.statistics import from_matrix, has_their_layout
from .statistics import Statistics, as_array, from_deviations, from_sums, sums_of, whole_mean

_ESPNET = ("count", "sum", "sum_square")
_FAIRSEQ = ("mean", "std")


def parse_arrays(path: PathLike, data: bytes) -> Statistics:
    names = npz_names(data, path)
    if names >= set(_ESPNET):
        return from_sums(path, *parse_npz(data, path, _ESPNET))
    if names >= set(_FAIRSEQ):
        mean, deviation = parse_npz(data, path, _FAIRSEQ)
        return from_deviations(path, mean, deviation)
    held = ", ".join(sorted(names)[:5])
    raise FileFormatError(path, f"it must hold {', '.join(_ESPNET)}, or else {', '.join(_FAIRSEQ)}; it holds {held}")


def parse_array(path: PathLike, data: bytes) -> Statistics:
    """Kaldi's matrix, whose count is whole and whose last cell is 0; or a row of means over a row of deviations."""
    matrix = parse_npy(data, path)
    if has_their_layout(matrix) and matrix[0, -1] >= 1 and matrix[0, -1] % 1 == 0:
        return from_matrix(path, matrix)
    if matrix.ndim != 2 or len(matrix) != 2 or not (matrix[1] > 0).all():
        forms = "Kaldi's sums with a whole count, nor means over positive deviations"
        raise FileFormatError(path, f"its array of shape {matrix.shape} is neither {forms}")
    return from_deviations(path, matrix[0], matrix[1])


def _npz_bytes(**arrays: Any) -> bytes:
    stream = io.BytesIO()
    np.savez(stream, **arrays)
    return stream.getvalue()


def serialize_for_espnet(statistics: Statistics) -> bytes:
    return _npz_bytes(**dict(zip(_ESPNET, sums_of(statistics), strict=True)))


def serialize_for_fairseq(statistics: Statistics) -> bytes:
    """In float32, since fairseq's features would otherwise become float64."""
    assert statistics.var is not None
    deviation = as_array(statistics.var.clamp_min(EPS).sqrt())
    return _npz_bytes(mean=whole_mean(statistics).astype(np.float32), std=deviation.astype(np.float32))
