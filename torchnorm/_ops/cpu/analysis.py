"""From samples to spectra or filter-bank outputs, and energies. The lanes are neighbouring frames.

The FFT is written out so that a frame stays in the cache from framing to the filter bank; through PyTorch's FFT the
same steps take several times as long. N real samples are transformed as N / 2 complex ones.

A unit is ``LANES`` frames. Backward it is a row, because overlapping frames add to the same samples.
"""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._core.batch import FULL_SCALE
from ..._core.precision import TINY
from ..plain.analysis import Analysis
from ..records import Kernel
from .compiler import inlined, loop
from .fft import IMAGINARY, LARGEST_RADIX, REAL, Plan, complex_room, fft, plan_for, radices_of
from .lanes import LANES, lanes_like, load, sqrt, store, transpose, where
from .launch import run
from .strips import room

_COST_OF_A_SAMPLE = 10  # in elements of a plain pass over memory
_FIRST_BIN, _PAST_LAST_BIN = range(2)


class _Layout(NamedTuple):
    """The settings that are not tensors."""

    size: int
    shift: int
    fft_size: int
    preemphasis: float
    zero_mean: bool
    raw_energy: bool
    power: bool


class _Tables(NamedTuple):
    roots: Any
    """The roots of unity."""
    order: Any
    """The digit-reversed order."""
    bands: Any
    """Each channel's range of bins."""
    radices: Any
    work: Any
    """Room for one butterfly."""


@inlined
def _gather_frames(samples: Any, t: int, count: int, shift: int, frames: Any) -> None:
    """Put each frame from ``t`` on into its lane. The last square overlaps the one before it."""
    size = len(frames)
    if t + LANES <= count and size >= LANES:
        for start in range(0, size, LANES):
            n = min(start, size - LANES)
            transpose(samples, (t * shift + n,), shift, frames, (n, 0), LANES)
        return
    for lane in range(min(LANES, count - t)):
        for n in range(size):
            frames[n, lane] = samples[(t + lane) * shift + n]


@inlined
def _scatter_frames(result: Any, t: int, count: int, y: Any) -> None:
    """Give each lane to its frame of the row ``y``."""
    width = len(result)
    if t + LANES <= count and width >= LANES:
        for start in range(0, width, LANES):
            column = min(start, width - LANES)
            transpose(result, (column, 0), LANES, y, (t, column), width)
        return
    for lane in range(min(LANES, count - t)):
        for column in range(width):
            y[t + lane, column] = result[column, lane]


@inlined
def _tables(x: Any, bank: Any, plan: Plan) -> _Tables:
    half = len(plan.order)
    bands = np.zeros((bank.shape[2], 2), np.int64)
    for matrix in bank:
        for k in range(half + 1):
            for channel in range(len(bands)):
                if matrix[k, channel] != 0:
                    is_first = bands[channel, _PAST_LAST_BIN] == 0
                    bands[channel, _FIRST_BIN] = k if is_first else min(bands[channel, _FIRST_BIN], k)
                    bands[channel, _PAST_LAST_BIN] = max(bands[channel, _PAST_LAST_BIN], k + 1)
    return _Tables(plan.roots, plan.order, bands, plan.radices, complex_room(x, plan.radices.max()))


@inlined
def _transform(
    samples: Any, t: int, count: int, window: Any, layout: _Layout, tables: _Tables, frames: Any, z: Any
) -> Any:
    """Leave the frames from ``t`` on in ``frames`` and their packed transform in ``z``; return their energies."""
    size = layout.size
    _gather_frames(samples, t, count, layout.shift, frames)
    mean = energy = lanes_like(0.0, z)
    for n in range(size if layout.zero_mean else 0):
        mean += load(frames, (n, 0))
    mean = mean / size
    previous = load(frames, (0, 0)) - mean
    for n in range(size):
        current = load(frames, (n, 0)) - mean
        windowed = (current - previous * layout.preemphasis) * window[n]
        measured = current * FULL_SCALE if layout.raw_energy else windowed
        previous = current
        energy += measured * measured
        if layout.zero_mean:
            store(frames, (n, 0), current)
        store(z, (tables.order[n >> 1], n & 1, 0), windowed)
    for n in range(size, 2 * len(z)):
        store(z, (tables.order[n >> 1], n & 1, 0), 0.0)
    fft(z, tables.roots, tables.radices, tables.work)
    return energy


