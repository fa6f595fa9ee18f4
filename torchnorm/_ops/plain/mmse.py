"""Looking up Porter and Boll's estimate of the clean magnitude. ``xi`` is a magnitude in units of the noise's RMS.

For a magnitude ``m``, the noise ``N`` and a table ``L``, with sums over a row's frames and means over its bins::

    xi = m / N
    speech[t] = clamp(mean(xi^2) - SPEECH_FROM, 0, 1)
    excess = sum(speech (xi^2 - 1)) / W,  where W = max(sum(speech), 1)
    y = L(xi, 10 log10(excess)) unit,  where unit = max(N, m / TOP_XI)

The gradient goes back through the same lines, and is 0 wherever a clamp holds. The table is a constant::

    e = sum(g unit dL/dsnr) 10 / (ln(10) excess W)
    dspeech[t] = the sum over the bins of e (xi^2 - 1 - excess)
    dxi = g unit dL/dxi + 2 xi (e speech[t] + dspeech[t] / bins)
    dm = dxi / N,  plus g L / TOP_XI past the table
    dN = sum(g L inside the table - dxi xi / N)
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..operation import CPU, Operation

# These grids are part of the stored state: changing one needs a new state version.
XI_STEP = 0.05
XI_COUNT = 401
SNR_LOW = -30.0
SNR_COUNT = 81  # in steps of 1 dB
TOP_XI = (XI_COUNT - 1) * XI_STEP

SPEECH_FROM = 1.5
"""A frame counts as speech from this mean ratio of power to noise power, and fully from 1 more."""
LEAST_EXCESS = 10 ** (SNR_LOW / 20)
"""A ratio of speech to noise power cannot be measured much lower."""
LEAST_NOISE = 1e-10
LEAST_NOISE_SHARE = 1e-6
"""The noise may be digital silence, so it counts as at least the first, and at least this share of the magnitude."""


class Estimation(NamedTuple):
    noise_rms: Tensor
    """``(1 or batch, bins)``."""
    tables: Tensor
    """``(1 or bins, SNR_COUNT, XI_COUNT)``: the estimates."""
    snr_db: float | None


def normalized(magnitudes: Tensor, noise_rms: Tensor, snr_db: float | None) -> tuple[Tensor, Tensor, Tensor]:
    """The magnitudes in units of the noise's RMS, each bin's SNR in dB, and that unit."""
    rms = torch.maximum(noise_rms.clamp_min(LEAST_NOISE), LEAST_NOISE_SHARE * magnitudes)
    xi = magnitudes / rms
    if snr_db is not None:
        return xi, magnitudes.new_full((), snr_db), rms
    ratio = xi.square()
    speech = (ratio.mean(2, keepdim=True) - SPEECH_FROM).clamp(0, 1)
    excess = (speech * (ratio - 1)).sum(1, keepdim=True) / speech.sum(1, keepdim=True).clamp_min(1)
    return xi, 10 * excess.clamp_min(LEAST_EXCESS).log10(), rms


def look_up(tables: Tensor, xi: Tensor, snr_db: Tensor, power: float) -> Tensor:
    """Interpolate ``(groups, snr, xi)`` tables; beyond them, go on as ``xi ** power``.

    With several groups, the last axis of ``xi`` picks one.
    """
    across = xi.clamp(0.0, TOP_XI) / XI_STEP  # ONNX's exporter fails on an integer bound beside a float
    down = (snr_db - SNR_LOW).clamp(0, SNR_COUNT - 1)
    column = across.detach().nan_to_num().floor().clamp_max(XI_COUNT - 2)
    row = down.detach().nan_to_num().floor().clamp_max(SNR_COUNT - 2)
    first = row.long() * XI_COUNT
    if len(tables) > 1:
        first = first + torch.arange(len(tables), device=xi.device) * (SNR_COUNT * XI_COUNT)
    place = first + column.long()
    flat = tables.flatten()
    across = across - column
    corners = [flat[step:].index_select(0, place.flatten()).view_as(place) for step in (0, 1, XI_COUNT, XI_COUNT + 1)]
    value = torch.lerp(
        torch.lerp(corners[0], corners[1], across), torch.lerp(corners[2], corners[3], across), down - row
    )
    return value * (xi / TOP_XI).clamp_min(1) ** power


def definition(x: Tensor, lengths: Tensor, settings: Estimation) -> Tensor:
    xi, snr, rms = normalized(zero_padding(x, lengths), settings.noise_rms[:, None], settings.snr_db)
    return zero_padding(look_up(settings.tables.detach(), xi, snr, 1) * rms, lengths)


MMSE = Operation(
    "mmse",
    Estimation,
    plain=definition,
    cpu=lambda: CPU.mmse.KERNEL,
)
