"""Means and variances in the forms of HTK, Julius, Kaldi, WeNet, ESPnet and FunASR."""

import io
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .arrays import NPY_MAGIC, ZIP_MAGIC, parse_npy, parse_npz
from .files import (
    MAX_TABLE_BYTES,
    FileFormatError,
    PathLike,
    decode,
    parse_number,
    read_bytes,
    wide_encoding,
    write_bytes,
)
from .julius.noise import is_fft_size
from .kaldi import matrices as kaldi

FORMATS = ("htk", "kaldi", "kaldi-text", "wenet", "espnet")
_ESPNET_ARRAYS = ("count", "sum", "sum_square")


@dataclass(frozen=True, eq=False)
class Statistics:
    """float64 means and variances, and their frame count. A file may lack any of them.

    ``mean`` may be shorter than ``var``: it then covers the leading columns.
    """

    mean: Tensor | None
    var: Tensor | None = None
    count: float | None = None

    @property
    def width(self) -> int:
        return max(len(part) for part in (self.mean, self.var) if part is not None)


def _checked(path: PathLike, mean: Any, var: Any, count: float | None = None) -> Statistics:
    mean, var = (None if part is None else torch.from_numpy(np.array(part, np.float64)) for part in (mean, var))
    parts = [part for part in (mean, var) if part is not None]
    if not parts or not all(part.ndim == 1 and len(part) for part in parts):
        raise FileFormatError(path, "it holds no vector of means or variances")
    if not all(part.isfinite().all() for part in parts) or (var is not None and (var < 0).any()):
        raise FileFormatError(path, "it holds values that are not finite, or negative variances")
    if len(parts[0]) > len(parts[-1]):
        raise FileFormatError(path, f"it has {len(parts[0])} means but only {len(parts[-1])} variances")
    return Statistics(mean, var, count)


def _from_sums(path: PathLike, count: np.ndarray, sums: np.ndarray, squares: np.ndarray | None) -> Statistics:
    if count.size != 1 or not 0 < count.item() < np.inf:
        raise FileFormatError(path, f"its frame count must be one positive number, got {count}")
    if squares is not None and squares.shape != sums.shape:
        raise FileFormatError(path, f"it has {sums.size} sums but {squares.size} sums of squares")
    frames = float(count.item())
    mean = sums.astype(np.float64) / frames
    var = None if squares is None else squares.astype(np.float64) / frames - mean**2
    if var is not None:  # rounding can take a constant column's variance just under 0
        var = np.where(var > -1e-4 * mean**2, np.maximum(var, 0), var)
    return _checked(path, mean, var, frames)


def _from_matrix(path: PathLike, matrix: np.ndarray) -> Statistics:
    if matrix.ndim != 2 or len(matrix) not in (1, 2) or matrix.shape[1] < 2:
        raise FileFormatError(path, f"statistics are a matrix of 1 or 2 rows, but it holds shape {matrix.shape}")
    return _from_sums(path, matrix[0, -1], matrix[0, :-1], matrix[1, :-1] if len(matrix) == 2 else None)


def _from_old_julius(path: PathLike, data: bytes) -> Statistics:
    size = int.from_bytes(data[:4], "big")
    if len(data) not in (4 + 4 * size, 4 + 8 * size):
        raise FileFormatError(
            path, f"it is truncated or unknown: it claims {size} binary means, and has {len(data)} bytes"
        )
    values = np.frombuffer(data, ">f4", offset=4)
    if (
        len(values) == size >= 64
        and is_fft_size(size)
        and values.min() > 0
        and np.allclose(values[1:], values[:0:-1], 1e-2)
    ):
        raise FileFormatError(path, "it is a noise spectrum, not means and variances")
    return _checked(path, values[:size], values[size:] if len(values) > size else None)


