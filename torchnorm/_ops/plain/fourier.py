"""Real FFTs in few shapes.

cuFFT makes a plan for each size and each number of transforms, which takes longer than a whole batch's features. The
padded length changes with every batch, so whatever follows from it is rounded up here.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.internals import is_compiling, is_exporting

_COMPILED_STEP = 1 << 13


def rounded_up(size: int) -> int:
    """One of four sizes in each octave: a power of two times a small number, for which the FFT is fast."""
    if is_compiling():  # a symbolic size has no logarithm
        return (size // _COMPILED_STEP + 1) * _COMPILED_STEP
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def fft_size_for(size: int) -> int:
    """The size of a transform of whole rows, which is at least ``size``."""
    return 2 * size if is_exporting() else rounded_up(size)  # rounding would tie down an exported size


def _in_one_list(frames: Tensor, width: int) -> Tensor:
    """The frames of all rows, and after them frames of zeros up to a round number."""
    listed = frames.flatten(0, 1)
    return pad(listed, (0, width - listed.shape[1], 0, rounded_up(listed.shape[0]) - listed.shape[0]))


def _by_rows(listed: Tensor, rows: int, frames: int) -> Tensor:
    """The first ``rows * frames`` of a list, as ``(rows, frames, width)``."""
    return listed[: rows * frames].unflatten(0, (rows, frames))


def spectra_of(frames: Tensor, fft_size: int) -> Tensor:
    """The FFT of each of ``(batch, time, samples)`` frames."""
    if frames.is_cpu or is_exporting():
        return torch.fft.rfft(frames, fft_size)
    return _by_rows(torch.fft.rfft(_in_one_list(frames, fft_size)), *frames.shape[:2])


def frames_of(spectra: Tensor, fft_size: int) -> Tensor:
    """The inverse of ``spectra_of``."""
    if spectra.is_cpu or is_exporting():
        return torch.fft.irfft(spectra, fft_size)
    return _by_rows(torch.fft.irfft(_in_one_list(spectra, spectra.shape[2]), fft_size), *spectra.shape[:2])
