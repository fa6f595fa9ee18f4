"""Spectral subtraction. A program walks a strip of bins; tracking first takes a launch for the frames' levels."""

import math
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..._core import precision
from ..plain import noise as plain_noise
from ..plain.subtraction import Rule, Subtraction, has_a_value_for_each_bin
from ..records import Kernel
from .launch import helper, kernel, launch, scratch
from .noise import find_levels, find_tracker, first_estimate, pairs_of, read_bins, track, track_backward
from .tiles import (
    NOWHERE,
    Strip,
    Tile,
    column_zeros,
    constant_like,
    find_strip,
    frames_from,
    read,
    read_columns,
    slot,
    tile_for,
    tiles_in_strip,
    total,
    write,
    zeros,
)

_TINY = tl.constexpr(precision.TINY)
_NO_PHASE = tl.constexpr(plain_noise.NO_PHASE)
_JULIUS = tl.constexpr(Rule.JULIUS.value)
_MAGNITUDE = tl.constexpr(Rule.MAGNITUDE.value)
_TILE_FRAMES = 32
_WARPS = 4
_BACKWARD_WARPS = 8  # with fewer, a thread runs out of registers


class _Form(NamedTuple):
    rule: int
    complex: bool


@helper
def _subtract(
    p: tl.tensor, noise: tl.tensor, alpha: tl.tensor, floor: tl.tensor, RULE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """What is left of the magnitudes ``p``, and where the floor stands in for that."""
    if RULE == _MAGNITUDE:
        left = p - alpha * noise
        floored = left < floor * p
    else:
        rest = p * p - alpha * (noise * noise)
        left = tl.where(rest <= constant_like(_TINY, rest), 0, tl.sqrt(rest))
        floored = rest < 0 if RULE == _JULIUS else left < floor * p
    return left, floored


@helper
def _per_magnitude(values: tl.tensor, magnitude: tl.tensor) -> tl.tensor:
    return tl.where(magnitude < constant_like(_NO_PHASE, magnitude), 0, values / magnitude)


@helper
def _write_bins(
    y: tl.tensor,
    strip: Strip,
    t: tl.tensor,
    real: tl.tensor,
    imaginary: tl.tensor,
    FORM: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    if FORM.complex:
        write(y, pairs_of(strip, TILE.width), t, real)
        write(y + 1, pairs_of(strip, TILE.width), t, imaginary)
    else:
        write(y, strip, t, real)


@kernel
def _clean(
    x: tl.tensor,
    lengths: tl.tensor,
    alphas: tl.tensor,
    floors: tl.tensor,
    given: tl.tensor,
    levels: tl.tensor,
    frames: tl.int32,
    given_stride: tl.int32,
    noise_frames: tl.int32,
    log_beta: tl.float64,
    FORM: tl.constexpr,
    TILE: tl.constexpr,
    y: tl.tensor,
) -> None:
    """No race: a program writes only its own strip of ``y``, and reads nothing that the launch writes."""
    strip = find_strip(lengths, frames, TILE)
    alpha = read_columns(alphas, strip, 0, TILE)
    floor = read_columns(floors, strip, 0, TILE)
    latest = first_estimate(x, given, given_stride, tl.minimum(noise_frames, strip.count), strip, FORM.complex, TILE)
    for first in range(0, frames, TILE.frames):
        t = frames_from(first, TILE)
        bins = read_bins(x, strip, t, TILE.width, FORM.complex)
        noise = latest
        if levels is not None:
            noise, latest = track(find_tracker(levels, log_beta, strip, t, TILE), bins.magnitude, latest, TILE)
        left, floored = _subtract(bins.magnitude, noise, alpha, floor, FORM.rule)
        result = tl.where(floored, floor * bins.magnitude, left)
        if FORM.complex:
            ratio = _per_magnitude(result, bins.magnitude)
            _write_bins(y, strip, t, bins.real * ratio, bins.imaginary * ratio, FORM, TILE)
        else:
            write(y, strip, t, result)


@kernel
def _clean_backward(
    x: tl.tensor,
    lengths: tl.tensor,
    alphas: tl.tensor,
    floors: tl.tensor,
    given: tl.tensor,
    levels: tl.tensor,
    frames: tl.int32,
    given_stride: tl.int32,
    noise_frames: tl.int32,
    log_beta: tl.float64,
    FORM: tl.constexpr,
    TILE: tl.constexpr,
    grad: tl.tensor,
    grad_x: tl.tensor,
    tracked: tl.tensor,
    waiting: tl.tensor,
    of_alphas: tl.tensor,
    of_floors: tl.tensor,
    of_starts: tl.tensor,
) -> None:
    """The gradients of the leading frames lie in ``waiting`` until that of the first noise estimate is known.

    No race: a program touches only its own strip and slot. It reads ``tracked`` and ``waiting`` after a barrier that
    follows their writing, and writes each frame of ``grad_x`` once.
    """
    strip = find_strip(lengths, frames, TILE)
    alpha = read_columns(alphas, strip, 0, TILE)
    floor = read_columns(floors, strip, 0, TILE)
    leading = tl.minimum(noise_frames, strip.count)
    start = first_estimate(x, given, given_stride, leading, strip, FORM.complex, TILE)
    if levels is not None:
        latest = start
        for first in range(0, strip.count, TILE.frames):
            t = frames_from(first, TILE)
            magnitudes = read_bins(x, strip, t, TILE.width, FORM.complex).magnitude
            estimates, latest = track(find_tracker(levels, log_beta, strip, t, TILE), magnitudes, latest, TILE)
            write(tracked, strip, t, estimates)
        tl.debug_barrier()

    of_start = column_zeros(TILE)
    of_alpha = zeros(TILE)
    of_floor = zeros(TILE)
    tiles = tiles_in_strip(frames, TILE)
    for done in range(tiles):
        t = frames_from((tiles - 1 - done) * TILE.frames, TILE)
        bins = read_bins(x, strip, t, TILE.width, FORM.complex)
        incoming = read_bins(grad, strip, t, TILE.width, FORM.complex)
        p = bins.magnitude
        g = incoming.real
        if FORM.complex:
            g = _per_magnitude(bins.real * incoming.real + bins.imaginary * incoming.imaginary, p)
        noise = start
        if levels is not None:
            noise = read(tracked, strip, t)
        left, floored = _subtract(p, noise, alpha, floor, FORM.rule)
        if FORM.rule == _MAGNITUDE:
            h = tl.where(floored, 0, g)
            of_p = h
            of_noise = -h * alpha
            of_alpha -= h * noise
        else:
            h = tl.where(floored | (left == 0), 0, g / left)
            of_p = h * p
            of_noise = -h * alpha * noise
            of_alpha -= h * noise * noise / 2
        of_p += tl.where(floored, g * floor, 0)
        of_floor += tl.where(floored, g * p, 0)
        if levels is not None:
            tracker = find_tracker(levels, log_beta, strip, t, TILE)
            through_noise, of_start = track_backward(tracker, of_noise, of_start, TILE)
            of_p += through_noise
        else:
            of_start += total(of_noise)
        real = of_p
        imaginary = of_p
        if FORM.complex:
            ratio = _per_magnitude(tl.where(floored, floor * p, left), p)
            radial = _per_magnitude(of_p - g * ratio, p)
            real = incoming.real * ratio + bins.real * radial
            imaginary = incoming.imaginary * ratio + bins.imaginary * radial
        _write_bins(waiting, strip, tl.where(t < leading, t, NOWHERE), real, imaginary, FORM, TILE)
        _write_bins(grad_x, strip, tl.where(t < leading, NOWHERE, t), real, imaginary, FORM, TILE)
    tl.debug_barrier()

    of_leading = of_start / tl.maximum(leading, 1)
    for first in range(0, leading, TILE.frames):
        t = tl.where(frames_from(first, TILE) < leading, frames_from(first, TILE), NOWHERE)
        own = read_bins(waiting, strip, t, TILE.width, FORM.complex)
        if FORM.complex:
            bins = read_bins(x, strip, t, TILE.width, FORM.complex)
            radial = _per_magnitude(of_leading, bins.magnitude)
            _write_bins(
                grad_x, strip, t, own.real + bins.real * radial, own.imaginary + bins.imaginary * radial, FORM, TILE
            )
        else:
            write(grad_x, strip, t, own.real + of_leading)
    tl.store(of_alphas + slot(strip, 1, 0), total(of_alpha), strip.inside)
    tl.store(of_floors + slot(strip, 1, 0), total(of_floor), strip.inside)
    tl.store(of_starts + slot(strip, 1, 0), of_start, strip.inside)


def _as_real(x: Tensor) -> Tensor:
    return torch.view_as_real(x) if x.is_complex() else x


def _shared_arguments(x: Tensor, lengths: Tensor, settings: Subtraction, tile: Tile) -> tuple[Any, ...]:
    rows, frames, bins = x.shape
    levels = None
    if settings.tracking is not None:
        levels = scratch(x, rows, frames)
        whole_frames = tile_for(x, frames=16, columns=64, width=1)  # one program goes across all the bins
        arguments = (_as_real(x), lengths, levels, frames, bins, x.is_complex(), whole_frames)
        launch(find_levels, whole_frames.tile_count(x), whole_frames.warps(), *arguments)
    given_stride = bins if settings.noise is not None and len(settings.noise) > 1 else 0
    noise_frames = min(settings.noise_frames, frames) if settings.noise is None else 0
    log_beta = math.log(max(settings.tracking or 0, precision.TINY))
    tensors = (_as_real(x), lengths, settings.alpha, settings.floor, settings.noise, levels)
    return *tensors, frames, given_stride, noise_frames, log_beta, _Form(int(settings.rule), x.is_complex()), tile


def _forward(x: Tensor, lengths: Tensor, settings: Subtraction, y: Tensor) -> None:
    tile = tile_for(x, _TILE_FRAMES)
    launch(_clean, tile.strip_count(x), _WARPS, *_shared_arguments(x, lengths, settings, tile), _as_real(y))


def _backward(
    x: Tensor, lengths: Tensor, settings: Subtraction, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> Subtraction:
    rows, _, bins = x.shape
    tile = tile_for(x, _TILE_FRAMES)
    tracked = None if settings.tracking is None else scratch(x)
    waiting = scratch(_as_real(x))
    of_alphas, of_floors, of_starts = (scratch(x, rows, bins) for _ in range(3))
    tensors = (_as_real(grad), _as_real(grad_x), tracked, waiting, of_alphas, of_floors, of_starts)
    launch(
        _clean_backward, tile.strip_count(x), _BACKWARD_WARPS, *_shared_arguments(x, lengths, settings, tile), *tensors
    )
    if not learn:
        return settings
    of_noise = None if settings.noise is None else of_starts.sum_to_size(settings.noise.shape)
    return settings._replace(alpha=of_alphas.sum(0), floor=of_floors.sum(0), noise=of_noise)


KERNEL: Kernel[Subtraction] = Kernel(_forward, _backward, learns=True, accepts=has_a_value_for_each_bin)
