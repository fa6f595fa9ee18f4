"""Spectral subtraction of magnitudes, with one noise spectrum for each row."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._core.precision import TINY
from ..plain.subtraction import Rule, Subtraction, has_a_value_for_each_bin
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, sqrt, store, where
from .launch import run_on_strips
from .strips import clear, read, strip, write


@inlined
def _noise(x: Any, row: int, column: int, frames: int, given: Any) -> Any:
    total = lanes_like(0.0, x)
    for t in range(frames):
        total += read(x, row, t, column)
    return total / frames if frames else load(given, (min(row, len(given) - 1), column))


@inlined
def _subtracted(p: Any, taken: Any, floor: Any, rule: int) -> tuple[Any, Any]:
    """What is left of ``p``, and where the floor stands in for it."""
    if rule == Rule.MAGNITUDE:
        return p - taken, p - taken < floor * p
    rest = p * p - taken
    left = where(rest < TINY, 0.0, sqrt(rest))
    return left, rest < 0.0 if rule == Rule.JULIUS else left < floor * p


@loop
def _subtract(
    x: Any, lengths: Any, alphas: Any, floors: Any, given: Any, rule: int, leading: int, y: Any, first: int, stop: int
) -> None:
    """The ``given`` noise is used if no ``leading`` frames are."""
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        noise, floor = _noise(x, row, column, min(leading, lengths[row]), given), load(floors, (column,))
        taken = load(alphas, (column,)) * (noise if rule == Rule.MAGNITUDE else noise * noise)
        for t in range(lengths[row]):
            p = read(x, row, t, column)
            left, floored = _subtracted(p, taken, floor, rule)
            write(y, row, t, column, where(floored, floor * p, left))
        clear(y, row, lengths[row], column)


@loop
def _subtract_backward(
    x: Any, lengths: Any, alphas: Any, floors: Any, given: Any, rule: int, leading: int,
    grad: Any, grad_x: Any, of_alphas: Any, of_floors: Any, of_given: Any, first: int, stop: int,
) -> None:  # fmt: skip
    head = np.empty((min(leading, x.shape[1]), LANES), x.dtype)  # these frames' gradient also needs the noise's
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        frames, alpha, floor = min(leading, lengths[row]), load(alphas, (column,)), load(floors, (column,))
        noise = _noise(x, row, column, frames, given)
        amount = noise if rule == Rule.MAGNITUDE else noise * noise
        of_taken = of_floor = lanes_like(0.0, x)
        for t in range(lengths[row] - 1, -1, -1):
            p, g = read(x, row, t, column, -1), read(grad, row, t, column, -1)
            left, floored = _subtracted(p, alpha * amount, floor, rule)
            through = where(floored, 0.0, g if rule == Rule.MAGNITUDE else where(left > 0.0, g / left, 0.0))
            of_taken -= through if rule == Rule.MAGNITUDE else through * 0.5
            of_floor += where(floored, g * p, 0.0)
            own = where(floored, g * floor, through if rule == Rule.MAGNITUDE else through * p)
            if t < frames:
                store(head, (t, 0), own)
            else:
                write(grad_x, row, t, column, own, -1)
        of_noise = of_taken * alpha if rule == Rule.MAGNITUDE else of_taken * alpha * noise * 2.0
        for t in range(frames):
            store(grad_x, (row, t, column), load(head, (t, 0)) + of_noise / frames)
        clear(grad_x, row, lengths[row], column)
        store(of_alphas, (row, column), of_taken * amount)
        store(of_floors, (row, column), of_floor)
        store(of_given, (row, column), of_noise)


def _arguments(x: Tensor, lengths: Tensor, settings: Subtraction) -> list[Any]:
    given = x.new_zeros(1, x.shape[2]) if settings.noise is None else settings.noise
    leading = settings.noise_frames if settings.noise is None else 0
    return [x, lengths, settings.alpha, settings.floor, given, int(settings.rule), leading]


def _forward(x: Tensor, lengths: Tensor, settings: Subtraction, y: Tensor) -> None:
    run_on_strips(_subtract, _arguments(x, lengths, settings), [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: Subtraction, grad: Tensor, grad_x: Tensor, learn: bool
) -> Subtraction:
    rows, _, bins = x.shape
    of_alphas, of_floors, of_given = x.new_empty(3, rows, bins)
    outputs = [grad_x, of_alphas, of_floors, of_given]
    run_on_strips(_subtract_backward, [*_arguments(x, lengths, settings), grad], outputs)
    if not learn:
        return settings
    of_noise = None if settings.noise is None else of_given.sum_to_size(settings.noise.shape)
    return settings._replace(alpha=of_alphas.sum(0), floor=of_floors.sum(0), noise=of_noise)


def _accepts(x: Tensor, settings: Subtraction) -> bool:
    return settings.tracking is None and not x.is_complex() and has_a_value_for_each_bin(x, settings)


KERNEL: Kernel[Subtraction] = Kernel(_forward, _backward, learns=True, accepts=_accepts)
