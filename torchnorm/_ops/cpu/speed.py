"""Reading rows at another speed. A unit is a row.

The lanes hold neighbouring *pieces* of the row. A piece is a whole number of the periods after which the weights
repeat, so all lanes need the same weights at the same time.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..plain.speed import LowPass, Speed, new_lengths
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, store, transpose
from .launch import run
from .strips import room

_PIECE = 200  # outputs, at least
_COST = 8  # of an output, in elements of a plain pass


@inlined
def _fill_weights(weights: Any, spacing: int, unit: int, reach: int, scale: float, low_pass: LowPass) -> None:
    """Row ``p`` is for an output that lies ``p / spacing`` of a sample after tap ``reach - 1``.

    Each angle is a difference of one for the row and one for the tap, so few sines and cosines are needed.
    """
    of_taps = (np.arange(2 * reach) + 1 - reach) * (math.pi * spacing / unit)
    tap_sin = np.sin(of_taps * low_pass.cutoff)
    tap_cos = np.cos(of_taps * low_pass.cutoff)
    slow_tap_sin = np.sin(of_taps / low_pass.half_width)
    slow_tap_cos = np.cos(of_taps / low_pass.half_width)
    for phase in range(spacing):
        own = math.pi * phase / unit
        own_sin = math.sin(own * low_pass.cutoff)
        own_cos = math.cos(own * low_pass.cutoff)
        slow_sin = math.sin(own / low_pass.half_width)
        slow_cos = math.cos(own / low_pass.half_width)
        for tap in range(2 * reach):
            angle = own - of_taps[tap]
            sinc = (own_sin * tap_cos[tap] - own_cos * tap_sin[tap]) / angle
            cosine = slow_cos * slow_tap_cos[tap] + slow_sin * slow_tap_sin[tap]
            window = low_pass.window_0 + cosine * (low_pass.window_1 + cosine * low_pass.window_2)
            is_inside = abs(phase - (tap + 1 - reach) * spacing) < unit * low_pass.half_width
            weights[phase, tap] = scale * sinc * window if is_inside else 0.0
    weights[0, reach - 1] = scale * low_pass.cutoff  # where the angle is 0


@inlined
def _copy_with_zeros(source: Any, start: int, line: Any) -> None:
    """``line`` gets the source from ``start`` on, and zeros outside it."""
    inside = source[max(start, 0) : max(start + len(line), 0)]
    line[:] = 0
    target = line[max(-start, 0) :]
    for t in range(len(inside)):
        target[t] = inside[t]


@inlined
def _filter_pieces(inputs: Any, weights: Any, step: int, count: int, outputs: Any) -> None:
    whole_step, phase_step = divmod(step, len(weights))
    place = phase = 0
    for n in range(count):
        even = odd = lanes_like(0.0, inputs)  # two sums, so that each waits less for the one before
        for tap in range(0, weights.shape[1], 2):
            even += load(inputs, (place + tap, 0)) * weights[phase, tap]
            odd += load(inputs, (place + tap + 1, 0)) * weights[phase, tap + 1]
        store(outputs, (n, 0), even + odd)
        phase += phase_step
        carry = phase >= len(weights)
        phase -= carry * len(weights)
        place += whole_step + carry


@inlined
def _interpolate(source: Any, step: int, spacing: int, scale: float, low_pass: LowPass, result: Any) -> None:
    """Results are ``step`` apart, and the samples of the source ``spacing``."""
    unit = max(step, spacing)
    reach = -(-low_pass.half_width * unit // spacing)
    weights = np.empty((spacing, 2 * reach), source.dtype)
    _fill_weights(weights, spacing, unit, reach, scale, low_pass)
    periods = -(-_PIECE // spacing)
    piece_in = periods * step
    piece_out = periods * spacing
    inputs = room(source, -(-(piece_in + 2 * reach) // LANES) * LANES)
    outputs = room(source, piece_out)
    line = np.empty(LANES * piece_in + len(inputs), source.dtype)
    for tile in range(-(-len(result) // (LANES * piece_out))):
        _copy_with_zeros(source, tile * LANES * piece_in + 1 - reach, line)
        for t in range(0, len(inputs), LANES):
            transpose(line, (t,), piece_in, inputs, (t, 0), LANES)
        target = result[tile * LANES * piece_out :]
        _filter_pieces(inputs, weights, step, min(piece_out, len(target)), outputs)
        if len(target) < LANES * piece_out:
            for n in range(len(target)):
                target[n] = outputs[n % piece_out, n // piece_out]
            continue
        for start in range(0, piece_out, LANES):
            n = min(start, piece_out - LANES)
            transpose(outputs, (n, 0), LANES, target, (n,), piece_out)


@loop
def _resample(
    x: Any, lengths: Any, steps: Any, spacings: Any, y: Any, counts: Any, input_spacing: int, low_pass: LowPass,
    first: int, stop: int,
) -> None:  # fmt: skip
    for row in range(first, stop):
        count = min(counts[row], y.shape[1])
        source = x[row, : lengths[row]]
        y[row, count:] = 0
        if steps[row] == spacings[row]:
            _copy_with_zeros(source, 0, y[row, :count])
        else:
            common = math.gcd(steps[row], spacings[row])
            scale = input_spacing / max(steps[row], spacings[row])
            _interpolate(source, steps[row] // common, spacings[row] // common, scale, low_pass, y[row, :count])


def _forward(x: Tensor, lengths: Tensor, settings: Speed, y: Tensor) -> None:
    spacings = torch.full_like(settings.steps, settings.spacing)
    arguments = [x, lengths, settings.steps, spacings, y, new_lengths(lengths, settings)]
    run(_resample, [*arguments, settings.spacing, settings.low_pass], len(x), _COST * y.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Speed, grad: Tensor, grad_x: Tensor, learn: bool) -> Speed:
    spacings = torch.full_like(settings.steps, settings.spacing)
    arguments = [grad, new_lengths(lengths, settings), spacings, settings.steps, grad_x, lengths]
    run(_resample, [*arguments, settings.spacing, settings.low_pass], len(x), _COST * x.numel())
    return settings


KERNEL: Kernel[Speed] = Kernel(_forward, _backward)
