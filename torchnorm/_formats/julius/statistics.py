"""The binary statistics of Julius before 4.3."""

import numpy as np

from ..files import FileFormatError, PathLike
from ..statistics import HTKStatistics, Statistics, checked
from .noise import is_fft_size

_LEAST_FFT_SIZE = 64
_MIRROR_TOLERANCE = 1e-2


def _is_noise_spectrum(values: np.ndarray) -> bool:
    """Such a file has the same layout, but its values are positive and mirrored."""
    has_fft_size = len(values) >= _LEAST_FFT_SIZE and is_fft_size(len(values))
    return has_fft_size and values.min() > 0 and np.allclose(values[1:], values[:0:-1], _MIRROR_TOLERANCE)


def parse(path: PathLike, data: bytes) -> Statistics:
    size = int.from_bytes(data[:4], "big")
    if len(data) not in (4 + 4 * size, 4 + 8 * size):
        raise FileFormatError(
            path, f"it is truncated or unknown: it claims {size} binary means, and has {len(data)} bytes"
        )
    values = np.frombuffer(data, ">f4", offset=4)
    if len(values) == size and _is_noise_spectrum(values):
        raise FileFormatError(path, "it is a noise spectrum, not means and variances")
    statistics = checked(path, values[:size], values[size:] if len(values) > size else None)
    return HTKStatistics(statistics.mean, statistics.var)
