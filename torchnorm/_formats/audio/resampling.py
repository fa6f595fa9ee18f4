"""Changing the sample rate of audio as it is read.

The result is that of ``scipy.signal.resample_poly`` with a Kaiser window. Importing that takes longer than reading
thousands of short files, so the usual ratios of rates are done here, as a product with a matrix of the filter's taps.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_KAISER_BETA = 8.0
_ZERO_CROSSINGS = 10  # on each side of the filter
_LEAST_STEP = 32  # samples; with a shorter one, most of the time goes into copying the overlap
_MOST_VALUES = 1 << 19  # in the matrix, and in the rows that it takes at a time


class _Polyphase(NamedTuple):
    """A row of input, which starts ``lead`` samples early, times the ``taps`` is the output for ``step`` samples."""

    taps: np.ndarray
    lead: int
    step: int


@lru_cache(maxsize=16)
def _polyphase(up: int, down: int) -> _Polyphase | None:
    """None if the matrix would be too large. Distances are counted at ``up`` times the input's rate."""
    half = _ZERO_CROSSINGS * max(up, down)
    periods = math.ceil(_LEAST_STEP / down)
    lead = half // up
    width = periods * down + 2 * lead + 1
    if width * periods * up > _MOST_VALUES:
        return None
    low_pass = np.sinc(np.arange(-half, half + 1) / max(up, down)) * np.kaiser(2 * half + 1, _KAISER_BETA)
    distances = np.arange(periods * up) * down - (np.arange(width)[:, None] - lead) * up
    taps = np.where(abs(distances) <= half, low_pass.take(half + distances, mode="clip"), 0) * (up / low_pass.sum())
    return _Polyphase(taps.astype(np.float32), lead, periods * down)


def _resampled(samples: np.ndarray, rate: int, target: int) -> np.ndarray:
    common = math.gcd(rate, target)
    if (polyphase := _polyphase(target // common, rate // common)) is None:
        from scipy.signal import resample_poly

        return resample_poly(samples, target, rate, window=("kaiser", _KAISER_BETA))
    taps, lead, step = polyphase
    count = math.ceil(len(samples) / step)
    padded = np.zeros(count * step + len(taps), samples.dtype)
    padded[lead : lead + len(samples)] = samples
    rows = np.ndarray((count, len(taps)), padded.dtype, padded, strides=(step * padded.itemsize, padded.itemsize))
    result = np.empty((count, taps.shape[1]), samples.dtype)
    at_a_time = _MOST_VALUES // len(taps)
    for first in range(0, count, at_a_time):
        np.matmul(rows[first : first + at_a_time].copy(), taps, out=result[first : first + at_a_time])
    return result.ravel()[: -(-len(samples) * target // rate)]


def resample(waveform: Tensor, rate: int, target: int) -> Tensor:
    return waveform if rate == target else torch.from_numpy(_resampled(waveform.numpy(), rate, target))


def resample_blocks(blocks: Iterable[np.ndarray], rate: int, target: int) -> Iterator[np.ndarray]:
    """What ``resample`` gives for the joined blocks, in memory that does not grow with their number."""
    if rate == target:
        yield from blocks
        return
    period = rate // math.gcd(rate, target)  # the input and the output have a sample together this often
    reach = _ZERO_CROSSINGS * max(rate / target, 1) + 1
    margin = math.ceil(reach / period) * period
    kept = np.zeros(0, np.float32)
    done = 0  # so many of the kept samples are only context
    for block in blocks:
        ready = (len(kept) - margin) // period * period
        if ready >= done + margin:
            yield _resampled(kept, rate, target)[done * target // rate : ready * target // rate]
            kept = kept[ready - margin :]
            done = margin
        kept = np.concatenate([kept, block])
    yield _resampled(kept, rate, target)[done * target // rate :]
