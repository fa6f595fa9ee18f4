"""The tables of the optimal estimators, built from a histogram of clean magnitudes."""

import math

import torch
from torch import Tensor

from .._core.ranks import from_all_ranks
from .._core.statistics import Batches, unpack, valid_rows
from .._ops.plain.mmse import SNR_COUNT, SNR_LOW, XI_COUNT, XI_STEP

POWERS = {"complex": 1.0, "power": 2.0, "magnitude": 1.0, "root": 0.5, "log": 0.0}
"""The criterion c is this power of the magnitude; 0 stands for the logarithm."""

_CELLS_PER_DB = 10
_LOW_DB = -100
_HIGH_DB = 50
_CELLS = (_HIGH_DB - _LOW_DB) * _CELLS_PER_DB + 1
_THIN_TAIL = 5  # the sample counts as ending where fewer values than this lie above
_UNDERFLOW = 1e-290  # a Bessel function under this has lost digits in float64, so its series is used


def histograms(batches: Batches, groups: int, speech_range: float | None, sync: bool) -> Tensor:
    """``(groups, cells)`` counts of clean magnitudes, each row's bins scaled to unit RMS over its speech frames."""
    counts = torch.zeros(groups * _CELLS, dtype=torch.int64, device="cpu")
    for x, lengths, _ in unpack(batches):
        for row in valid_rows(x.abs(), lengths, groups if groups > 1 else None):
            power = row.square()
            if speech_range is not None and len(row):
                energy = torch.nn.functional.avg_pool1d(power.sum(1)[None], 3, 1, 1)[0]
                power = power[energy >= energy.max() * 10 ** (-speech_range / 10)]
            level = power.mean(0)
            cells = ((10 * (power / level).log10()).clamp(_LOW_DB, _HIGH_DB) - _LOW_DB) * _CELLS_PER_DB
            cells = (cells.round() + torch.arange(groups, device=row.device) * _CELLS)[:, level > 0]
            counts += torch.bincount(cells.long().flatten(), minlength=len(counts)).cpu()
    counts = torch.stack(from_all_ranks(counts, sync)).sum(0).reshape(groups, _CELLS)
    if not counts.sum(1).all():
        raise ValueError("batches must hold speech, but there are no frames or only digital silence")
    return counts.double()


def _log_bessel(order: float, z: Tensor) -> Tensor:
    """``log(z ** -order * I_order(z))``."""
    from scipy.special import ive

    scaled = torch.from_numpy(ive(order, z.numpy()))
    near_zero = z.square() / (4 * (order + 1)) - order * math.log(2) - math.lgamma(order + 1)
    return torch.where((scaled > _UNDERFLOW) & (z > 0), scaled.log() + z - order * z.log(), near_zero)


def tabulate(counts: Tensor, bins: float, criterion: str) -> Tensor:
    """``(2, SNR_COUNT, XI_COUNT)``: the normalized estimate and the variance of c."""
    xi = torch.arange(XI_COUNT, dtype=torch.float64, device="cpu") * XI_STEP
    # On a grid in decibels another SNR is only a shift, so the Bessel functions are needed once.
    decibels = torch.arange(_CELLS + (SNR_COUNT - 1) * _CELLS_PER_DB, device="cpu").double() / _CELLS_PER_DB
    all_eta = 10 ** ((decibels + _LOW_DB + SNR_LOW) / 20)
    z = 2 * bins * xi[:, None] * all_eta
    log_bessel = _log_bessel(bins - 1, z)
    coherence = (_log_bessel(1, z) - log_bessel).exp() * z if criterion == "complex" else None
    used = counts.nonzero()[:, 0]
    at_least_as_large = counts[used].flip(0).cumsum(0).flip(0)
    thin = used[at_least_as_large >= min(_THIN_TAIL, float(counts.sum()))][-1]
    power = POWERS[criterion]
    table = xi.new_empty(2, SNR_COUNT, XI_COUNT)
    for snr in range(SNR_COUNT):
        cells = used + snr * _CELLS_PER_DB
        eta = all_eta[cells]
        weights = (counts[used].log() - bins * eta.square() + log_bessel[:, cells]).softmax(1)
        c = eta**power if power else eta.log()
        mean = weights @ c if coherence is None else (weights * coherence[:, cells]) @ c
        estimate = mean ** (1 / power) if power else mean.exp()
        variance = (weights @ c.square() - mean.square()).clamp_min(0)
        # Past the sample's largest values the estimate would level off; it goes on along a line instead.
        edge = int((weights @ eta <= all_eta[thin + snr * _CELLS_PER_DB]).sum()) - 1
        if xi[max(edge, 0)] >= 1 and counts[used].numel() > 1:
            stretch = xi[edge:] / xi[edge]
            estimate[edge:] = estimate[edge] * stretch
            variance[edge:] = variance[edge] * stretch ** (2 * power - 2)
        table[0, snr] = estimate
        table[1, snr] = variance
    return table
