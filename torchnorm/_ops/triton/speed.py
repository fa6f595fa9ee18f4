"""Reading rows at another speed.

The weights cost far more than their products, and they repeat after a *period* of outputs. So a thread has the outputs
at one place in several periods, and computes each weight once for all of them.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..plain.speed import LOW_PASS, Speed
from ..records import Kernel
from . import launch as launching
from .launch import helper, kernel, launch
from .tiles import store, widened

_PI = tl.constexpr(math.pi)
_THREADS = tl.constexpr(128)
_WARPS = 4
_PERIODS = 16  # for each thread


@helper
def _sine_of_pi_times(u: tl.tensor) -> tl.tensor:
    """By Taylor's series around the nearest integer. The GPU's own sine keeps a stack in memory for huge angles."""
    terms: tl.constexpr = 10 if u.dtype == tl.float64 else 6
    nearest = tl.floor(u + 0.5)
    angle = (u - nearest) * _PI
    series = tl.full(u.shape, 1, u.dtype)
    for k in tl.static_range(terms, 0, -1):
        series = 1 - series * angle * angle * (1.0 / (2 * k * (2 * k + 1)))
    return tl.where(nearest.to(tl.int32) % 2 == 0, angle, -angle) * series


@helper
def _windowed_sinc(u: tl.tensor, LOW_PASS: tl.constexpr) -> tl.tensor:
    cosine = _sine_of_pi_times(u / LOW_PASS.half_width + 0.5)
    window = LOW_PASS.window_0 + cosine * (LOW_PASS.window_1 + cosine * LOW_PASS.window_2)
    at_zero = tl.full(u.shape, LOW_PASS.cutoff, u.dtype)
    return tl.where(u == 0, at_zero, _sine_of_pi_times(u * LOW_PASS.cutoff) / (u * _PI) * window)


@kernel
def _resample(
    source: tl.tensor,
    lengths: tl.tensor,
    steps: tl.tensor,
    result: tl.tensor,
    source_width: tl.int32,
    result_width: tl.int32,
    input_spacing: tl.int32,
    blocks: tl.int32,
    LOW_PASS: tl.constexpr,
    BACKWARD: tl.constexpr,
    PERIODS: tl.constexpr,
    TAPS: tl.constexpr,
) -> None:
    """No race: a program writes only its own outputs, and reads nothing that the launch writes."""
    row = (tl.program_id(0) // blocks).to(tl.int64)
    length = tl.load(lengths + row)
    factor = tl.load(steps + row)
    ticks = input_spacing.to(tl.int64)
    new_length = (length * ticks + factor - 1) // factor
    if BACKWARD:
        step = ticks
        spacing = factor
        source_count = tl.minimum(new_length, source_width).to(tl.int32)
        count = length
    else:
        step = factor
        spacing = ticks
        source_count = length.to(tl.int32)
        count = new_length
    repeats = tl.cdiv(_THREADS, spacing)  # so that neighbouring threads have neighbouring outputs
    period = (spacing * repeats).to(tl.int32)
    source_period = (step * repeats).to(tl.int32)
    thread = tl.program_id(0) % blocks * _THREADS + tl.arange(0, _THREADS)[:, None]
    n = thread // period * (PERIODS * period) + thread % period
    unit = tl.maximum(step, spacing).to(tl.int32)
    reach = tl.cdiv(unit * LOW_PASS.half_width, spacing.to(tl.int32))
    first_offset = tl.where(step == spacing, 0, 1 - reach)  # a factor of 1 changes nothing at all
    last_offset = tl.where(step == spacing, 0, reach)
    sample_before = (n * step // spacing).to(tl.int32)
    phase = (n * step % spacing).to(tl.int32)
    totals = (widened(tl.full((_THREADS, 1), 0, source.dtype.element_ty)),) * PERIODS
    for first in range(first_offset, tl.where(tl.min(n) < count, last_offset + 1, first_offset), TAPS):
        offset = first + tl.arange(0, TAPS)[None, :]
        distance = phase - offset * spacing.to(tl.int32)
        counts = (tl.abs(distance) < unit * LOW_PASS.half_width) & (offset <= last_offset)
        weights = tl.where(step == spacing, 1, _windowed_sinc(distance.to(totals[0].dtype) / unit, LOW_PASS))
        sums: tl.tuple = ()
        for later in tl.static_range(PERIODS):
            k = sample_before + offset + later * source_period
            values = tl.load(source + row * source_width + k, counts & (k >= 0) & (k < source_count), other=0)
            sums += (totals[later] + tl.sum(widened(values) * weights, 1, keep_dims=True),)
        totals = sums
    for later in tl.static_range(PERIODS):
        scaled = tl.where(unit == input_spacing, totals[later], totals[later] * input_spacing / unit)
        place = n + later * period
        store(result + row * result_width + place, tl.where(place < count, scaled, 0), place < result_width)


def _launch(source: Tensor, lengths: Tensor, settings: Speed, result: Tensor, backward: bool) -> None:
    periods, taps = (2, 64) if launching.large_tiles else (_PERIODS, 1)
    longest_period = max(settings.spacing, settings.largest_step) + _THREADS.value
    blocks = triton.cdiv(result.shape[1] // periods + longest_period, _THREADS.value)
    tensors = (source, lengths, settings.steps, result)
    sizes = (source.shape[1], result.shape[1], settings.spacing, blocks)
    launch(_resample, len(result) * blocks, _WARPS, *tensors, *sizes, LOW_PASS, backward, periods, taps)


def _forward(x: Tensor, lengths: Tensor, settings: Speed, y: Tensor) -> None:
    _launch(x, lengths, settings, y, backward=False)


def _backward(x: Tensor, lengths: Tensor, settings: Speed, grad: Tensor, grad_x: Tensor) -> None:
    _launch(grad, lengths, settings, grad_x, backward=True)


KERNEL: Kernel[Speed] = Kernel(_forward, _backward)
