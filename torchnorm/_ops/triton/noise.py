"""The noise estimate, for the kernels of spectral subtraction.

Within a tile, let ``c[i]`` count the quiet frames up to frame ``i``. Tracking is then a matrix product::

    N[i] = beta^c[i] N_before + sum over the quiet j <= i of beta^(c[i] - c[j]) (1 - beta) P[j]
"""

from typing import NamedTuple

import triton.language as tl

from ..plain import noise as plain
from .launch import helper, kernel
from .tiles import Strip, find_tile, frames_from, product, read, read_columns, same_frames, total, zeros

_QUIET_SPAN = tl.constexpr(plain.QUIET_SPAN)
_QUIET_RATIO = tl.constexpr(plain.QUIET_RATIO)
_INFINITY = tl.constexpr(float("inf"))


class Bins(NamedTuple):
    real: tl.tensor
    imaginary: tl.tensor
    magnitude: tl.tensor


class Tracker(NamedTuple):
    """How the noise is tracked through one tile."""

    intake: tl.tensor
    """``1 - beta`` at quiet frames, and 0 at the others."""
    updates: tl.tensor
    """``c``."""
    log_beta: tl.tensor


@helper
def pairs_of(strip: Strip, WIDTH: tl.constexpr) -> Strip:
    """The real parts of the strip in a complex tensor. Each is followed by its imaginary part."""
    return same_frames(strip, 2 * WIDTH, 2 * strip.column, strip.inside)


@helper
def read_bins(x: tl.tensor, strip: Strip, t: tl.tensor, WIDTH: tl.constexpr, COMPLEX: tl.constexpr) -> Bins:
    if COMPLEX:
        real = read(x, pairs_of(strip, WIDTH), t)
        imaginary = read(x + 1, pairs_of(strip, WIDTH), t)
        bins = Bins(real, imaginary, tl.sqrt(real * real + imaginary * imaginary))
    else:
        magnitude = read(x, strip, t)
        bins = Bins(magnitude, magnitude, magnitude)
    return bins


@kernel
def find_levels(
    x: tl.tensor,
    lengths: tl.tensor,
    levels: tl.tensor,
    frames: tl.int32,
    BINS: tl.constexpr,
    COMPLEX: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Each frame's mean magnitude. No race: a program writes only its own frames of ``levels``."""
    place = find_tile(lengths, frames, TILE)
    t = frames_from(place.first, TILE)
    sums = zeros(TILE)
    for first in range(0, BINS, TILE.columns):
        column = first + place.column
        sums += read_bins(x, same_frames(place, BINS, column, column < BINS), t, BINS, COMPLEX).magnitude
    tl.store(levels + (place.row * frames + t), tl.sum(sums, 1, keep_dims=True) / BINS, t < frames)


@helper
def first_estimate(
    x: tl.tensor,
    given: tl.tensor,
    given_stride: tl.tensor,
    leading: tl.tensor,
    strip: Strip,
    COMPLEX: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """The ``given`` noise, or else the mean of the ``leading`` frames."""
    if given is not None:
        noise = read_columns(given + strip.row * given_stride, strip, 0, TILE)
    else:
        sums = zeros(TILE)
        for first in range(0, leading, TILE.frames):
            t = frames_from(first, TILE)
            sums += tl.where(t < leading, read_bins(x, strip, t, TILE.width, COMPLEX).magnitude, 0)
        noise = total(sums) / tl.maximum(leading, 1)
    return noise


@helper
def find_tracker(levels: tl.tensor, log_beta: tl.tensor, strip: Strip, t: tl.tensor, TILE: tl.constexpr) -> Tracker:
    row_levels = levels + strip.row * strip.frames
    past = t - tl.arange(0, _QUIET_SPAN)[None, :]
    recent = tl.load(row_levels + past, (past >= 0) & (past < strip.count), other=_INFINITY)
    level = tl.load(row_levels + t, t < strip.count, other=0)
    quiet = (t < strip.count) & (level <= tl.min(recent, 1, keep_dims=True) * _QUIET_RATIO)
    log_beta = tl.full((), log_beta, TILE.dtype)
    return Tracker(tl.where(quiet, 1 - tl.exp(log_beta), 0), tl.cumsum(quiet.to(tl.int32), 0), log_beta)


@helper
def _decay(tracker: Tracker, updates: tl.tensor) -> tl.tensor:
    return tl.exp(tracker.log_beta * updates)


@helper
def _transfers(tracker: Tracker, DIRECTION: tl.constexpr, TILE: tl.constexpr) -> tl.tensor:
    """``beta^(c[i] - c[j])`` for ``j <= i``; with a ``DIRECTION`` of -1, its transpose."""
    index = tl.arange(0, TILE.frames)
    is_later = (index[:, None] - index[None, :]) * DIRECTION >= 0
    between = (tracker.updates - tl.trans(tracker.updates)) * DIRECTION
    return tl.where(is_later, _decay(tracker, between), 0)


@helper
def track(
    tracker: Tracker, magnitudes: tl.tensor, before: tl.tensor, TILE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The noise at each frame of the tile, and that at its last."""
    taken = tl.where(tracker.intake > 0, tracker.intake * magnitudes, 0)
    noise = _decay(tracker, tracker.updates) * before + product(_transfers(tracker, 1, TILE), taken)
    return noise, total(tl.where(frames_from(0, TILE) == TILE.frames - 1, noise, 0))


@helper
def track_backward(
    tracker: Tracker, of_noise: tl.tensor, of_last: tl.tensor, TILE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The gradients of the magnitudes, and of the noise before the tile. ``of_last`` comes from the later tiles."""
    of_noise += tl.where(frames_from(0, TILE) == TILE.frames - 1, of_last, 0)
    of_magnitudes = tracker.intake * product(_transfers(tracker, -1, TILE), of_noise)
    return of_magnitudes, total(_decay(tracker, tracker.updates) * of_noise)
