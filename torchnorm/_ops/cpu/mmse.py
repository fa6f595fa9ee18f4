"""The optimal estimator, with one noise spectrum for each row. A unit is a row."""

import math
from typing import Any

import numpy as np
import torch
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
from .compiler import allocating, inlined, loop
from .lanes import LANES, gather, lanes_like, larger, load, round_down, smaller, store, total, where
from .launch import run
from .strips import TILE, clear_padding, column_of, new_vectors, read, strip_count, write

_COST = 6
_FRAMES_AT_ONCE = 4 * TILE  # a strip's curves stay in the cache for so many frames
_LARGEST_XI = 1 / LEAST_NOISE_SHARE
_DECIBELS_PER_NEPER = 10 / math.log(10)
_LANE_NUMBERS = np.arange(LANES, dtype=np.float32)


@inlined
def _xi(magnitudes: Any, inverse_noise: Any) -> Any:
    return smaller(magnitudes * inverse_noise, _LARGEST_XI)


@inlined
def _in_own_columns(values: Any, strip: int, width: int) -> Any:
    """0 in the lanes in which the last strip overlaps the one before, so that a sum counts each bin once."""
    overlap = strip * LANES - column_of(strip, width)
    return where(load(_LANE_NUMBERS, (0,)) > overlap - 0.5, values, 0.0)


@inlined
def _speech_level(x: Any, t: int, inverse_noise: Any, ratios: Any) -> float:
    """A frame's share of speech before it is clamped. ``ratios`` gets each strip's ``xi^2 - 1``."""
    width = x.shape[1]
    sums = lanes_like(0.0, x)
    for strip in range(len(ratios)):
        column = column_of(strip, width)
        xi = _xi(load(x, (t, column)), load(inverse_noise, (column,)))
        store(ratios, (strip, 0), xi * xi - 1.0)
        sums += _in_own_columns(xi * xi, strip, width)
    return total(sums) / width - SPEECH_FROM


@loop
def _measure_snr(x: Any, inverse_noise: Any, excess: Any, snr: Any) -> float:
    """Each bin's excess and SNR in dB, over the frames that stand out of the noise. It returns their weight."""
    count, width = x.shape
    ratios = new_vectors(x, strip_count(width))
    sums = new_vectors(x, len(ratios))
    weight = 0.0
    for t in range(count):
        speech = _speech_level(x, t, inverse_noise, ratios)
        if not speech <= 0:
            speech = 1.0 if speech > 1 else speech
            weight += speech
            for strip in range(len(ratios)):
                store(sums, (strip, 0), load(sums, (strip, 0)) + load(ratios, (strip, 0)) * speech)
    for strip in range(len(ratios)):
        store(excess, (column_of(strip, width),), load(sums, (strip, 0)) / max(weight, 1.0))
    for column in range(width):
        snr[column] = 10 * math.log10(LEAST_EXCESS if excess[column] < LEAST_EXCESS else excess[column])
    return weight


@loop
def _blend(tables: Any, snr: Any, curves: Any, slopes: Any) -> None:
    """Each bin's estimate as a function of xi, between the table's two nearest SNRs, and its slope by the SNR.

    ``slopes`` may have no rows.
    """
    for column in range(len(snr)):
        place = snr[column] - SNR_LOW
        place = min(max(place, 0.0), SNR_COUNT - 1.0) if not math.isnan(place) else place
        lower = 0 if math.isnan(place) else min(int(place), SNR_COUNT - 2)
        share = curves.dtype.type(place - lower)
        table = tables[min(column, len(tables) - 1)]
        below = table[lower]
        above = table[lower + 1]
        for k in range(XI_COUNT):
            curves[column, k] = below[k] + share * (above[k] - below[k])
        for k in range(XI_COUNT if len(slopes) else 0):
            slopes[column, k] = above[k] - below[k]


