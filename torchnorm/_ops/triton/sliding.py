"""Sliding CMVN, with a program for each tile.

A tile is no longer than a window, so all its frames' windows share a *core*. From one frame to the next, a window
loses at most one frame on the left and gains at most one on the right::

    window of the tile's first frame    L L L C C C C C
    of its second                         L L C C C C C R
    of its third                            L C C C C C R R
    of its last                               C C C C C R R R

So a window's sum is that of the core, plus a cumulative sum on either side. Sums are taken about the core's first
frame and hold nothing from outside the window, so float32 is enough after a loud past.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..plain import sliding
from ..plain.sliding import SlidingWindow
from ..records import Kernel
from .cmvn import LARGEST_SQUARED
from .global_cmvn import EPS
from .launch import helper, kernel, launch, scratch
from .tiles import (
    NOWHERE,
    Strip,
    Tile,
    at_least,
    column_zeros,
    constant_like,
    find_tile,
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

_LEAST_DEVIATION = tl.constexpr(EPS.value**0.5)
_FARTHEST = 1 << 30  # frames; no row is longer, and sums of two such numbers fit 32 bits
_FRAMES, _MEAN, _VAR = map(tl.constexpr, (sliding.FRAMES, sliding.MEAN, sliding.VAR))


class _Range(NamedTuple):
    start: tl.tensor
    end: tl.tensor


class _Priors(NamedTuple):
    speaker: tl.tensor
    mean: tl.tensor
    var: tl.tensor
    rows: tl.tensor
    """Those of ``speaker``."""


class _Windows(NamedTuple):
    """The windows of a tile's frames."""

    has_left: tl.tensor
    has_right: tl.tensor
    """Whether the next window lacks this one's first frame, and whether the one before lacks its last."""
    left: tl.tensor
    right: tl.tensor
    """Those frames less the origin, or 0."""
    share: tl.tensor
    """1 over the number of frames."""
    shift: tl.tensor
    """The mean less the origin."""
    scale: tl.tensor
    floored: tl.tensor
    output: tl.tensor


@helper
def _window_of(t: tl.tensor, count: tl.tensor, WINDOW: tl.constexpr) -> _Range:
    end = tl.maximum(t + WINDOW.after + 1, WINDOW.least)
    overshoot = tl.maximum(end - count, 0)
    return _Range(tl.maximum(tl.maximum(t - WINDOW.before, 0) - overshoot, 0), tl.minimum(end, count))


@helper
def _core_of(first: tl.tensor, count: tl.tensor, WINDOW: tl.constexpr, TILE: tl.constexpr) -> _Range:
    last = tl.minimum(first + TILE.frames, count) - 1
    return _Range(_window_of(last, count, WINDOW).start, _window_of(first, count, WINDOW).end)


