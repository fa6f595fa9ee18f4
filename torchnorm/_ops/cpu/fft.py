"""A complex FFT of any size with small factors, on ``LANES`` signals at once. It decimates in time, in place."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined
from .lanes import load, store
from .strips import room_for

REAL, IMAGINARY = range(2)
LARGEST_RADIX = 31
"""The work for a factor grows with its square, so beyond this PyTorch's FFT is used."""


@cache
def radices_of(size: int) -> Any:
    """The factors of ``size``, in the order of the FFT's stages: fours, then primes."""
    radices = []
    for factor in (4, *range(2, size + 1)):
        while size % factor == 0:
            radices.append(factor)
            size //= factor
    return np.array(radices, np.int64)


class Plan(NamedTuple):
    """The tables for transforms of one size."""

    roots: Any
    """The roots of unity, as ``(steps, 2)``."""
    order: Any
    """The place of each input: the digit-reversed order."""
    radices: Any


@lru_cache(maxsize=64)
def plan_for(size: int, dtype: Any, steps: int | None = None) -> Plan:
    """The roots go round the circle in ``steps``, a multiple of ``size``."""
    angles = np.linspace(0, -2 * np.pi, steps or size, endpoint=False)
    radices = radices_of(size)
    order = np.arange(size).reshape(radices[::-1]).T.flatten()
    return Plan(np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype), order, radices)


@inlined
def complex_room(x: Any, count: int) -> Any:
    return room_for(x, count, 2)


@inlined
def _get(z: Any, place: int) -> tuple[Any, Any]:
    return load(z, (place, REAL, 0)), load(z, (place, IMAGINARY, 0))


@inlined
def _put(z: Any, place: int, re: Any, im: Any) -> None:
    store(z, (place, REAL, 0), re)
    store(z, (place, IMAGINARY, 0), im)


@inlined
def _turned(z: Any, place: int, roots: Any, turn: int) -> tuple[Any, Any]:
    re, im = _get(z, place)
    cos = roots[turn, REAL]
    sin = roots[turn, IMAGINARY]
    return re * cos - im * sin, re * sin + im * cos


@inlined
def _butterfly_of_2(z: Any, first: int, span: int, roots: Any, turn: int) -> None:
    a_re, a_im = _get(z, first)
    b_re, b_im = _turned(z, first + span, roots, turn)
    _put(z, first, a_re + b_re, a_im + b_im)
    _put(z, first + span, a_re - b_re, a_im - b_im)


@inlined
def _butterfly_of_4(z: Any, first: int, span: int, roots: Any, turn: int) -> None:
    """Its own roots are 1, -i, -1 and i, which need no products."""
    a_re, a_im = _get(z, first)
    b_re, b_im = _turned(z, first + span, roots, turn)
    c_re, c_im = _turned(z, first + 2 * span, roots, 2 * turn)
    d_re, d_im = _turned(z, first + 3 * span, roots, 3 * turn)
    _put(z, first, (a_re + c_re) + (b_re + d_re), (a_im + c_im) + (b_im + d_im))
    _put(z, first + span, (a_re - c_re) + (b_im - d_im), (a_im - c_im) - (b_re - d_re))
    _put(z, first + 2 * span, (a_re + c_re) - (b_re + d_re), (a_im + c_im) - (b_im + d_im))
    _put(z, first + 3 * span, (a_re - c_re) - (b_im - d_im), (a_im - c_im) + (b_re - d_re))


@inlined
def _odd_butterfly(z: Any, first: int, span: int, roots: Any, turn: int, radix: int, step: int, work: Any) -> None:
    """Inputs q and -q meet conjugate roots, so their sum takes the cosines and their difference the sines.

    ``roots[step]`` is the butterfly's own root of unity.
    """
    start_re, start_im = _get(z, first)
    total_re = start_re
    total_im = start_im
    for q in range(1, radix // 2 + 1):
        a_re, a_im = _turned(z, first + q * span, roots, q * turn)
        b_re, b_im = _turned(z, first + (radix - q) * span, roots, (radix - q) * turn)
        _put(work, q, a_re + b_re, a_im + b_im)
        _put(work, radix - q, a_re - b_re, a_im - b_im)
        total_re += a_re + b_re
        total_im += a_im + b_im
    _put(z, first, total_re, total_im)
    for k in range(1, radix // 2 + 1):
        even_re = start_re
        even_im = start_im
        odd_re = odd_im = start_re * 0.0
        angle = 0
        for q in range(1, radix // 2 + 1):
            angle = angle + k - radix if angle + k >= radix else angle + k
            cos = roots[angle * step, REAL]
            sin = roots[angle * step, IMAGINARY]
            sum_re, sum_im = _get(work, q)
            difference_re, difference_im = _get(work, radix - q)
            even_re += sum_re * cos
            even_im += sum_im * cos
            odd_re -= difference_im * sin
            odd_im += difference_re * sin
        _put(z, first + k * span, even_re + odd_re, even_im + odd_im)
        _put(z, first + (radix - k) * span, even_re - odd_re, even_im - odd_im)


@inlined
def fft(z: Any, roots: Any, radices: Any, work: Any) -> None:
    """From digit-reversed to natural order. ``roots`` goes round the circle in a multiple of ``len(z)`` steps."""
    span = 1
    for radix in radices:
        size = span * radix  # of the transforms that this stage makes, each from radix of size span
        own_step = len(roots) // radix
        turn_step = len(roots) // size
        for start in range(0, len(z), size):
            for j in range(span):
                first = start + j
                if radix == 4:
                    _butterfly_of_4(z, first, span, roots, j * turn_step)
                elif radix == 2:
                    _butterfly_of_2(z, first, span, roots, j * turn_step)
                elif radix == 5:  # as a constant, so that the compiler unrolls it for Whisper's 400 points
                    _odd_butterfly(z, first, span, roots, j * turn_step, 5, own_step, work)
                else:
                    _odd_butterfly(z, first, span, roots, j * turn_step, radix, own_step, work)
        span = size
