"""Changing the sample rate of audio as it is read."""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_WINDOW = ("kaiser", 8.0)
_ZERO_CROSSINGS = 10  # on each side of the filter


@lru_cache(maxsize=16)
def _low_pass(rate: int, target: int) -> np.ndarray:
    """The filter that SciPy would design at every call, which takes longer than resampling a short file."""
    from scipy.signal import firwin  # it loads slowly

    spacing = max(rate, target) // math.gcd(rate, target)
    return firwin(2 * _ZERO_CROSSINGS * spacing + 1, 1 / spacing, window=_WINDOW)


def _resampled(samples: np.ndarray, rate: int, target: int) -> np.ndarray:
    from scipy.signal import resample_poly

    return resample_poly(samples, target, rate, window=_low_pass(rate, target).astype(samples.dtype))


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