@inlined
def _pair(k: int, size: int) -> tuple[int, int]:
    """The two places of the packed transform that bin ``k`` is made from."""
    return (0, 0) if k in (0, size) else (k, size - k)


@inlined
def _bin(z: Any, roots: Any, k: int) -> tuple[Any, Any]:
    a, b = _pair(k, len(z))
    even_re = load(z, (a, REAL, 0)) + load(z, (b, REAL, 0))
    even_im = load(z, (a, IMAGINARY, 0)) - load(z, (b, IMAGINARY, 0))
    odd_re = load(z, (a, IMAGINARY, 0)) + load(z, (b, IMAGINARY, 0))
    odd_im = load(z, (b, REAL, 0)) - load(z, (a, REAL, 0))
    cos = roots[k, REAL]
    sin = roots[k, IMAGINARY]
    return (even_re + odd_re * cos - odd_im * sin) * 0.5, (even_im + odd_re * sin + odd_im * cos) * 0.5


@loop
def _analyse(
    x: Any, counts: Any, window: Any, bank: Any, plan: Plan, layout: _Layout, y: Any, first: int, stop: int
) -> None:
    """``y`` gets the bins, or the channels if ``bank`` has any, and in its last column the energy."""
    if first == stop:
        return
    size = layout.size
    tables = _tables(x, bank, plan)
    roots = tables.roots
    bands = tables.bands
    frames = room(x, size)
    z = complex_room(x, layout.fft_size // 2)
    bins = room(x, len(z) + 2)
    channels = room(x, len(bands) + 1)
    result = channels if len(bands) else bins
    for unit in range(first, stop):
        row, tile = divmod(unit, (y.shape[1] + LANES - 1) // LANES)
        t = tile * LANES
        count = counts[row]
        y[row, max(t, count) : t + LANES] = 0
        if t >= count:
            continue
        store(result, (len(result) - 1, 0), _transform(x[row], t, count, window, layout, tables, frames, z))
        for k in range(len(z) + 1):
            re, im = _bin(z, roots, k)
            store(bins, (k, 0), re * re + im * im if layout.power else sqrt(re * re + im * im))
        matrix = min(row, len(bank) - 1)
        for channel in range(len(bands)):
            total = lanes_like(0.0, x)
            for k in range(bands[channel, _FIRST_BIN], bands[channel, _PAST_LAST_BIN]):
                total += load(bins, (k, 0)) * bank[matrix, k, channel]
            store(channels, (channel, 0), total)
        _scatter_frames(result, t, count, y[row])


@inlined
def _back_through_bins(z: Any, tables: _Tables, power: bool, of_bins: Any, back: Any) -> None:
    """Leave in ``back`` the conjugate of the packed windowed frames' gradient."""
    roots = tables.roots
    order = tables.order
    back[:] = 0
    for k in range(len(z) + 1):
        re, im = _bin(z, roots, k)
        squared = re * re + im * im
        half = load(of_bins, (k, 0))
        if not power:
            half = where(squared < TINY, 0.0, half * 0.5 / sqrt(squared))
        re = re * half
        im = im * half
        cos = roots[k, REAL]
        sin = roots[k, IMAGINARY]
        odd_re = re * cos + im * sin
        odd_im = im * cos - re * sin
        a, b = _pair(k, len(z))
        a = order[a]
        b = order[b]
        store(back, (a, REAL, 0), load(back, (a, REAL, 0)) + re - odd_im)
        store(back, (a, IMAGINARY, 0), load(back, (a, IMAGINARY, 0)) - im - odd_re)
        store(back, (b, REAL, 0), load(back, (b, REAL, 0)) + re + odd_im)
        store(back, (b, IMAGINARY, 0), load(back, (b, IMAGINARY, 0)) + im - odd_re)
    fft(back, roots, tables.radices, tables.work)


@loop
def _analyse_backward(
    x: Any, counts: Any, window: Any, bank: Any, plan: Plan, layout: _Layout,
    grad: Any, grad_x: Any, first: int, stop: int,
) -> None:  # fmt: skip
    size = layout.size
    tables = _tables(x, bank, plan)
    bands = tables.bands
    frames = room(x, size)
    z = complex_room(x, layout.fft_size // 2)
    back = complex_room(x, len(z))
    incoming = room(x, grad.shape[2])
    of_bins = room(x, len(z) + 2) if len(bands) else incoming
    for row in range(first, stop):
        grad_x[row] = 0
        count = counts[row]
        matrix = min(row, len(bank) - 1)
        for t in range(0, count, LANES):
            _transform(x[row], t, count, window, layout, tables, frames, z)
            of_bins[:] = 0
            _gather_frames(grad[row].ravel(), t, count, len(incoming), incoming)  # frames that do not overlap
            for channel in range(len(bands)):
                for k in range(bands[channel, _FIRST_BIN], bands[channel, _PAST_LAST_BIN]):
                    store(
                        of_bins, (k, 0), load(of_bins, (k, 0)) + load(incoming, (channel, 0)) * bank[matrix, k, channel]
                    )
            _back_through_bins(z, tables, layout.power, of_bins, back)
            of_energy = load(incoming, (len(incoming) - 1, 0)) * 2.0
            later = total = lanes_like(0.0, x)
            for n in range(size - 1, -1, -1):
                current = load(frames, (n, 0))
                g = load(back, (n >> 1, n & 1, 0)) * (1 - 2 * (n & 1))
                if not layout.raw_energy:
                    g += of_energy * (current - load(frames, (max(n - 1, 0), 0)) * layout.preemphasis) * window[n]
                g *= window[n]
                through_emphasis = later + g if n == 0 else later  # the first sample also stands in for its own past
                later = g
                g -= through_emphasis * layout.preemphasis
                if layout.raw_energy:
                    g += of_energy * current * FULL_SCALE**2
                total += g
                store(frames, (n, 0), g)
            for n in range(size if layout.zero_mean else 0):
                store(frames, (n, 0), load(frames, (n, 0)) - total / size)
            for lane in range(min(LANES, count - t)):
                target = grad_x[row, (t + lane) * layout.shift :]
                for n in range(size):
                    target[n] += frames[n, lane]


def _arguments(x: Tensor, lengths: Tensor, settings: Analysis) -> list[Any]:
    no_channels = x.new_empty(1, settings.fft_size // 2 + 1, 0)
    layout = _Layout(**{name: getattr(settings, name) for name in _Layout._fields})
    bank = no_channels if settings.bank is None else settings.bank
    plan = plan_for(settings.fft_size // 2, x.detach().numpy().dtype, steps=settings.fft_size)
    return [x, lengths, settings.window, bank, plan, layout]


def _forward(x: Tensor, lengths: Tensor, settings: Analysis, y: Tensor) -> None:
    rows, frames, _ = y.shape
    tiles = (frames + LANES - 1) // LANES
    run(_analyse, [*_arguments(x, lengths, settings), y], rows * tiles, _COST_OF_A_SAMPLE * x.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Analysis, grad: Tensor, grad_x: Tensor, learn: bool) -> Analysis:
    run(_analyse_backward, [*_arguments(x, lengths, settings), grad, grad_x], len(x), _COST_OF_A_SAMPLE * x.numel())
    return settings


def _accepts(x: Tensor, settings: Analysis) -> bool:
    return settings.fft_size % 2 == 0 and radices_of(settings.fft_size // 2).max() <= LARGEST_RADIX


KERNEL: Kernel[Analysis] = Kernel(_forward, _backward, accepts=_accepts)
