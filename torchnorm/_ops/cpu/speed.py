"""Reading rows at another speed. A unit is a row.

The lanes hold neighbouring *pieces* of the row. A piece is a whole number of the periods after which the weights
repeat, so all lanes need the same weights at the same time.
"""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..plain.speed import LOW_PASS, LowPass, Speed, new_lengths
from ..records import Kernel
from .arrays import copy, erase, item, zeros
from .compiler import allocating, inlined, loop
from .lanes import HALF, LANES, lanes_like, load, magnitude, store, transpose, where
from .launch import run
from .strips import new_vectors

_PIECE = 200  # outputs, at least
_TOGETHER = 6  # outputs; the sums of more would not fit the registers of AVX2
_COST = 16  # of an output, in elements of a plain pass
# What is kept of each tap's angle. The slow parts are the window's.
_PART_COUNT = 5
_ANGLE, _SIN, _COS, _SLOW_SIN, _SLOW_COS = range(_PART_COUNT)


@allocating
def _fill_weights(weights: Any, spacing: int, unit: int, reach: int, scale: float, low_pass: LowPass) -> None:
    """Row ``p`` is for an output that lies ``p / spacing`` of a sample after tap ``reach - 1``.

    Each angle is a difference of one for the row and one for the tap, so few sines and cosines are needed.
    """
    taps = weights.shape[1]
    of_taps = zeros(np.float64, (_PART_COUNT, taps))
    for tap in range(taps):
        angle = math.pi * (tap + 1 - reach) * spacing / unit
        of_taps[_ANGLE, tap] = angle
        of_taps[_SIN, tap] = math.sin(angle * low_pass.cutoff)
        of_taps[_COS, tap] = math.cos(angle * low_pass.cutoff)
        of_taps[_SLOW_SIN, tap] = math.sin(angle / low_pass.half_width)
        of_taps[_SLOW_COS, tap] = math.cos(angle / low_pass.half_width)
    for phase in range(spacing):
        own = math.pi * phase / unit
        sin = math.sin(own * low_pass.cutoff)
        cos = math.cos(own * low_pass.cutoff)
        slow_sin = math.sin(own / low_pass.half_width)
        slow_cos = math.cos(own / low_pass.half_width)
        for tap in range(0, taps, LANES):
            angle = own - load(of_taps, (_ANGLE, tap))
            sinc = (sin * load(of_taps, (_COS, tap)) - cos * load(of_taps, (_SIN, tap))) / angle
            cosine = slow_cos * load(of_taps, (_SLOW_COS, tap)) + slow_sin * load(of_taps, (_SLOW_SIN, tap))
            window = low_pass.window_0 + cosine * (low_pass.window_1 + cosine * low_pass.window_2)
            is_inside = magnitude(angle) < math.pi * (low_pass.half_width - 0.5 / unit)  # half a tick, for rounding
            store(weights, (phase, tap), where(is_inside, scale * sinc * window, 0.0))
    weights[0, reach - 1] = scale * low_pass.cutoff  # where the angle is 0


@inlined
def _read_line(x: Any, row: int, length: int, start: int, line: Any) -> None:
    """``line`` gets the row from ``start`` on, and zeros outside it."""
    if start < 0 or start + len(line) > length:
        erase(line, (0,), len(line))
    first = max(start, 0)
    copy(x, (row, first), line, (first - start,), max(min(start + len(line), length) - first, 0))


@inlined
def _first_weight(n: int, place: int, step: int, margin: int, weights: Any) -> int:
    """The offset in ``weights`` of what output ``n`` gives the input at ``place``."""
    own_place, phase = divmod(n * step, len(weights))
    return phase * weights.shape[1] + margin - (own_place - place)


@inlined
def _first_weights(n: int, place: int, step: int, margin: int, weights: Any) -> tuple[int, int, int]:
    return (
        _first_weight(n, place, step, margin, weights),
        _first_weight(n + 1, place, step, margin, weights),
        _first_weight(n + 2, place, step, margin, weights),
    )


@inlined
def _plus_products(sums: Any, value: Any, weights: Any, firsts: Any, tap: int) -> tuple[Any, Any, Any]:
    return (
        sums[0] + value * item(weights, (0, firsts[0] + tap)),
        sums[1] + value * item(weights, (0, firsts[1] + tap)),
        sums[2] + value * item(weights, (0, firsts[2] + tap)),
    )


