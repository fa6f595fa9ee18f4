"""Analysis windows, under the names of Kaldi and of librosa."""

import math

import torch
from torch import Tensor

from .._ops.plain.framing import hamming_at

WINDOWS = ("povey", "hann", "hanning", "hamming", "blackman", "bartlett", "sine", "rectangular", "boxcar")
_POVEY_EXPONENT = 0.85


def window_of(name: str, size: int, periodic: bool, blackman_coeff: float = 0.42) -> Tensor:
    """In float64 on the host. A periodic window is a symmetric one of one more sample, less its last."""
    phase = torch.arange(size, dtype=torch.float64, device="cpu") * (2 * math.pi / (size if periodic else size - 1))
    hann = 0.5 - 0.5 * phase.cos()
    return {
        "povey": hann**_POVEY_EXPONENT,
        "hann": hann,
        "hanning": hann,
        "hamming": hamming_at(phase),
        "blackman": blackman_coeff - 0.5 * phase.cos() + (0.5 - blackman_coeff) * (2 * phase).cos(),
        "bartlett": 1 - (phase / math.pi - 1).abs(),
        "sine": (phase / 2).sin(),
        "rectangular": torch.ones_like(phase),
        "boxcar": torch.ones_like(phase),
    }[name]
