"""Adding stretches of noise. A unit is a row, which stays in the cache between measuring it and mixing it."""

import math
from typing import Any

from torch import Tensor

from ..._core.precision import TINY
from ..plain.mixing import SILENT_NOISE, Mixing
from ..records import Kernel
from .compiler import inlined, loop
from .launch import run
from .vectors import dot


@inlined
def _dot_with_stretch(values: Any, clip: Any, start: int) -> float:
    """The clip is read from ``start`` on, and then again and again from its beginning."""
    result = 0.0
    done = 0
    while done < len(values):
        count = min(len(clip) - start, len(values) - done)
        result += dot(values[done : done + count], clip[start : start + count])
        done += count
        start = 0
    return result


@inlined
def _stretch_energy(clip: Any, start: int, length: int) -> float:
    head = clip[start : start + length]
    repeats, rest = divmod(length - len(head), len(clip))
    whole_clips = repeats * dot(clip, clip) if repeats else 0.0
    return dot(head, head) + whole_clips + dot(clip[:rest], clip[:rest])


@inlined
def _gain(amplitude: float, speech_power: float, noise_power: float) -> float:
    if amplitude == 0 or not noise_power > SILENT_NOISE or speech_power <= TINY:
        return 0.0
    return amplitude * math.sqrt(speech_power / noise_power)


@inlined
def _add_scaled(base: Any, factor: float, values: Any, result: Any) -> None:
    rounded = result.dtype.type(factor)
    for t in range(len(result)):
        result[t] = base[t] + rounded * values[t]


@loop
def _mix(
    x: Any, lengths: Any, pool: Any, firsts: Any, sizes: Any, starts: Any, amplitudes: Any, powers: Any,
    grad: Any, result: Any, first: int, stop: int,
) -> None:  # fmt: skip
    """The result is ``y``; or ``dx`` if there is a ``grad``. An empty array stands for one that is not given."""
    for row in range(first, stop):
        length = lengths[row]
        speech = x[row, :length]
        clip = pool[firsts[row] : firsts[row] + sizes[row]]
        start = starts[row] % len(clip)
        power = powers[row] if len(powers) else dot(speech, speech) / max(length, 1)
        gain = _gain(amplitudes[row], power, _stretch_energy(clip, start, length) / max(length, 1))
        result[row, length:] = 0
        if len(grad):
            slope = 0.0
            if gain != 0 and not len(powers):
                slope = gain * _dot_with_stretch(grad[row, :length], clip, start) / (power * length)
            _add_scaled(grad[row], slope, speech, result[row, :length])
            continue
        done = 0
        while done < length:
            count = min(len(clip) - start, length - done)
            _add_scaled(speech[done:], gain, clip[start:], result[row, done : done + count])
            done += count
            start = 0


def _run(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor, result: Tensor) -> None:
    powers = x.new_empty(0) if settings.speech_power is None else settings.speech_power
    stretches = (settings.pool, settings.first, settings.size, settings.start)
    run(_mix, [x, lengths, *stretches, settings.amplitude, powers, grad, result], len(x), 2 * x.numel())


def _forward(x: Tensor, lengths: Tensor, settings: Mixing, y: Tensor) -> None:
    _run(x, lengths, settings, x.new_empty(0, 0), y)


def _backward(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor, grad_x: Tensor, learn: bool) -> Mixing:
    _run(x, lengths, settings, grad, grad_x)
    return settings


KERNEL: Kernel[Mixing] = Kernel(_forward, _backward)