def _from_htk(path: PathLike, text: str) -> Statistics:
    parts: dict[str, list[float]] = {}
    header, *sections = re.split(r"<(MEAN|VARIANCE|NFRAMES)>", text, flags=re.IGNORECASE)
    if not re.fullmatch(r"\s*(<CEPSNORM>\s*(<\w*>\s*)?)?", header, re.IGNORECASE):
        raise FileFormatError(path, "<CEPSNORM> <kind> must be followed by <MEAN> or <VARIANCE>")
    for name, body in zip((name.upper() for name in sections[::2]), sections[1::2], strict=True):
        values = [parse_number(token, path) for token in body.split()]
        if name in parts or not values:
            raise FileFormatError(path, f"<{name}> is {'given twice' if values else 'empty'}")
        if name != "NFRAMES" and values[0] != len(values) - 1:
            raise FileFormatError(
                path,
                f"it is truncated or mismatched: <{name}> claims {values[0]:g} values, and {len(values) - 1} follow",
            )
        parts[name] = values if name == "NFRAMES" else values[1:]
    return _checked(path, parts.get("MEAN"), parts.get("VARIANCE"), max(parts.get("NFRAMES", [0])[0], 0) or None)


def _from_funasr(path: PathLike, text: str) -> Statistics:
    def vector(name: str) -> np.ndarray:
        start = re.search(rf"<{name}>\s+(\d{{1,9}})\s", text, re.IGNORECASE)
        body, closed, _ = text[start.end() :].partition("[")[2].partition("]") if start else ("", "", "")
        values = [parse_number(token, path) for token in body.split()]
        if not (start and closed) or len(values) != int(start[1]):
            raise FileFormatError(
                path, f"it is truncated or mismatched: <{name}> and all its values in brackets are needed"
            )
        return np.array(values)

    return _checked(path, -vector("AddShift"), vector("Rescale") ** -2.0)


