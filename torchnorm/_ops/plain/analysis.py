"""From samples to spectra or filter-bank outputs, with each frame's energy in one more column.

The ``lengths`` count frames. For one frame ``f``, less its mean if ``zero_mean``, and with ``f[-1] = f[0]``::

    w[n] = (f[n] - preemphasis f[n-1]) window[n]
    X = rfft(w)
    channels = (|X| or |X|^2) @ bank
    energy = sum(w^2),  or if it is raw sum((FULL_SCALE f)^2)

Backward, with ``b = dchannels @ bank'``::

    dX = 2 b X for powers;  b X / |X| for magnitudes, and 0 where X is 0
    dw[n] = sum_k Re(dX[k] exp(2 pi i k n / fft_size)) + 2 denergy w[n]
    df[n] = v[n] - preemphasis v[n+1],  where v = dw window, and df[0] also has -preemphasis v[0]

A raw energy adds ``2 denergy FULL_SCALE^2 f`` to ``df`` instead. With ``zero_mean``, the mean of ``df`` is subtracted.
A sample's gradient is the sum over the frames that hold it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.batch import FULL_SCALE, zero_padding
from ..._core.internals import constant_when_compiled, is_exporting, is_tracing
from ..._core.precision import cast_like, computing_dtype, matmul, safe_sqrt, widen
from ..operation import CPU, TRITON, Operation
from .fourier import spectra_of
from .framing import Framing, emphasize

_SAMPLE_FRAMES = 40


class Analysis(NamedTuple):
    window: Tensor
    bank: Tensor | None
    """``(1 or batch, bins, channels)``. Without it the result holds the bins."""
    framing: Framing
    power: bool


def output_shape(x: Tensor, settings: Analysis) -> tuple[int, ...]:
    rows, samples = x.shape
    framing = settings.framing
    columns = framing.fft_size // 2 + 1 if settings.bank is None else settings.bank.shape[2]
    return rows, (samples - framing.size) // framing.shift + 1, columns + 1


def rows_share(settings: Analysis) -> bool:
    return settings.bank is None or len(settings.bank) == 1


def sample_length(framing: Framing) -> int:
    """That of the waveform on which a GPU's kernel is first checked."""
    return framing.size + _SAMPLE_FRAMES * framing.shift


def sample(settings: Analysis) -> tuple[int, Analysis]:
    return sample_length(settings.framing), settings


def apply_bank(spectrum: Tensor, bank: Tensor) -> Tensor:
    return matmul(spectrum, bank.squeeze(0))  # one matrix for all rows makes it a single product


@constant_when_compiled
def fourier_matrix(size: int, fft_size: int) -> Tensor:
    """``(size, 2 bins)``: the cosines, and then the sines. NumPy makes it, so that a graph holds only the result."""
    angles = np.outer(np.arange(size), np.arange(fft_size // 2 + 1)) % fft_size * (2 * np.pi / fft_size)
    return torch.tensor(np.concatenate([np.cos(angles), np.sin(angles)], 1), device="cpu")


def _powers(windowed: Tensor, framing: Framing) -> Tensor:
    if is_exporting():  # many runtimes have no FFT, and onnxruntime's is exact only for powers of two
        matrix = cast_like(fourier_matrix(framing.size, framing.fft_size), windowed)
        real, imaginary = matmul(windowed, matrix).square().chunk(2, -1)
        return real + imaginary
    squares = torch.view_as_real(spectra_of(windowed, framing.fft_size)).square()
    return squares[..., 0] + squares[..., 1]


def definition(x: Tensor, lengths: Tensor, settings: Analysis) -> Tensor:
    framing = settings.framing
    used_samples = torch.where(lengths > 0, (lengths - 1) * framing.shift + framing.size, 0)
    frames = zero_padding(x, used_samples).unfold(1, framing.size, framing.shift)
    if framing.zero_mean:
        frames = frames - frames.mean(-1, keepdim=True)
    windowed = emphasize(frames, framing.preemphasis) * settings.window
    energy = (frames * FULL_SCALE if framing.raw_energy else windowed).square().sum(-1, keepdim=True)
    spectrum = _powers(windowed, framing)
    if not settings.power:
        spectrum = safe_sqrt(spectrum)
    if settings.bank is not None:
        spectrum = apply_bank(spectrum, settings.bank)
    return zero_padding(torch.cat([spectrum, energy], 2), lengths)


ANALYSIS = Operation(
    "analysis",
    Analysis,
    plain=definition,
    cpu=lambda: CPU.analysis.KERNEL,
    triton=lambda: TRITON.analysis.KERNEL,
    output_shape=output_shape,
    sample=sample,
    rows_share=rows_share,
    counts_output=True,
    by_row=("bank",),
)


def analyse(samples: Tensor, counts: Tensor, settings: Analysis) -> Tensor:
    """The operation, for input that may be too short for a frame."""
    rows, frames, columns = output_shape(samples, settings)
    if not is_tracing() and (rows == 0 or frames <= 0):  # the FFT refuses empty input
        frames = max(frames, 0)
        return widen(samples)[:, :frames, None].expand(rows, frames, columns)
    return ANALYSIS(samples, counts, settings, computing_dtype(samples.dtype))
