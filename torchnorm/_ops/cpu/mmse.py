"""The optimal estimator, with one noise spectrum for each row. A unit is a row."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..plain.mmse import (
    LEAST_EXCESS,
    LEAST_NOISE,
    LEAST_NOISE_SHARE,
    SNR_COUNT,
    SNR_LOW,
    SPEECH_FROM,
    TOP_XI,
    XI_COUNT,
    XI_STEP,
    Estimation,
)
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, gather, lanes_like, larger, load, round_down, smaller, store, total, where
from .launch import run
from .strips import TILE, clear_padding, column_of, read, room, strip_count, write

_COST = 6
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


@inlined
def _xi(magnitudes: Any, inverse_noise: Any) -> Any:
    return smaller(magnitudes * inverse_noise, 1 / LEAST_NOISE_SHARE)


@inlined
def _measure_snr(x: Any, inverse_noise: Any, snr: Any) -> None:
    """Each bin's SNR in dB, over the frames that stand out of the noise."""
    count, width = x.shape
    strips = strip_count(width)
    ratios = room(x, strips)
    excess = room(x, strips)
    weight = 0.0
    is_new = load(_LANE_NUMBERS, (0,)) > strips * LANES - width - 0.5  # in the last strip
    for t in range(count):
        sums = lanes_like(0.0, x)
        for strip in range(strips):
            column = column_of(strip, width)
            xi = _xi(load(x, (t, column)), load(inverse_noise, (column,)))
            store(ratios, (strip, 0), xi * xi - 1.0)
            sums += xi * xi if strip + 1 < strips else where(is_new, xi * xi, 0.0)
        speech = total(sums) / width - SPEECH_FROM
        if not speech <= 0:
            speech = 1.0 if speech > 1 else speech
            weight += speech
            for strip in range(strips):
                store(excess, (strip, 0), load(excess, (strip, 0)) + load(ratios, (strip, 0)) * speech)
    for strip in range(strips):
        store(snr, (column_of(strip, width),), larger(load(excess, (strip, 0)) / max(weight, 1.0), LEAST_EXCESS))
    for column in range(width):
        snr[column] = 10 * math.log10(snr[column])


@inlined
def _blend(tables: Any, snr: Any, curves: Any) -> None:
    """Each bin's estimate as a function of xi, between the table's two nearest SNRs."""
    for column in range(len(snr)):
        place = snr[column] - SNR_LOW
        place = min(max(place, 0.0), SNR_COUNT - 1.0) if not math.isnan(place) else place
        lower = 0 if math.isnan(place) else min(int(place), SNR_COUNT - 2)
        share = curves.dtype.type(place - lower)
        table = tables[min(column, len(tables) - 1)]
        below, above, curve = table[lower], table[lower + 1], curves[column]
        for k in range(XI_COUNT):
            curve[k] = below[k] + share * (above[k] - below[k])


@loop
def _estimate(x: Any, lengths: Any, noise_rms: Any, tables: Any, snr_db: float, y: Any, first: int, stop: int) -> None:
    """An ``snr_db`` of NaN is measured."""
    if first == stop:
        return
    width = x.shape[2]
    snr = np.full(width, snr_db, x.dtype)
    curves = np.empty((width, XI_COUNT), x.dtype)
    starts = lanes_like(load(_LANE_NUMBERS, (0,)), x) * XI_COUNT  # of a strip's curves
    for row in range(first, stop):
        count = lengths[row]
        noise = np.maximum(noise_rms[min(row, len(noise_rms) - 1)], x.dtype.type(LEAST_NOISE))
        inverse_noise = x.dtype.type(1) / noise
        if math.isnan(snr_db):
            _measure_snr(x[row, :count], inverse_noise, snr)
        _blend(tables, snr, curves)
        for start in range(0, count, 4 * TILE):
            for strip in range(strip_count(width)):
                column = column_of(strip, width)
                for t in range(start, min(start + 4 * TILE, count)):
                    magnitudes = read(x, row, t, column)
                    across = smaller(larger(_xi(magnitudes, load(inverse_noise, (column,))), 0.0), TOP_XI) * (
                        1 / XI_STEP
                    )
                    cell = where(across > 0.0, smaller(round_down(across), XI_COUNT - 2), 0.0)  # NaN reads cell 0
                    below = gather(curves, (column, 0), starts + cell)
                    above = gather(curves, (column, 1), starts + cell)
                    unit = larger(load(noise, (column,)), magnitudes * (1 / TOP_XI))  # past the table, along a line
                    write(y, row, t, column, (below + (across - cell) * (above - below)) * unit)
        clear_padding(y, row, count)


def _forward(x: Tensor, lengths: Tensor, settings: Estimation, y: Tensor) -> None:
    snr_db = math.nan if settings.snr_db is None else settings.snr_db
    run(_estimate, [x, lengths, settings.noise_rms, settings.tables, snr_db, y], len(x), _COST * x.numel())


def _accepts(x: Tensor, settings: Estimation) -> bool:
    return x.shape[2] >= LANES


KERNEL: Kernel[Estimation] = Kernel(_forward, backward=None, accepts=_accepts)
