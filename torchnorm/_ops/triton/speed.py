"""Reading rows at another speed. A program has a block of neighbouring outputs of one row."""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..plain.speed import Speed
from ..records import Kernel
from .launch import helper, kernel, launch
from .tiles import store, widened

_PI = tl.constexpr(math.pi)
_BLOCK = tl.constexpr(128)  # outputs
_TAPS = tl.constexpr(8)  # at a time; with more, registers spill
_WARPS = 4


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
    LOW_PASS: tl.constexpr,
    BACKWARD: tl.constexpr,
) -> None:
    """No race: a program writes only its own block of ``result``, and reads nothing that the launch writes."""
    blocks = tl.cdiv(result_width, _BLOCK)
    row = (tl.program_id(0) // blocks).to(tl.int64)
    n = tl.program_id(0) % blocks * _BLOCK + tl.arange(0, _BLOCK)
    length = tl.load(lengths + row)
    factor = tl.load(steps + row)
    ticks = input_spacing.to(tl.int64)
    new_length = (length * ticks + factor - 1) // factor
    if BACKWARD:
        step = ticks
        spacing = factor
        source_count = tl.minimum(new_length, source_width)
        count = length
    else:
        step = factor
        spacing = ticks
        source_count = length
        count = new_length
    unit = tl.maximum(step, spacing).to(tl.int32)
    reach = tl.where(step == spacing, 1, tl.cdiv(unit * LOW_PASS.half_width, spacing.to(tl.int32)))
    sample_before = (n * step // spacing).to(tl.int32)[:, None]
    phase = (n * step % spacing).to(tl.int32)[:, None]
    total = widened(tl.full((_BLOCK,), 0, source.dtype.element_ty))
    for first_offset in range(1 - reach, reach + 1, _TAPS):
        offset = first_offset + tl.arange(0, _TAPS)[None, :]
        distance = phase - offset * spacing.to(tl.int32)
        k = sample_before + offset
        counts = (k >= 0) & (k < source_count) & (tl.abs(distance) < unit * LOW_PASS.half_width)
        counts &= (step != spacing) | (offset == 0)  # so that a factor of 1 changes nothing at all
        values = widened(tl.load(source + row * source_width + k, counts, other=0))
        weights = tl.where(step == spacing, 1, _windowed_sinc(distance.to(total.dtype) / unit, LOW_PASS))
        total += tl.sum(values * weights, 1)
    scaled = tl.where(unit == input_spacing, total, total * input_spacing / unit)
    store(result + row * result_width + n, tl.where(n < count, scaled, 0), n < result_width)


def _launch(source: Tensor, lengths: Tensor, settings: Speed, result: Tensor, backward: bool) -> None:
    programs = len(result) * triton.cdiv(result.shape[1], _BLOCK.value)
    sizes = (source.shape[1], result.shape[1], settings.spacing)
    launch(_resample, programs, _WARPS, source, lengths, settings.steps, result, *sizes, settings.low_pass, backward)


def _forward(x: Tensor, lengths: Tensor, settings: Speed, y: Tensor) -> None:
    _launch(x, lengths, settings, y, backward=False)


def _backward(x: Tensor, lengths: Tensor, settings: Speed, grad: Tensor, grad_x: Tensor) -> None:
    _launch(grad, lengths, settings, grad_x, backward=True)


KERNEL: Kernel[Speed] = Kernel(_forward, _backward)
