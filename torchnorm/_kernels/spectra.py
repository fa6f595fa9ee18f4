"""From samples to spectra or filter-bank outputs, and energies. The lanes are neighbouring frames.

The FFT is written out so that a frame stays in the cache from framing to the filter bank; through PyTorch's FFT the
same steps take several times as long. N real samples are transformed as N / 2 complex ones.
"""

import math
from typing import Any

import numpy as np

from .._core.batch import FULL_SCALE
from . import LANES
from .lanes import inlined, kernel, lanes_like, load, sqrt, store, where


def workload(x: Any, y: Any, backward: bool) -> tuple[int, int]:
    """A unit is ``LANES`` frames; backward it is a row, because overlapping frames add to the same samples."""
    return len(x) * (1 if backward else -(-y.shape[1] // LANES)), 10 * x.size


@inlined
def _tables(x: Any, bank: Any, fft_size: int) -> tuple[Any, Any, Any]:
    """The roots of unity, the bit-reversed order, and each channel's range of bins."""
    half = fft_size // 2
    roots, order = np.empty((half + 1, 2), x.dtype), np.zeros(half, np.int64)
    for k in range(half + 1):
        roots[k, 0], roots[k, 1] = math.cos(math.pi * k / half), -math.sin(math.pi * k / half)
    for k in range(1, half):
        order[k] = order[k >> 1] // 2 + (k & 1) * (half // 2)
    bands = np.zeros((bank.shape[2], 2), np.int64)
    for matrix in bank:
        for k in range(half + 1):
            for channel in range(len(bands)):
                if matrix[k, channel] != 0:
                    bands[channel, 0] = min(bands[channel, 0], k) if bands[channel, 1] else k
                    bands[channel, 1] = max(bands[channel, 1], k + 1)
    return roots, order, bands


@inlined
def _fft(z: Any, roots: Any) -> None:
    """In place, from bit-reversed to natural order."""
    span = 1
    while span < len(z):
        for j in range(span):
            cos, sin = roots[j * (len(z) // span), 0], roots[j * (len(z) // span), 1]
            for a in range(j, len(z), 2 * span):
                re, im = load(z, (a + span, 0, 0)), load(z, (a + span, 1, 0))
                re, im = re * cos - im * sin, re * sin + im * cos
                old_re, old_im = load(z, (a, 0, 0)), load(z, (a, 1, 0))
                store(z, (a, 0, 0), old_re + re)
                store(z, (a, 1, 0), old_im + im)
                store(z, (a + span, 0, 0), old_re - re)
                store(z, (a + span, 1, 0), old_im - im)
        span *= 2


@inlined
def _transform(samples: Any, t: int, count: int, window: Any, layout: Any, tables: Any, frames: Any, z: Any) -> Any:
    """Leave the frames from ``t`` on in ``frames`` and their packed transform in ``z``; return their energies."""
    size, shift, _, preemphasis, zero_mean, raw, _ = layout
    for lane in range(min(LANES, count - t)):
        frame = samples[(t + lane) * shift :]
        for n in range(size):
            frames[n, lane] = frame[n]
    mean = energy = lanes_like(0.0, z)
    for n in range(size if zero_mean else 0):
        mean += load(frames, (n, 0))
    mean = mean / size
    previous = load(frames, (0, 0)) - mean
    for n in range(size):
        current = load(frames, (n, 0)) - mean
        windowed = (current - previous * preemphasis) * window[n]
        measured, previous = current * FULL_SCALE if raw else windowed, current
        energy += measured * measured
        store(frames, (n, 0), current)
        store(z, (tables[1][n >> 1], n & 1, 0), windowed)
    for n in range(size, 2 * len(z)):
        store(z, (tables[1][n >> 1], n & 1, 0), 0.0)
    _fft(z, tables[0])
    return energy


@inlined
def _bin(z: Any, roots: Any, k: int) -> tuple[Any, Any]:
    a, b = k & (len(z) - 1), -k & (len(z) - 1)
    even_re, even_im = load(z, (a, 0, 0)) + load(z, (b, 0, 0)), load(z, (a, 1, 0)) - load(z, (b, 1, 0))
    odd_re, odd_im = load(z, (a, 1, 0)) + load(z, (b, 1, 0)), load(z, (b, 0, 0)) - load(z, (a, 0, 0))
    cos, sin = roots[k, 0], roots[k, 1]
    return (even_re + odd_re * cos - odd_im * sin) * 0.5, (even_im + odd_re * sin + odd_im * cos) * 0.5


@kernel
def analyse(x: Any, counts: Any, window: Any, bank: Any, layout: Any, y: Any, first: int, stop: int) -> None:
    """``y`` gets the bins, or the channels if ``bank`` has any, and in its last column the energy."""
    if first == stop:
        return
    size, _, fft_size, _, _, _, power = layout
    roots, _, bands = tables = _tables(x, bank, fft_size)
    frames, z = np.zeros((size, LANES), x.dtype), np.empty((fft_size // 2, 2, LANES), x.dtype)
    bins, channels = np.empty((len(z) + 2, LANES), x.dtype), np.empty((len(bands) + 1, LANES), x.dtype)
    result = channels if len(bands) else bins
    for unit in range(first, stop):
        row, tile = divmod(unit, (y.shape[1] + LANES - 1) // LANES)
        t, count = tile * LANES, counts[row]
        y[row, max(t, count) : t + LANES] = 0
        if t >= count:
            continue
        store(result, (len(result) - 1, 0), _transform(x[row], t, count, window, layout, tables, frames, z))
        for k in range(len(z) + 1):
            re, im = _bin(z, roots, k)
            store(bins, (k, 0), re * re + im * im if power else sqrt(re * re + im * im))
        matrix = min(row, len(bank) - 1)
        for channel in range(len(bands)):
            total = lanes_like(0.0, x)
            for k in range(bands[channel, 0], bands[channel, 1]):
                total += load(bins, (k, 0)) * bank[matrix, k, channel]
            store(channels, (channel, 0), total)
        for lane in range(min(LANES, count - t)):
            for column in range(len(result)):
                y[row, t + lane, column] = result[column, lane]


@inlined
def _back_through_bins(z: Any, tables: Any, power: bool, of_bins: Any, back: Any) -> None:
    """Leave in ``back`` the conjugate of the packed windowed frames' gradient."""
    roots, order, _ = tables
    back[:] = 0
    for k in range(len(z) + 1):
        re, im = _bin(z, roots, k)
        squared, half = re * re + im * im, load(of_bins, (k, 0))
        if not power:
            half = where(squared < 1e-30, 0.0, half * 0.5 / sqrt(squared))
        re, im, cos, sin = re * half, im * half, roots[k, 0], roots[k, 1]
        odd_re, odd_im = re * cos + im * sin, im * cos - re * sin
        a, b = order[k & (len(z) - 1)], order[-k & (len(z) - 1)]
        store(back, (a, 0, 0), load(back, (a, 0, 0)) + re - odd_im)
        store(back, (a, 1, 0), load(back, (a, 1, 0)) - im - odd_re)
        store(back, (b, 0, 0), load(back, (b, 0, 0)) + re + odd_im)
        store(back, (b, 1, 0), load(back, (b, 1, 0)) + im - odd_re)
    _fft(back, roots)


@kernel
def analyse_backward(
    x: Any, counts: Any, window: Any, bank: Any, layout: Any,
    grad: Any, learn: bool, grad_x: Any, unused: Any, first: int, stop: int,
) -> None:  # fmt: skip
    size, shift, fft_size, preemphasis, zero_mean, raw, power = layout
    _, _, bands = tables = _tables(x, bank, fft_size)
    frames, z = np.zeros((size, LANES), x.dtype), np.empty((fft_size // 2, 2, LANES), x.dtype)
    back, incoming = np.empty_like(z), np.zeros((grad.shape[2], LANES), x.dtype)
    of_bins = np.empty((len(z) + 2, LANES), x.dtype) if len(bands) else incoming
    for row in range(first, stop):
        grad_x[row] = 0
        count, matrix = counts[row], min(row, len(bank) - 1)
        for t in range(0, count, LANES):
            _transform(x[row], t, count, window, layout, tables, frames, z)
            of_bins[:] = 0
            for lane in range(min(LANES, count - t)):
                for column in range(len(incoming)):
                    incoming[column, lane] = grad[row, t + lane, column]
            for channel in range(len(bands)):
                for k in range(bands[channel, 0], bands[channel, 1]):
                    store(
                        of_bins, (k, 0), load(of_bins, (k, 0)) + load(incoming, (channel, 0)) * bank[matrix, k, channel]
                    )
            _back_through_bins(z, tables, power, of_bins, back)
            of_energy = load(incoming, (len(incoming) - 1, 0)) * 2.0
            later = total = lanes_like(0.0, x)
            for n in range(size - 1, -1, -1):
                current, g = load(frames, (n, 0)), load(back, (n >> 1, n & 1, 0)) * (1 - 2 * (n & 1))
                if not raw:
                    g += of_energy * (current - load(frames, (max(n - 1, 0), 0)) * preemphasis) * window[n]
                g *= window[n]
                g, later = g - (later + g if n == 0 else later) * preemphasis, g
                if raw:
                    g += of_energy * current * FULL_SCALE**2
                total += g
                store(frames, (n, 0), g)
            for n in range(size if zero_mean else 0):
                store(frames, (n, 0), load(frames, (n, 0)) - total / size)
            for lane in range(min(LANES, count - t)):
                target = grad_x[row, (t + lane) * shift :]
                for n in range(size):
                    target[n] += frames[n, lane]
