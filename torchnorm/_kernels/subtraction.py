"""Spectral subtraction with one noise spectrum for each row."""

from typing import Any

import numpy as np

from . import LANES
from .lanes import clear, inlined, kernel, lanes_like, load, read, sqrt, store, strip, where, write

POWER, JULIUS, MAGNITUDE = range(3)


@inlined
def _noise(x: Any, row: int, column: int, frames: int, table: Any) -> Any:
    total = lanes_like(0.0, x)
    for t in range(frames):
        total += read(x, row, t, column)
    return total / frames if frames else load(table, (2, column))


@inlined
def _subtracted(p: Any, taken: Any, floor: Any, rule: int) -> tuple[Any, Any]:
    """What is left of ``p``, and where the floor stands in for it."""
    if rule == MAGNITUDE:
        return p - taken, p - taken < floor * p
    rest = p * p - taken
    left = where(rest < 1e-30, 0.0, sqrt(rest))
    return left, rest < 0.0 if rule == JULIUS else left < floor * p


@kernel
def subtract(x: Any, lengths: Any, table: Any, rule: int, leading: int, y: Any, first: int, stop: int) -> None:
    """``table`` holds alpha, the floor, and the noise that is used if no ``leading`` frames are."""
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        noise, floor = _noise(x, row, column, min(leading, lengths[row]), table), load(table, (1, column))
        taken = load(table, (0, column)) * (noise if rule == MAGNITUDE else noise * noise)
        for t in range(lengths[row]):
            p = read(x, row, t, column)
            left, floored = _subtracted(p, taken, floor, rule)
            write(y, row, t, column, where(floored, floor * p, left))
        clear(y, row, lengths[row], column)


@kernel
def subtract_backward(
    x: Any, lengths: Any, table: Any, rule: int, leading: int,
    grad: Any, learn: bool, grad_x: Any, grad_table: Any, first: int, stop: int,
) -> None:  # fmt: skip
    head = np.empty((min(leading, x.shape[1]), LANES), x.dtype)  # these frames' gradient also needs the noise's
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        frames, alpha, floor = min(leading, lengths[row]), load(table, (0, column)), load(table, (1, column))
        noise = _noise(x, row, column, frames, table)
        amount = noise if rule == MAGNITUDE else noise * noise
        of_taken = of_floor = lanes_like(0.0, x)
        for t in range(lengths[row] - 1, -1, -1):
            p, g = read(x, row, t, column, -1), read(grad, row, t, column, -1)
            left, floored = _subtracted(p, alpha * amount, floor, rule)
            through = where(floored, 0.0, g if rule == MAGNITUDE else where(left > 0.0, g / left, 0.0))
            of_taken -= through if rule == MAGNITUDE else through * 0.5
            of_floor += where(floored, g * p, 0.0)
            own = where(floored, g * floor, through if rule == MAGNITUDE else through * p)
            if t < frames:
                store(head, (t, 0), own)
            else:
                write(grad_x, row, t, column, own, -1)
        of_noise = of_taken * alpha if rule == MAGNITUDE else of_taken * alpha * noise * 2.0
        for t in range(frames):
            store(grad_x, (row, t, column), load(head, (t, 0)) + of_noise / frames)
        clear(grad_x, row, lengths[row], column)
        for place, total in enumerate((of_taken * amount, of_floor, of_noise * (0.0 if frames else 1.0))):
            store(grad_table, (row, place, column), total)
