"""Spectral subtraction of magnitudes, with one noise spectrum for each row."""

from typing import Any

from torch import Tensor

from ..._core.precision import TINY
from ..plain.subtraction import Rule, Subtraction, has_a_value_for_each_bin
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import lanes_like, load, sqrt, store, where
from .launch import run_on_frames
from .strips import clear_padding, column_of, new_vector_table, strip_count

# Places in what is kept of a strip.
_KEPT_COUNT = 4
_NOISE, _TAKEN, _OF_TAKEN, _OF_FLOOR = range(_KEPT_COUNT)


@inlined
def _start_row(x: Any, row: int, frames: int, alphas: Any, given: Any, rule: int, kept: Any) -> None:
    """The ``given`` noise is used if no leading ``frames`` are."""
    kept[:] = 0
    for strip in range(len(kept)):
        column = column_of(strip, x.shape[2])
        total = lanes_like(0.0, x)
        for t in range(frames):
            total += load(x, (row, t, column))
        noise = total / frames if frames else load(given, (min(row, len(given) - 1), column))
        store(kept, (strip, _NOISE, 0), noise)
        store(kept, (strip, _TAKEN, 0), load(alphas, (column,)) * (noise if rule == Rule.MAGNITUDE else noise * noise))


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
    kept = new_vector_table(x, strip_count(x.shape[2]), _KEPT_COUNT)
    for row in range(first, stop):
        _start_row(x, row, min(leading, lengths[row]), alphas, given, rule, kept)
        for t in range(lengths[row]):
            for strip in range(len(kept)):
                column = column_of(strip, x.shape[2])
                p = load(x, (row, t, column))
                floor = load(floors, (column,))
                left, floored = _subtracted(p, load(kept, (strip, _TAKEN, 0)), floor, rule)
                store(y, (row, t, column), where(floored, floor * p, left))
        clear_padding(y, row, lengths[row])


@loop
def _subtract_backward(
    x: Any, lengths: Any, alphas: Any, floors: Any, given: Any, rule: int, leading: int,
    grad: Any, grad_x: Any, of_alphas: Any, of_floors: Any, of_given: Any, first: int, stop: int,
) -> None:  # fmt: skip
    kept = new_vector_table(x, strip_count(x.shape[2]), _KEPT_COUNT)
    is_linear = rule == Rule.MAGNITUDE
    for row in range(first, stop):
        frames = min(leading, lengths[row])
        _start_row(x, row, frames, alphas, given, rule, kept)
        for t in range(lengths[row]):
            for strip in range(len(kept)):
                column = column_of(strip, x.shape[2])
                p = load(x, (row, t, column))
                g = load(grad, (row, t, column))
                floor = load(floors, (column,))
                left, floored = _subtracted(p, load(kept, (strip, _TAKEN, 0)), floor, rule)
                through = where(floored, 0.0, g if is_linear else where(left > 0.0, g / left, 0.0))
                store(kept, (strip, _OF_TAKEN, 0), load(kept, (strip, _OF_TAKEN, 0)) - through)
                store(kept, (strip, _OF_FLOOR, 0), load(kept, (strip, _OF_FLOOR, 0)) + where(floored, g * p, 0.0))
                store(grad_x, (row, t, column), where(floored, g * floor, through if is_linear else through * p))
        for strip in range(len(kept)):
            column = column_of(strip, x.shape[2])
            noise = load(kept, (strip, _NOISE, 0))
            of_taken = load(kept, (strip, _OF_TAKEN, 0))
            store(of_alphas, (row, column), of_taken * (noise if is_linear else noise * noise * 0.5))
            store(of_floors, (row, column), load(kept, (strip, _OF_FLOOR, 0)))
            store(of_given, (row, column), (of_taken if is_linear else of_taken * noise) * load(alphas, (column,)))
        for t in range(frames):
            for column in range(x.shape[2]):
                grad_x[row, t, column] += of_given[row, column] / frames
        clear_padding(grad_x, row, lengths[row])


def _arguments(x: Tensor, lengths: Tensor, settings: Subtraction) -> list[Any]:
    """Where no noise is given, anything of its shape stands in."""
    given = settings.alpha[None] if settings.noise is None else settings.noise
    leading = settings.noise_frames if settings.noise is None else 0
    return [x, lengths, settings.alpha, settings.floor, given, int(settings.rule), leading]


def _forward(x: Tensor, lengths: Tensor, settings: Subtraction, y: Tensor) -> None:
    run_on_frames(_subtract, _arguments(x, lengths, settings), [y])


def _backward(
    x: Tensor, lengths: Tensor, settings: Subtraction, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> Subtraction:
    rows, _, bins = x.shape
    of_alphas, of_floors, of_given = x.new_empty(3, rows, bins)
    outputs = [grad_x, of_alphas, of_floors, of_given]
    run_on_frames(_subtract_backward, [*_arguments(x, lengths, settings), grad], outputs)
    if not learn:
        return settings
    of_noise = None if settings.noise is None else of_given.sum_to_size(settings.noise.shape)
    return settings._replace(alpha=of_alphas.sum(0), floor=of_floors.sum(0), noise=of_noise)


def _accepts(x: Tensor, settings: Subtraction) -> bool:
    return settings.tracking is None and not x.is_complex() and has_a_value_for_each_bin(x, settings)


KERNEL: Kernel[Subtraction] = Kernel(_forward, _backward, learns=True, accepts=_accepts)