@inlined
def _look_up(curves: Any, column: int, xi: Any) -> tuple[Any, Any]:
    """The values of a strip's curves at ``xi``, and their slopes by it, which are 0 outside the table."""
    starts = lanes_like(load(_LANE_NUMBERS, (0,)), curves) * XI_COUNT
    across = smaller(larger(xi, 0.0), TOP_XI) * (1 / XI_STEP)
    cell = where(across > 0.0, smaller(round_down(across), XI_COUNT - 2), 0.0)  # NaN reads cell 0
    below = gather(curves, (column, 0), starts + cell)
    rise = gather(curves, (column, 1), starts + cell) - below
    return below + (across - cell) * rise, where(xi > TOP_XI, 0.0, where(xi < 0.0, 0.0, rise * (1 / XI_STEP)))


@inlined
def _unit(magnitudes: Any, noise: Any) -> Any:
    """What the table's value is multiplied by. Past the table, the estimate goes on along a line."""
    return larger(noise, magnitudes * (1 / TOP_XI))


@allocating
def _noise_of(noise_rms: Any, row: int) -> tuple[Any, Any]:
    """A row's noise, and its inverse."""
    noise = np.maximum(noise_rms[min(row, len(noise_rms) - 1)], noise_rms.dtype.type(LEAST_NOISE))
    return noise, noise_rms.dtype.type(1) / noise


@loop
def _estimate(x: Any, lengths: Any, noise_rms: Any, tables: Any, snr_db: float, y: Any, first: int, stop: int) -> None:
    """An ``snr_db`` of NaN is measured."""
    width = x.shape[2]
    snr = np.full(width, snr_db, x.dtype)
    curves = np.empty((width, XI_COUNT), x.dtype)
    for row in range(first, stop):
        count = lengths[row]
        noise, inverse_noise = _noise_of(noise_rms, row)
        if math.isnan(snr_db):
            _measure_snr(x[row, :count], inverse_noise, np.empty_like(snr), snr)
        _blend(tables, snr, curves, curves[:0])
        for start in range(0, count, _FRAMES_AT_ONCE):
            for strip in range(strip_count(width)):
                column = column_of(strip, width)
                for t in range(start, min(start + _FRAMES_AT_ONCE, count)):
                    magnitudes = read(x, row, t, column)
                    value, _ = _look_up(curves, column, _xi(magnitudes, load(inverse_noise, (column,))))
                    write(y, row, t, column, value * _unit(magnitudes, load(noise, (column,))))
        clear_padding(y, row, count)


@allocating
def _gradient_of_the_snr(x: Any, grad: Any, noise: Any, inverse_noise: Any, slopes: Any, of_snr: Any) -> None:
    count, width = x.shape
    sums = new_vectors(x, strip_count(width))
    for start in range(0, count, _FRAMES_AT_ONCE):
        for strip in range(len(sums)):
            column = column_of(strip, width)
            so_far = load(sums, (strip, 0))
            for t in range(start, min(start + _FRAMES_AT_ONCE, count)):
                magnitudes = load(x, (t, column))
                slope, _ = _look_up(slopes, column, _xi(magnitudes, load(inverse_noise, (column,))))
                so_far += load(grad, (t, column)) * slope * _unit(magnitudes, load(noise, (column,)))
            store(sums, (strip, 0), so_far)
    for strip in range(len(sums)):
        store(of_snr, (column_of(strip, width),), load(sums, (strip, 0)))


@allocating
def _gradient_of_the_speech(
    x: Any, inverse_noise: Any, of_sums: Any, of_weight: float, speech: Any, of_level: Any
) -> None:
    """Each frame's share of speech, and the gradient that this share passes to each of the frame's ratios."""
    count, width = x.shape
    ratios = new_vectors(x, strip_count(width))
    for t in range(count):
        level = _speech_level(x, t, inverse_noise, ratios)
        speech[t] = min(max(level, 0.0), 1.0)
        sums = lanes_like(0.0, x)
        for strip in range(len(ratios)):
            sums += _in_own_columns(load(ratios, (strip, 0)) * load(of_sums, (column_of(strip, width),)), strip, width)
        of_level[t] = (total(sums) + of_weight) / width if 0 <= level <= 1 else 0.0


