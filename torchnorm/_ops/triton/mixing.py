"""Adding stretches of noise. Each row is shared among ``_PARTS`` programs: one launch measures, and a second mixes."""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ..._core import precision
from ..plain import mixing
from ..plain.mixing import Mixing
from ..records import Kernel
from . import launch as launching
from .launch import helper, kernel, launch, scratch
from .tiles import constant_like, store, widened

TINY = tl.constexpr(precision.TINY)
SILENT_NOISE = tl.constexpr(mixing.SILENT_NOISE)
_BLOCK = tl.constexpr(1024)  # samples
_PARTS = 32
_WARPS = 4
_SPEECH_ENERGY, _NOISE_ENERGY, _GRAD_TIMES_NOISE, _SUMS = map(tl.constexpr, range(4))


class _Part(NamedTuple):
    """A program takes every ``PARTS``-th block of its row."""

    row: tl.tensor
    index: tl.tensor
    length: tl.tensor
    first: tl.tensor
    size: tl.tensor
    start: tl.tensor
    """These three give the row's stretch."""


@helper
def _find_part(
    lengths: tl.tensor, firsts: tl.tensor, sizes: tl.tensor, starts: tl.tensor, PARTS: tl.constexpr
) -> _Part:
    row = (tl.program_id(0) // PARTS).to(tl.int64)
    length = tl.load(lengths + row).to(tl.int32)
    index = tl.program_id(0) % PARTS
    return _Part(row, index, length, tl.load(firsts + row), tl.load(sizes + row), tl.load(starts + row))


@helper
def _read(x: tl.tensor, part: _Part, t: tl.tensor, width: tl.tensor) -> tl.tensor:
    return widened(tl.load(x + part.row * width + t, t < part.length, other=0))


@helper
def _read_noise(pool: tl.tensor, part: _Part, t: tl.tensor) -> tl.tensor:
    return tl.load(pool + part.first + (part.start + t) % part.size, t < part.length, other=0)


@kernel
def _measure(
    x: tl.tensor,
    lengths: tl.tensor,
    pool: tl.tensor,
    firsts: tl.tensor,
    sizes: tl.tensor,
    starts: tl.tensor,
    grad: tl.tensor,
    sums: tl.tensor,
    width: tl.int32,
    PARTS: tl.constexpr,
) -> None:
    """No race: a program writes only its own slot of the sums, and reads nothing that the launch writes."""
    part = _find_part(lengths, firsts, sizes, starts, PARTS)
    speech_energy = tl.full((_BLOCK,), 0, sums.dtype.element_ty)
    noise_energy = speech_energy
    grad_times_noise = speech_energy
    for begin in range(part.index * _BLOCK, part.length, PARTS * _BLOCK):
        t = begin + tl.arange(0, _BLOCK)
        speech = _read(x, part, t, width)
        noise = _read_noise(pool, part, t).to(speech.dtype)
        speech_energy += speech * speech
        noise_energy += noise * noise
        if grad is not None:
            grad_times_noise += _read(grad, part, t, width) * noise
    own = sums + (part.row * PARTS + part.index) * _SUMS
    tl.store(own + _SPEECH_ENERGY, tl.sum(speech_energy))
    tl.store(own + _NOISE_ENERGY, tl.sum(noise_energy))
    tl.store(own + _GRAD_TIMES_NOISE, tl.sum(grad_times_noise))


@kernel
def _mix(
    x: tl.tensor,
    lengths: tl.tensor,
    pool: tl.tensor,
    firsts: tl.tensor,
    sizes: tl.tensor,
    starts: tl.tensor,
    grad: tl.tensor,
    sums: tl.tensor,
    amplitudes: tl.tensor,
    powers: tl.tensor,
    result: tl.tensor,
    width: tl.int32,
    PARTS: tl.constexpr,
) -> None:
    """The result is ``y``; or ``dx`` if there is a ``grad``.

    No race: a program writes only its own blocks of the result, and reads nothing that the launch writes.
    """
    part = _find_part(lengths, firsts, sizes, starts, PARTS)
    of_row = sums + (part.row * PARTS + tl.arange(0, PARTS)) * _SUMS
    speech_energy = tl.sum(tl.load(of_row + _SPEECH_ENERGY))
    noise_power = tl.sum(tl.load(of_row + _NOISE_ENERGY)) / tl.maximum(part.length, 1)
    power = speech_energy / tl.maximum(part.length, 1)
    if powers is not None:
        power = tl.load(powers + part.row)
    amplitude = tl.load(amplitudes + part.row)
    adds_nothing = (
        (amplitude == 0)
        | ~(noise_power > constant_like(SILENT_NOISE, noise_power))
        | (power <= constant_like(TINY, power))
    )
    gain = tl.where(adds_nothing, 0, amplitude * tl.sqrt(power) / tl.sqrt(noise_power))
    slope = tl.where(adds_nothing, 0, gain * tl.sum(tl.load(of_row + _GRAD_TIMES_NOISE)) / speech_energy)
    for begin in range(part.index * _BLOCK, width, PARTS * _BLOCK):
        t = begin + tl.arange(0, _BLOCK)
        if grad is None:
            values = _read(x, part, t, width) + gain * _read_noise(pool, part, t).to(gain.dtype)
        elif powers is None:
            values = _read(grad, part, t, width) + slope * _read(x, part, t, width)
        else:
            values = _read(grad, part, t, width)
        store(result + part.row * width + t, tl.where(t < part.length, values, 0), t < width)


def _run(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor | None, result: Tensor) -> None:
    rows, width = x.shape
    parts = 2 if launching.large_tiles else _PARTS
    sums = scratch(x, rows, parts, _SUMS.value)
    inputs = (x, lengths, settings.pool, settings.first, settings.size, settings.start, grad, sums)
    launch(_measure, rows * parts, _WARPS, *inputs, width, parts)
    launch(_mix, rows * parts, _WARPS, *inputs, settings.amplitude, settings.speech_power, result, width, parts)


def _forward(x: Tensor, lengths: Tensor, settings: Mixing, y: Tensor) -> None:
    _run(x, lengths, settings, None, y)


def _backward(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor, grad_x: Tensor) -> None:
    _run(x, lengths, settings, grad, grad_x)


KERNEL: Kernel[Mixing] = Kernel(_forward, _backward)
