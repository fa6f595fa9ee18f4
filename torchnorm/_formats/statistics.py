"""Means and variances, and the checks that all their file forms share."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .files import FileFormatError, PathLike

_ROUNDING = 1e-4  # of the squared mean; some tools add up their sums in float32


@dataclass(frozen=True, eq=False)
class Statistics:
    """float64 means and variances, and their frame count. A file may lack any of them.

    ``mean`` may be shorter than ``var``: it then covers the leading columns.
    """

    mean: Tensor | None
    var: Tensor | None = None
    count: float | None = None
    kind: str | None = None
    """The HTK parameter kind of the features, which only HTK's form records."""

    @property
    def width(self) -> int:
        return max(len(part) for part in (self.mean, self.var) if part is not None)


class HTKStatistics(Statistics):
    """Only in HTK's and Julius's files may a mean be for fewer columns than the features have."""


def checked(path: PathLike, mean: Any, var: Any, count: float | None = None) -> Statistics:
    mean, var = (None if part is None else torch.from_numpy(np.array(part, np.float64)) for part in (mean, var))
    parts = [part for part in (mean, var) if part is not None]
    if not parts or not all(part.ndim == 1 and len(part) for part in parts):
        raise FileFormatError(path, "it holds no vector of means or variances")
    if not all(part.isfinite().all() for part in parts) or (var is not None and (var < 0).any()):
        raise FileFormatError(path, "it holds values that are not finite, or negative variances")
    if len(parts[0]) > len(parts[-1]):
        raise FileFormatError(path, f"it has {len(parts[0])} means but only {len(parts[-1])} variances")
    return Statistics(mean, var, count)


def from_sums(path: PathLike, count: np.ndarray, sums: np.ndarray, squares: np.ndarray | None) -> Statistics:
    if count.size != 1 or not 0 < count.item() < np.inf:
        raise FileFormatError(path, f"its frame count must be one positive number, got {count}")
    if squares is not None and squares.shape != sums.shape:
        raise FileFormatError(path, f"it has {sums.size} sums but {squares.size} sums of squares")
    frames = float(count.item())
    mean = sums.astype(np.float64) / frames
    var = None if squares is None else squares.astype(np.float64) / frames - mean**2
    if var is not None:  # rounding can take a constant column's variance just under 0
        var = np.where(var > -_ROUNDING * mean**2, np.maximum(var, 0), var)
    return checked(path, mean, var, frames)


def from_deviations(path: PathLike, mean: Any, deviation: Any, count: float | None = None) -> Statistics:
    """Either may be None."""
    if deviation is not None and (np.asarray(deviation) < 0).any():
        raise FileFormatError(path, "it holds negative deviations")
    if mean is not None and deviation is not None and np.shape(mean) != np.shape(deviation):
        raise FileFormatError(path, f"it has {np.size(mean)} means but {np.size(deviation)} deviations")
    return checked(path, mean, None if deviation is None else np.asarray(deviation, np.float64) ** 2, count)


class Sums(NamedTuple):
    frames: float
    sums: np.ndarray
    squares: np.ndarray | None


def as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def whole_mean(statistics: Statistics) -> np.ndarray:
    if statistics.mean is None or len(statistics.mean) != statistics.width:
        raise ValueError("format must be 'htk' for statistics without a mean for every column")
    return as_array(statistics.mean)


def sums_of(statistics: Statistics) -> Sums:
    """Where there is no frame count, it is 1."""
    count = float(statistics.count or 1)
    mean = whole_mean(statistics)
    squares = None if statistics.var is None else (as_array(statistics.var) + mean**2) * count
    return Sums(int(count) if count.is_integer() else count, mean * count, squares)