def _from_wenet(path: PathLike, text: str) -> Statistics:
    try:
        fields = {key.lower(): value for key, value in json.loads(text).items()}
        count, sums, squares = (np.array(fields[key], np.float64) for key in ("frame_num", "mean_stat", "var_stat"))
    except KeyError as error:
        raise FileFormatError(path, f"it lacks the key {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise FileFormatError(path, f"it is truncated, or not JSON statistics ({error})") from None
    if fields.get("norm") is True:  # converted from FunASR: means and inverse deviations, not sums
        return _checked(path, sums, squares**-2.0)
    return _from_sums(path, count, sums, squares)


def _from_kaldi(path: PathLike, data: bytes) -> dict[str, Statistics]:
    stream, found = io.BytesIO(data), {}
    if data.startswith(kaldi.BINARY_MARK) or data.lstrip().startswith(b"["):
        found[""] = _from_matrix(path, kaldi.read_matrix(stream, path))
        if stream.read().strip():
            raise FileFormatError(path, "something follows its matrix")
    for key, _, matrix in kaldi.read_entries(stream, path):
        if key in found:
            raise FileFormatError(path, f"the key {key!r} is given twice")
        found[key] = _from_matrix(path, matrix)
    return found


def _parse(path: PathLike, data: bytes) -> dict[str, Statistics]:
    if data.startswith(NPY_MAGIC):
        return {"": _from_matrix(path, parse_npy(data, path))}
    if data.startswith(ZIP_MAGIC):
        return {"": _from_sums(path, *parse_npz(data, path, _ESPNET_ARRAYS))}
    if not wide_encoding(data):
        if data.startswith(b"\0\0"):
            return {"": _from_old_julius(path, data)}
        if data.startswith(kaldi.BINARY_MARK) or (kaldi.is_archive(data) and b"\0" in data):
            return _from_kaldi(path, data)
    if wide_encoding(data) or b"\0" not in data:
        text = "\n".join(line for line in decode(data, path).split("\n") if not line.lstrip().startswith("#")).strip()
        for start, parser in (
            ("<CEPSNORM>|<MEAN>|<VARIANCE>", _from_htk),
            ("<Nnet>|<AddShift>", _from_funasr),
            ("{", _from_wenet),
        ):
            if re.match(start, text, re.IGNORECASE):
                return {"": parser(path, text)}
        encoded = text.encode("utf-8", "surrogateescape")
        if text.startswith("[") or kaldi.is_archive(encoded):
            return _from_kaldi(path, encoded)
    raise FileFormatError(path, "unknown form: it is not HTK, Julius, Kaldi, WeNet, ESPnet or FunASR statistics")


def read_speaker_statistics(path: PathLike) -> dict[str, Statistics]:
    """Each entry of a Kaldi archive of statistics. Any other form gives one entry, whose key is empty."""
    with np.errstate(all="ignore"):  # what overflows is refused as not finite
        return _parse(path, read_bytes(path, MAX_TABLE_BYTES))


def read_statistics(path: PathLike, key: str | None = None) -> Statistics:
    """Read statistics of HTK, Julius (text or binary), Kaldi, WeNet, ESPnet or FunASR, recognized by content.

    ``key`` picks the speaker from a Kaldi archive that has several.
    """
    found = read_speaker_statistics(path)
    if key is None and len(found) == 1:
        return next(iter(found.values()))
    if key is None or key not in found:
        keys = "it has none" if "" in found else f"its {len(found)} keys begin with {', '.join(list(found)[:5])}"
        raise FileFormatError(path, f"key must name one of its speakers, got {key!r}; {keys}")
    return found[key]


def _matrix(statistics: Statistics) -> np.ndarray:
    if statistics.mean is None or len(statistics.mean) != statistics.width:
        raise ValueError("format must be 'htk' for statistics without a mean for every column")
    count, mean = statistics.count or 1.0, statistics.mean.detach().cpu().double().numpy()
    rows = [np.append(mean * count, count)]
    if statistics.var is not None:
        rows.append(np.append((statistics.var.detach().cpu().double().numpy() + mean**2) * count, 0))
    return np.stack(rows)


def _serialize(statistics: Statistics, format: str) -> bytes:
    if format == "htk":
        parts = [(name, p) for name, p in (("MEAN", statistics.mean), ("VARIANCE", statistics.var)) if p is not None]
        blocks = [f"<{name}> {len(p)}\n" + "".join(f" {value:.16e}\n" for value in p.tolist()) for name, p in parts]
        return "".join(["<CEPSNORM> <>\n", *blocks]).encode()
    matrix = _matrix(statistics)
    if format.startswith("kaldi"):
        return kaldi.matrix_bytes(matrix, text=format == "kaldi-text")
    if len(matrix) == 1:
        raise ValueError(f"format must be 'htk' or 'kaldi' for statistics without variances, got {format!r}")
    count, sums, squares = float(matrix[0, -1]), matrix[0, :-1], matrix[1, :-1]
    count = int(count) if count.is_integer() else count
    if format == "wenet":
        return json.dumps({"mean_stat": sums.tolist(), "var_stat": squares.tolist(), "frame_num": count}).encode()
    stream = io.BytesIO()
    np.savez(stream, count=count, sum=sums, sum_square=squares)
    return stream.getvalue()


def write_statistics(path: PathLike, statistics: Statistics | Mapping[str, Statistics], format: str = "htk") -> None:
    """Write statistics as ``"htk"`` (Julius's too), ``"kaldi"``, ``"kaldi-text"``, ``"wenet"`` or ``"espnet"``.

    A mapping from speakers becomes a Kaldi archive. Where a form needs a frame count and there is none, it is 1.
    """
    checks.choice("format", format, FORMATS if isinstance(statistics, Statistics) else ("kaldi", "kaldi-text"))
    if isinstance(statistics, Statistics):
        write_bytes(path, _serialize(statistics, format))
    else:
        write_bytes(path, b"".join(kaldi.key_bytes(key) + _serialize(one, format) for key, one in statistics.items()))
