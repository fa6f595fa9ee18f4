"""Noise spectra in the form of Julius's ``mkss``: a big-endian int32 N, then N float32 magnitudes."""

import struct

import numpy as np
import torch
from torch import Tensor

from ..files import MAX_CONFIG_BYTES, FileFormatError, PathLike, read_bytes, write_bytes


def is_fft_size(size: int) -> bool:
    return size >= 4 and size & (size - 1) == 0


def read_noise_spectrum(path: PathLike) -> Tensor:
    """Read a noise spectrum, for ``SpectralSubtraction(noise=...)``.

    Args:
        path: A file of Julius's ``mkss``, for an FFT of N points.

    Returns:
        The mean magnitudes, ``(N / 2 + 1,)``.
    """
    data = read_bytes(path, MAX_CONFIG_BYTES)
    size = int.from_bytes(data[:4], "big")
    if not is_fft_size(size):
        raise FileFormatError(path, "it is not an mkss noise spectrum: it does not start with an FFT length")
    if len(data) != 4 + 4 * size:
        problem = "truncated" if len(data) < 4 + 4 * size else "too long"
        raise FileFormatError(path, f"it is {problem}: {size} magnitudes take {4 + 4 * size} bytes, not {len(data)}")
    values = np.frombuffer(data, ">f4", size // 2 + 1, 4).astype(np.float32)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise FileFormatError(path, "it holds magnitudes that are negative or not finite")
    return torch.from_numpy(values)


def read_noise_for(path: PathLike, fft_size: int) -> Tensor:
    """A noise spectrum that must fit frames with this FFT size."""
    noise = read_noise_spectrum(path)
    if (own := 2 * len(noise) - 2) != fft_size:
        raise FileFormatError(path, f"it is for an FFT of {own} points, but this rate and frame size need {fft_size}")
    return noise


def write_noise_spectrum(path: PathLike, spectrum: Tensor) -> None:
    """Write a noise spectrum as Julius's ``mkss`` does, mirrored to the whole length of the FFT.

    Args:
        path: The file.
        spectrum: The mean magnitudes, ``(N / 2 + 1,)``, where N is a power of two.
    """
    if spectrum.ndim != 1 or not is_fft_size(2 * len(spectrum) - 2):
        raise ValueError(
            f"spectrum must hold N / 2 + 1 magnitudes, N a power of two; got shape {tuple(spectrum.shape)}"
        )
    whole = torch.cat([spectrum, spectrum[1:-1].flip(0)]).detach().cpu().double().numpy()
    write_bytes(path, struct.pack(">i", len(whole)) + whole.astype(">f4").tobytes())