@helper
def _core_sums(
    x: tl.tensor, strip: Strip, core: _Range, origin: tl.tensor, guard: tl.tensor, TILE: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The sum of the gaps to the origin, that of their squares after division by ``guard``, and the largest gaps."""
    sums = zeros(TILE)
    squares = zeros(TILE)
    peaks = zeros(TILE)
    inverse_guard = 1 / guard
    for first in range(core.start, core.end, TILE.frames):
        t = frames_from(first, TILE)
        gaps = tl.where(t < core.end, read(x, strip, t) - origin, 0)
        scaled = gaps * inverse_guard
        sums += gaps
        squares += scaled * scaled
        peaks = tl.maximum(peaks, tl.abs(gaps))
    return total(sums), total(squares), peaks


@helper
def _sides(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.cumsum(left, 0, reverse=True) + tl.cumsum(right, 0)


@helper
def _prior_sums(
    priors: _Priors,
    strip: Strip,
    missing: tl.tensor,
    origin: tl.tensor,
    guard: tl.tensor,
    WINDOW: tl.constexpr,
    TILE: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """How many of the ``missing`` frames the priors stand for, and then the results of ``_core_sums`` for those."""
    speaker = priors.speaker + strip.row % priors.rows * (3 * TILE.width)
    spoken = read_columns(speaker + _FRAMES * TILE.width, strip, 0, TILE)
    first = tl.minimum(missing, tl.minimum(spoken, constant_like(WINDOW.speaker_frames, spoken)))
    second = tl.minimum(missing - first, constant_like(WINDOW.global_frames, spoken))
    first_gap = tl.where(first > 0, read_columns(speaker + _MEAN * TILE.width, strip, 0, TILE) - origin, 0)
    second_gap = tl.where(second > 0, read_columns(priors.mean, strip, 0, TILE) - origin, 0)
    variances = first * read_columns(speaker + _VAR * TILE.width, strip, 0, TILE)
    variances += second * read_columns(priors.var, strip, 0, TILE)
    squares = first * (first_gap / guard) * (first_gap / guard) + second * (second_gap / guard) * (second_gap / guard)
    peaks = tl.maximum(tl.abs(first_gap), tl.abs(second_gap))
    return first + second, first * first_gap + second * second_gap, squares + variances / guard / guard, peaks


@helper
def _measure(x: tl.tensor, priors: _Priors, strip: Strip, WINDOW: tl.constexpr, TILE: tl.constexpr) -> _Windows:
    t = frames_from(strip.first, TILE)
    last = tl.minimum(strip.first + TILE.frames, strip.count) - 1
    own = _window_of(tl.minimum(t, last), strip.count, WINDOW)
    has_left = (t < last) & (_window_of(t + 1, strip.count, WINDOW).start > own.start)
    has_right = (t > strip.first) & (t <= last) & (_window_of(t - 1, strip.count, WINDOW).end < own.end)
    core = _core_of(strip.first, strip.count, WINDOW, TILE)
    origin = read(x, strip, core.start)
    left = tl.where(has_left, read(x, strip, own.start) - origin, 0)
    right = tl.where(has_right, read(x, strip, own.end - 1) - origin, 0)

    guard = column_zeros(TILE) + 1
    core_sum, core_squares, peaks = _core_sums(x, strip, core, origin, guard, TILE)
    frames = (own.end - own.start).to(TILE.dtype)
    sums = core_sum + _sides(left, right)
    if priors is not None:
        missing = WINDOW.before + 1 - frames
        filled, prior_sum, prior_squares, prior_peaks = _prior_sums(priors, strip, missing, origin, guard, WINDOW, TILE)
        frames += filled
        sums += prior_sum
        peaks = tl.maximum(peaks, prior_peaks)
    share = 1 / frames
    shift = sums * share
    scale = zeros(TILE) + 1
    floored = scale > 0
    if WINDOW.norm_vars:
        peak = tl.max(tl.maximum(peaks, tl.maximum(tl.abs(left), tl.abs(right))), 0, keep_dims=True)
        if tl.max(peak) > LARGEST_SQUARED:  # the squares may have overflowed
            guard = at_least(peak / LARGEST_SQUARED, 1)
            core_sum, core_squares, peaks = _core_sums(x, strip, core, origin, guard, TILE)
        squares = core_squares + _sides((left / guard) * (left / guard), (right / guard) * (right / guard))
        if priors is not None:
            filled, prior_sum, prior_squares, prior_peaks = _prior_sums(
                priors, strip, missing, origin, guard, WINDOW, TILE
            )
            squares += prior_squares
        deviation = tl.sqrt(at_least(squares * share - (shift / guard) * (shift / guard), 0)) * guard
        floored = deviation < constant_like(_LEAST_DEVIATION, deviation)
        scale = 1 / at_least(deviation, _LEAST_DEVIATION)
    output = (read(x, strip, t) - origin - shift) * scale
    return _Windows(has_left, has_right, left, right, share, shift, scale, floored, output)


@kernel
def _normalize(
    x: tl.tensor,
    lengths: tl.tensor,
    speaker: tl.tensor,
    mean: tl.tensor,
    var: tl.tensor,
    y: tl.tensor,
    speaker_rows: tl.int32,
    frames: tl.int32,
    WINDOW: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    result = zeros(TILE)
    if strip.first < strip.count:
        result = _measure(
            x, None if speaker is None else _Priors(speaker, mean, var, speaker_rows), strip, WINDOW, TILE
        ).output
    write(y, strip, frames_from(strip.first, TILE), result)


@kernel
def _send_back(
    x: tl.tensor,
    lengths: tl.tensor,
    speaker: tl.tensor,
    mean: tl.tensor,
    var: tl.tensor,
    grad: tl.tensor,
    to_self: tl.tensor,
    to_left: tl.tensor,
    to_right: tl.tensor,
    core_offsets: tl.tensor,
    core_slopes: tl.tensor,
    speaker_rows: tl.int32,
    frames: tl.int32,
    WINDOW: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Add up what a tile sends to each frame on its left and right, and the line that it sends to its whole core.

    No race: each sum is filed under the frame or the tile that sends it, so a program writes only its own places.
    """
    strip = find_tile(lengths, frames, TILE)
    if strip.first < strip.count:
        t = frames_from(strip.first, TILE)
        windows = _measure(
            x, None if speaker is None else _Priors(speaker, mean, var, speaker_rows), strip, WINDOW, TILE
        )
        direct = read(grad, strip, t) * windows.scale
        slope = tl.where(
            windows.floored | (t >= strip.count), 0, direct * windows.share * windows.output * windows.scale
        )
        offset = direct * windows.share - slope * windows.shift  # the line's value at the origin
        left = tl.cumsum(offset, 0) + tl.cumsum(slope, 0) * windows.left
        right = tl.cumsum(offset, 0, reverse=True) + tl.cumsum(slope, 0, reverse=True) * windows.right
        write(to_self, strip, t, direct)
        write(to_left, strip, t, tl.where(windows.has_left, left, 0))
        write(to_right, strip, t, tl.where(windows.has_right, right, 0))
        own = slot(strip, tiles_in_strip(frames, TILE), strip.first // TILE.frames)
        tl.store(core_offsets + own, total(offset), strip.inside)
        tl.store(core_slopes + own, total(slope), strip.inside)


@kernel
def _collect(
    x: tl.tensor,
    lengths: tl.tensor,
    to_self: tl.tensor,
    to_left: tl.tensor,
    to_right: tl.tensor,
    core_offsets: tl.tensor,
    core_slopes: tl.tensor,
    grad_x: tl.tensor,
    frames: tl.int32,
    WINDOW: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``grad_x``. What it reads was finished by the launch before."""
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    # While a window moves, it starts so many frames before its own frame.
    lag = tl.minimum(WINDOW.before + tl.maximum(WINDOW.least - strip.count, 0), strip.count)
    right_sender = tl.where(t < strip.count, t - WINDOW.after, NOWHERE)
    result = read(to_self, strip, t) - read(to_left, strip, t + lag) - read(to_right, strip, right_sender)

    # The frames whose windows can reach this tile. Those at a row's ends stand still, and reach farther.
    end = strip.first + TILE.frames
    first_sender = tl.where(strip.first < WINDOW.least, 0, strip.first - WINDOW.after)
    in_last_window = end > _window_of(strip.count - 1, strip.count, WINDOW).start
    past_senders = tl.where(in_last_window, strip.count, tl.minimum(end + lag, strip.count))
    past_senders = tl.where(strip.first < strip.count, past_senders, 0)
    values = read(x, strip, t)
    for sender in range(first_sender // TILE.frames, tiles_in_strip(past_senders, TILE)):
        core = _core_of(sender * TILE.frames, strip.count, WINDOW, TILE)
        place = slot(strip, tiles_in_strip(frames, TILE), sender)
        offset = tl.load(core_offsets + place, strip.inside, other=0)
        slope = tl.load(core_slopes + place, strip.inside, other=0)
        sent = offset + slope * (values - read(x, strip, core.start))
        result -= tl.where((t >= core.start) & (t < core.end), sent, 0)
    write(grad_x, strip, t, result)


def _tile(x: Tensor, window: SlidingWindow) -> Tile:
    usual = tile_for(x)
    span = window.before + window.after + 1
    frames = min(triton.next_power_of_2(span + 1) // 2, usual.frames)
    columns = min(usual.frames * usual.columns // frames, triton.next_power_of_2(usual.width))
    return tile_for(x, frames, columns)


def _bounded(window: SlidingWindow) -> SlidingWindow:
    before, after, least = (min(distance, _FARTHEST - 1) for distance in (window.before, window.after, window.least))
    return window._replace(before=before, after=after, least=least, speaker=None, mean=None, var=None)


def _speaker_rows(window: SlidingWindow) -> int:
    return 1 if window.speaker is None else len(window.speaker)


def _forward(x: Tensor, lengths: Tensor, window: SlidingWindow, y: Tensor) -> None:
    tile = _tile(x, window)
    options = (_speaker_rows(window), x.shape[1], _bounded(window), tile)
    launch(
        _normalize, tile.tile_count(x), tile.warps(), x, lengths, window.speaker, window.mean, window.var, y, *options
    )


def _backward(x: Tensor, lengths: Tensor, window: SlidingWindow, grad: Tensor, grad_x: Tensor) -> None:
    rows, frames, width = x.shape
    tile = _tile(x, window)
    to_frames = [scratch(x) for _ in ("self", "left", "right")]
    to_cores = [scratch(x, rows, tile.tiles_in_strip(x), width) for _ in ("offsets", "slopes")]
    options = (frames, _bounded(window), tile)
    tensors = (x, lengths, window.speaker, window.mean, window.var, grad, *to_frames, *to_cores)
    launch(_send_back, tile.tile_count(x), tile.warps(), *tensors, _speaker_rows(window), *options)
    launch(_collect, tile.tile_count(x), tile.warps(), x, lengths, *to_frames, *to_cores, grad_x, *options)


KERNEL: Kernel[SlidingWindow] = Kernel(_forward, _backward)
