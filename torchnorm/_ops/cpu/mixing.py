"""Adding stretches of noise. A unit is a row, which stays in the cache between measuring it and mixing it."""

import math
from typing import Any

from torch import Tensor

from ..._core.precision import TINY
from ..plain.mixing import SILENT_NOISE, Mixing
from ..records import Kernel
from .arrays import erase, item
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, store
from .launch import run
from .vectors import dot, energy


@inlined
def _stretch_energy(pool: Any, clip: int, size: int, start: int, length: int) -> float:
    """The clip is read from ``start`` on, and then again and again from its beginning."""
    head = min(size - start, length)
    repeats, rest = divmod(length - head, size)
    whole_clips = repeats * energy(pool, clip, size) if repeats else 0.0
    return energy(pool, clip + start, head) + whole_clips + energy(pool, clip, rest)


@inlined
def _gain(amplitude: float, speech_power: float, noise_power: float) -> float:
    if amplitude == 0 or not noise_power > SILENT_NOISE or speech_power <= TINY:
        return 0.0
    return amplitude * math.sqrt(speech_power / noise_power)


@inlined
def _add_scaled(x: Any, place: int, factor: float, values: Any, start: int, count: int, y: Any) -> None:
    whole = count - count % LANES
    for t in range(0, whole, LANES):
        store(y, (place + t,), load(x, (place + t,)) + lanes_like(load(values, (start + t,)), x) * factor)
    for t in range(whole, count):
        y[place + t] = item(x, (place + t,)) + item(values, (start + t,)) * factor


@loop
def _mix(
    x: Any, lengths: Any, pool: Any, firsts: Any, sizes: Any, starts: Any, amplitudes: Any, powers: Any,
    grad: Any, result: Any, first: int, stop: int,
) -> None:  # fmt: skip
    """The result is ``y``; or ``dx`` if there is a ``grad``. The batches are flat, and what is not given is empty."""
    width = len(x) // len(lengths)
    for row in range(first, stop):
        begin = row * width
        length = lengths[row]
        clip = firsts[row]
        start = starts[row] % sizes[row]
        share = 1 / length if length else 0.0
        power = powers[row] if len(powers) else energy(x, begin, length) * share
        gain = _gain(amplitudes[row], power, _stretch_energy(pool, clip, sizes[row], start, length) * share)
        erase(result, (begin + length,), width - length)
        with_noise = 0.0
        done = 0
        while done < length:
            count = min(sizes[row] - start, length - done)
            if len(grad):
                with_noise += dot(grad, begin + done, pool, clip + start, count)
            else:
                _add_scaled(x, begin + done, gain, pool, clip + start, count, result)
            done += count
            start = 0
        if len(grad):
            slope = gain * with_noise * share / power if gain != 0 and not len(powers) else 0.0
            _add_scaled(grad, begin, slope, x, begin, length, result)


def _run(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor, result: Tensor) -> None:
    powers = x.new_empty(0) if settings.speech_power is None else settings.speech_power
    stretches = (settings.pool, settings.first, settings.size, settings.start)
    arguments = [x.view(-1), lengths, *stretches, settings.amplitude, powers, grad.view(-1), result.view(-1)]
    run(_mix, arguments, len(x), 2 * x.numel())


def _forward(x: Tensor, lengths: Tensor, settings: Mixing, y: Tensor) -> None:
    _run(x, lengths, settings, x.new_empty(0), y)


def _backward(x: Tensor, lengths: Tensor, settings: Mixing, grad: Tensor, grad_x: Tensor) -> None:
    _run(x, lengths, settings, grad, grad_x)


KERNEL: Kernel[Mixing] = Kernel(_forward, _backward)