@loop
def _estimate_backward(
    x: Any, lengths: Any, noise_rms: Any, tables: Any, snr_db: float,
    grad: Any, grad_x: Any, grad_noise: Any, first: int, stop: int,
) -> None:  # fmt: skip
    _, frames, width = x.shape
    snr = np.full(width, snr_db, x.dtype)
    excess = np.empty_like(snr)
    of_sums = np.zeros_like(snr)
    speech = np.zeros(frames, x.dtype)
    of_level = np.zeros_like(speech)
    curves = np.empty((width, XI_COUNT), x.dtype)
    slopes = np.empty_like(curves)
    of_noise = new_vectors(x, strip_count(width))
    for row in range(first, stop):
        count = lengths[row]
        noise, inverse_noise = _noise_of(noise_rms, row)
        weight = _measure_snr(x[row, :count], inverse_noise, excess, snr) if math.isnan(snr_db) else 0.0
        _blend(tables, snr, curves, slopes)
        if math.isnan(snr_db):
            _gradient_of_the_snr(x[row, :count], grad[row], noise, inverse_noise, slopes, of_sums)
            of_weight = 0.0
            for column in range(width):
                is_clamped = excess[column] < LEAST_EXCESS or snr[column] > SNR_LOW + SNR_COUNT - 1
                of_sums[column] *= 0.0 if is_clamped else _DECIBELS_PER_NEPER / excess[column] / max(weight, 1.0)
                of_weight -= of_sums[column] * excess[column] if weight >= 1 else 0.0
            _gradient_of_the_speech(x[row, :count], inverse_noise, of_sums, of_weight, speech, of_level)
        of_noise[:] = 0
        for start in range(0, count, _FRAMES_AT_ONCE):
            for strip in range(len(of_noise)):
                column = column_of(strip, width)
                inverse = load(inverse_noise, (column,))
                so_far = load(of_noise, (strip, 0))
                for t in range(start, min(start + _FRAMES_AT_ONCE, count)):
                    magnitudes = read(x, row, t, column)
                    g = read(grad, row, t, column)
                    xi = _xi(magnitudes, inverse)
                    value, slope = _look_up(curves, column, xi)
                    of_ratio = load(of_sums, (column,)) * speech[t] + of_level[t]
                    of_xi = g * slope * _unit(magnitudes, load(noise, (column,))) + xi * of_ratio * 2.0
                    of_xi = where(xi < _LARGEST_XI, of_xi, 0.0)
                    write(grad_x, row, t, column, of_xi * inverse + where(xi > TOP_XI, g * value * (1 / TOP_XI), 0.0))
                    so_far += where(xi > TOP_XI, 0.0, g * value) - of_xi * xi * inverse
                store(of_noise, (strip, 0), so_far)
        for strip in range(len(of_noise)):
            store(grad_noise, (row, column_of(strip, width)), load(of_noise, (strip, 0)))
        clear_padding(grad_x, row, count)


def _arguments(x: Tensor, lengths: Tensor, settings: Estimation) -> list[Any]:
    return [x, lengths, settings.noise_rms, settings.tables, math.nan if settings.snr_db is None else settings.snr_db]


def _forward(x: Tensor, lengths: Tensor, settings: Estimation, y: Tensor) -> None:
    run(_estimate, [*_arguments(x, lengths, settings), y], len(x), _COST * x.numel())


def _backward(
    x: Tensor, lengths: Tensor, settings: Estimation, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> Estimation:
    """The formulas are in the plain definition's module."""
    grad_noise = x.new_empty(len(x), x.shape[2])
    run(_estimate_backward, [*_arguments(x, lengths, settings), grad, grad_x, grad_noise], len(x), _COST * x.numel())
    if not learn:
        return settings
    grad_noise = torch.where(settings.noise_rms < LEAST_NOISE, 0, grad_noise.sum_to_size(settings.noise_rms.shape))
    return settings._replace(noise_rms=grad_noise, tables=torch.zeros_like(settings.tables))


def _accepts(x: Tensor, settings: Estimation) -> bool:
    return x.shape[2] >= LANES


KERNEL: Kernel[Estimation] = Kernel(_forward, _backward, learns=True, accepts=_accepts)
