"""Changing the sample rate of audio as it is read, with soxr at its default, high quality."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

RESAMPLER = "soxr HQ"
"""Its name, for the stamps of what is made from resampled audio."""


def resample(waveform: Tensor, rate: int, target: int) -> Tensor:
    if rate == target:
        return waveform
    return torch.from_numpy(np.concatenate(list(resample_blocks([waveform.numpy()], rate, target))))


def resample_blocks(
    blocks: Iterable[np.ndarray], rate: int, target: int, channels: int | None = None
) -> Iterator[np.ndarray]:
    """The joined blocks at the new rate, in memory that does not grow with their number.

    They are ``(samples,)``, or ``(samples, channels)`` if that number is given.

    n samples give ``n * target / rate``, rounded up. soxr rounds to the nearest, so zeros are added, and the rest cut.
    """
    if rate == target:
        yield from blocks
        return
    import soxr  # only here, so that the layers work without it

    stream = soxr.ResampleStream(rate, target, num_channels=channels or 1, dtype="float32", quality="HQ")
    taken = 0
    given = 0
    for block in blocks:
        ready = stream.resample_chunk(np.ascontiguousarray(block, np.float32))
        taken += len(block)
        given += len(ready)
        yield ready
    zeros = np.zeros((rate // target + 1, *([channels] if channels else [])), np.float32)
    rest = stream.resample_chunk(zeros, last=True)
    yield rest[: -(-taken * target // rate) - given]