@inlined
def _filter_pieces(inputs: Any, weights: Any, taps: int, margin: int, step: int, count: int, outputs: Any) -> None:
    """Loads are slower than products, so each input that is loaded serves two triples of neighbouring outputs."""
    zero = lanes_like(0.0, inputs)
    for n in range(0, count, _TOGETHER):
        place = n * step // len(weights)
        of_early = _first_weights(n, place, step, margin, weights)
        of_late = _first_weights(n + 3, place, step, margin, weights)
        early = late = (zero, zero, zero)
        for tap in range(taps + margin):
            value = load(inputs, (place + tap, 0))
            early = _plus_products(early, value, weights, of_early, tap)
            late = _plus_products(late, value, weights, of_late, tap)
        for k in range(3):
            store(outputs, (n + k, 0), early[k])
            store(outputs, (n + 3 + k, 0), late[k])


@inlined
def _whole_lanes(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@allocating
def _interpolate(
    x: Any, row: int, length: int, step: int, spacing: int, scale: float, low_pass: LowPass, y: Any, count: int
) -> None:
    """Results are ``step`` apart, and the samples of ``x`` ``spacing``."""
    unit = max(step, spacing)
    reach = -(-low_pass.half_width * unit // spacing)
    margin = -(-(_TOGETHER - 1) * step // spacing)  # the inputs from the first of such outputs to the last
    weights = zeros(x, (spacing, _whole_lanes(2 * (reach + margin))))
    _fill_weights(weights, spacing, unit, reach + margin, scale, low_pass)
    periods = -(-_PIECE // spacing)
    piece_in = periods * step
    piece_out = periods * spacing
    inputs = new_vectors(x, _whole_lanes(piece_in + 2 * reach + margin))
    outputs = new_vectors(x, piece_out + _TOGETHER)
    line = zeros(x, (LANES * piece_in + len(inputs),))
    results = zeros(x, (LANES * piece_out,))
    for tile in range(-(-count // len(results))):
        _read_line(x, row, length, tile * LANES * piece_in + 1 - reach, line)
        for square in range(2 * len(inputs) // HALF):
            t = square // 2 * HALF
            lane = square % 2 * HALF
            transpose(line, (lane * piece_in + t,), piece_in, inputs, (t, lane), LANES)
        wanted = min(count - tile * len(results), len(results))
        _filter_pieces(inputs, weights, 2 * reach, margin, step, min(piece_out, wanted), outputs)
        for square in range(2 * -(-piece_out // HALF)):
            n = min(square // 2 * HALF, piece_out - HALF)
            lane = square % 2 * HALF
            transpose(outputs, (n, lane), LANES, results, (lane * piece_out + n,), piece_out)
        copy(results, (0,), y, (row, tile * len(results)), wanted)


@loop
def _resample(
    x: Any, lengths: Any, steps: Any, spacings: Any, scales: Any, y: Any, counts: Any, low_pass: LowPass,
    first: int, stop: int,
) -> None:  # fmt: skip
    for row in range(first, stop):
        count = min(counts[row], y.shape[1])
        if steps[row] == spacings[row]:
            count = min(count, lengths[row])
            copy(x, (row, 0), y, (row, 0), count)
        else:
            _interpolate(x, row, lengths[row], steps[row], spacings[row], scales[row], low_pass, y, count)
        erase(y, (row, count), y.shape[1] - count)


def _in_lowest_terms(settings: Speed) -> tuple[Any, Any, Any]:
    """Each row's step and spacing, and the factor of its weights."""
    steps = settings.steps.numpy()
    common = np.gcd(steps, settings.spacing)
    return steps // common, settings.spacing // common, settings.spacing / np.maximum(steps, settings.spacing)


def _forward(x: Tensor, lengths: Tensor, settings: Speed, y: Tensor) -> None:
    arguments = [x, lengths, *_in_lowest_terms(settings), y, new_lengths(lengths, settings), LOW_PASS]
    run(_resample, arguments, len(x), _COST * y.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Speed, grad: Tensor, grad_x: Tensor) -> None:
    steps, spacings, scales = _in_lowest_terms(settings)
    arguments = [grad, new_lengths(lengths, settings), spacings, steps, scales, grad_x, lengths, LOW_PASS]
    run(_resample, arguments, len(x), _COST * x.numel())


KERNEL: Kernel[Speed] = Kernel(_forward, _backward)
