"""Reverberation by overlap-save, in blocks that stay in the cache. A unit is a row.

Sample ``LANES m + l`` of a block lies in lane ``l`` at place ``m``, and the FFT runs along the places. What is left at
each frequency ``f`` is a short convolution across the lanes. A lane below 0 stands for one of the place before::

    Y[f, l] = sum_k H[f, k] X[f, l - k],  where X[f, l - LANES] = X[f, l] exp(-2 pi i f / places)

The response is real, so two blocks go through at once, as the real and the imaginary part.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import TINY
from ..plain.convolution import NEGLIGIBLE_GAIN, Room
from ..records import Kernel
from .compiler import inlined, loop
from .fft import IMAGINARY, REAL, Plan, complex_room, fft, plan_for
from .lanes import LANES, lanes_like, larger, load, store
from .launch import run
from .strips import room
from .vectors import dot

_COST = 30  # of a sample, in elements of a plain pass
_LONGEST_HOP = 3  # in lengths of the response; beyond that, a longer FFT saves little
_SLOTS = 4  # frequencies are extended ahead of their use: a load across two fresh stores would stall
_SHORTEST_HOP = 4096  # samples


@inlined
def _delay(taps: Any, onset: float, reach: int) -> int:
    strengths = np.abs(taps)
    peaks = lanes_like(0.0, taps)
    whole = len(taps) - len(taps) % LANES
    for k in range(0, whole, LANES):
        peaks = larger(peaks, load(strengths, (k,)))
    of_lanes = np.empty(LANES, taps.dtype)
    store(of_lanes, (0,), peaks)
    peak = np.concatenate((of_lanes, strengths[whole:])).max()
    first = 0
    while strengths[first] < onset * peak:
        first += 1
    return first + strengths[first : first + reach + 1].argmax()


@inlined
def _fill(z: Any, part: int, samples: Any, start: int, order: Any) -> None:
    """Put the samples from ``start`` on into a part of ``z``, ready for the FFT. Outside them there are zeros."""
    for place in range(len(z)):
        t = start + place * LANES
        if 0 <= t <= len(samples) - LANES:
            store(z, (order[place], part, 0), load(samples, (t,)))
            continue
        store(z, (order[place], part, 0), 0.0)
        for lane in range(max(-t, 0), min(len(samples) - t, LANES)):
            z[order[place], part, lane] = samples[t + lane]


@inlined
def _extend(z: Any, f: int, roots: Any, extended: Any) -> None:
    """``X[f, l]`` for ``l`` from ``-LANES`` on."""
    re = load(z, (f, REAL, 0))
    im = load(z, (f, IMAGINARY, 0))
    cos = roots[f, REAL]
    sin = roots[f, IMAGINARY]
    store(extended, (f % _SLOTS, REAL, 0), re * cos - im * sin)
    store(extended, (f % _SLOTS, IMAGINARY, 0), re * sin + im * cos)
    store(extended, (f % _SLOTS, REAL, LANES), re)
    store(extended, (f % _SLOTS, IMAGINARY, LANES), im)


@inlined
def _multiply(z: Any, response: Any, plan: Plan, extended: Any, product: Any) -> None:
    """Leave the conjugate of ``Y`` in ``product``, whose FFT then inverts it."""
    for f in range(min(_SLOTS - 1, len(z))):
        _extend(z, f, plan.roots, extended)
    for f in range(len(z)):
        if f + _SLOTS - 1 < len(z):
            _extend(z, f + _SLOTS - 1, plan.roots, extended)
        re_re = im_im = re_im = im_re = lanes_like(0.0, z)
        for k in range(LANES):
            re = load(extended, (f % _SLOTS, REAL, LANES - k))
            im = load(extended, (f % _SLOTS, IMAGINARY, LANES - k))
            re_re += re * response[f, REAL, k]
            im_im += im * response[f, IMAGINARY, k]
            re_im += re * response[f, IMAGINARY, k]
            im_re += im * response[f, REAL, k]
        store(product, (plan.order[f], REAL, 0), re_re - im_im)
        store(product, (plan.order[f], IMAGINARY, 0), 0.0 - (re_im + im_re))


@inlined
def _take(product: Any, part: int, first_place: int, wet: Any) -> None:
    scale = (1 if part == REAL else -1) / len(product)
    whole = len(wet) // LANES
    for place in range(whole):
        store(wet, (place * LANES,), load(product, (first_place + place, part, 0)) * scale)
    for lane in range(len(wet) - whole * LANES):
        wet[whole * LANES + lane] = product[first_place + whole, part, lane] * scale


@inlined
def _keep_level(dry: Any, taps: Any, wet: Any) -> None:
    dry_energy = dot(dry, dry)
    wet_energy = dot(wet, wet)
    is_lost = dry_energy <= TINY or wet_energy <= NEGLIGIBLE_GAIN * dry_energy * dot(taps, taps)
    gain = wet.dtype.type(0.0 if is_lost else math.sqrt(dry_energy / max(wet_energy, TINY)))
    for t in range(len(wet)):
        wet[t] *= gain


@loop
def _reverberate(
    x: Any, lengths: Any, pool: Any, firsts: Any, sizes: Any, longest: int, onset: float, reach: int, applied: Any,
    plan: Plan, y: Any, first: int, stop: int,
) -> None:  # fmt: skip
    if first == stop:
        return
    places = len(plan.order)
    z = complex_room(x, places)
    response = complex_room(x, places)
    product = complex_room(x, places)
    work = complex_room(x, plan.radices.max())
    extended = room(x, 4 * _SLOTS).reshape(_SLOTS, 2, 2 * LANES)
    overlap = -(-longest // LANES) * LANES
    hop = places * LANES - overlap
    for row in range(first, stop):
        dry = x[row, : lengths[row]]
        wet = y[row, : len(dry)]
        y[row, len(dry) :] = 0
        if not applied[row]:
            for t in range(len(dry)):
                wet[t] = dry[t]
            continue
        taps = pool[firsts[row] : firsts[row] + sizes[row]]
        delay = _delay(taps, onset, reach)
        _fill(response, REAL, taps, 0, plan.order)
        _fill(response, IMAGINARY, taps[:0], 0, plan.order)
        fft(response, plan.roots, plan.radices, work)
        for start in range(0, len(dry), 2 * hop):
            for part in (REAL, IMAGINARY):
                _fill(z, part, dry, start + part * hop + delay - overlap, plan.order)
            fft(z, plan.roots, plan.radices, work)
            _multiply(z, response, plan, extended, product)
            fft(product, plan.roots, plan.radices, work)
            for part in (REAL, IMAGINARY):
                _take(product, part, overlap // LANES, wet[start + part * hop : start + (part + 1) * hop])
        _keep_level(dry, taps, wet)


def _places_for(samples: int, taps: int) -> int:
    """The size of the FFT: a power of two, or three times one, that covers the row in the fewest pairs of blocks."""
    pairs = math.ceil(samples / (2 * max(_LONGEST_HOP * taps, _SHORTEST_HOP)))
    needed = math.ceil(samples / (2 * pairs * LANES)) + math.ceil(taps / LANES)
    power_of_two = 1 << (needed - 1).bit_length()
    return power_of_two * 3 // 4 if needed <= power_of_two * 3 // 4 else power_of_two


def _forward(x: Tensor, lengths: Tensor, settings: Room, y: Tensor) -> None:
    plan = plan_for(_places_for(x.shape[1], settings.longest), x.detach().numpy().dtype)
    run(_reverberate, [x, lengths, *settings, plan, y], len(x), _COST * x.numel())


KERNEL: Kernel[Room] = Kernel(_forward, backward=None)
