"""Reading rows at another speed. A unit is a row, and the lanes hold neighbouring taps of one output."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..plain.speed import BLACKMAN, TICKS, ZERO_CROSSINGS, Speed, new_lengths
from ..records import Kernel
from .compiler import inlined, loop
from .fft import room
from .lanes import LANES, lanes_like, load, total
from .launch import run

_COST = 8  # of an output, in elements of a plain pass


@inlined
def _fill_weights(weights: Any, spacing: int, unit: int, reach: int, scale: float) -> None:
    """Row ``p`` is for an output that lies ``p / spacing`` of a sample after tap ``reach - 1``.

    Each angle is a difference of one for the row and one for the tap, so few sines and cosines are needed.
    """
    of_taps = (np.arange(2 * reach) + 1 - reach) * (math.pi * spacing / unit)
    tap_sin, tap_cos = np.sin(of_taps), np.cos(of_taps)
    slow_tap_sin, slow_tap_cos = np.sin(of_taps / ZERO_CROSSINGS), np.cos(of_taps / ZERO_CROSSINGS)
    for phase in range(spacing):
        own = math.pi * phase / unit
        own_sin, own_cos = math.sin(own), math.cos(own)
        slow_sin, slow_cos = math.sin(own / ZERO_CROSSINGS), math.cos(own / ZERO_CROSSINGS)
        for tap in range(2 * reach):
            angle = own - of_taps[tap]
            sinc = (own_sin * tap_cos[tap] - own_cos * tap_sin[tap]) / angle
            cosine = slow_cos * slow_tap_cos[tap] + slow_sin * slow_tap_sin[tap]
            window = BLACKMAN[0] + cosine * (BLACKMAN[1] + cosine * BLACKMAN[2])
            weights[phase, tap] = scale * sinc * window if abs(angle) < math.pi * ZERO_CROSSINGS else 0.0
    weights[0, reach - 1] = scale  # where the angle is 0


@inlined
def _interpolate(source: Any, step: int, spacing: int, scale: float, result: Any) -> None:
    """Results are ``step`` apart, and the samples of the source ``spacing``."""
    unit = max(step, spacing)
    reach = -(-ZERO_CROSSINGS * unit // spacing)
    taps = -(-2 * reach // LANES) * LANES
    weights = room(source, spacing * taps // LANES).reshape(spacing, taps)
    _fill_weights(weights, spacing, unit, reach, scale)
    line = np.zeros(max(len(source), len(result) * step // spacing) + reach + taps, source.dtype)
    for t in range(len(source)):
        line[reach - 1 + t] = source[t]
    whole_step, phase_step = divmod(step, spacing)
    place = phase = 0
    for n in range(len(result)):
        sums = lanes_like(0.0, source)
        for tap in range(0, taps, LANES):
            sums += load(weights, (phase, tap)) * load(line, (place + tap,))
        result[n] = total(sums)
        phase += phase_step
        carry = phase >= spacing
        phase -= carry * spacing
        place += whole_step + carry


@loop
def _resample(
    x: Any, lengths: Any, steps: Any, spacings: Any, y: Any, counts: Any, first: int, stop: int
) -> None:  # fmt: skip
    for row in range(first, stop):
        count = min(counts[row], y.shape[1])
        source = x[row, : lengths[row]]
        y[row, count:] = 0
        if steps[row] == spacings[row]:
            for t in range(count):
                y[row, t] = source[t] if t < len(source) else 0
        else:
            common = math.gcd(steps[row], spacings[row])
            scale = TICKS / max(steps[row], spacings[row])
            _interpolate(source, steps[row] // common, spacings[row] // common, scale, y[row, :count])


def _forward(x: Tensor, lengths: Tensor, settings: Speed, y: Tensor) -> None:
    ticks = torch.full_like(settings.steps, TICKS)
    counts = new_lengths(lengths, settings.steps)
    run(_resample, [x, lengths, settings.steps, ticks, y, counts], len(x), _COST * y.numel())


def _backward(x: Tensor, lengths: Tensor, settings: Speed, grad: Tensor, grad_x: Tensor, learn: bool) -> Speed:
    ticks = torch.full_like(settings.steps, TICKS)
    counts = new_lengths(lengths, settings.steps)
    run(_resample, [grad, counts, ticks, settings.steps, grad_x, lengths], len(x), _COST * x.numel())
    return settings


KERNEL: Kernel[Speed] = Kernel(_forward, _backward)
