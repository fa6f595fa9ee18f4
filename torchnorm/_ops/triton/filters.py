"""The linear filter along time.

Without feedback, a program has one tile. With feedback it walks a strip, and solves the recurrence for a whole tile
at once. As matrices over a tile's frames, let ``A`` hold the feedback from within the tile and ``spill`` that from the
tile before. Then ``y = u + A y + spill y_before``, and so::

    y = response (u + spill y_before),  where response = I + A + A^2 + ... = (I + A) (I + A^2) (I + A^4) ...

The gradient uses the transposes, and walks the other way. A NaN also reaches the earlier frames of its own tile.
"""

from typing import NamedTuple

import triton.language as tl
from torch import Tensor

from ..plain.filters import HIGHEST_ORDER, LinearFilter
from ..records import Kernel
from .launch import helper, kernel, launch, scratch
from .taps import Shape, apply_taps, apply_taps_backward, is_filtered, ramp_of, read_drive, read_source
from .tiles import (
    NOWHERE,
    Strip,
    find_strip,
    find_tile,
    frames_from,
    product,
    read,
    slot,
    strip_tile_for,
    tile_for,
    tiles_in_strip,
    total,
    write,
    zeros,
)

_SQUARINGS = tl.constexpr(HIGHEST_ORDER.bit_length() - 2)  # A to the power of a tile's length is 0
_WALKING_WARPS = 4


class _Recurrence(NamedTuple):
    response: tl.tensor
    spill: tl.tensor


@helper
def _read_feedback(feedback_tensor: tl.tensor, feedback: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    weight = tl.full((), feedback, TILE.dtype)
    if feedback_tensor is not None:
        weight = tl.load(feedback_tensor)
    return weight


@helper
def _recurrence(weight: tl.tensor, DIRECTION: tl.constexpr, SHAPE: tl.constexpr, TILE: tl.constexpr) -> _Recurrence:
    """``DIRECTION`` is 1 for the filter, and -1 for the transposes."""
    index = tl.arange(0, TILE.frames)
    lag = (index[:, None] - index[None, :]) * DIRECTION
    power = tl.where((lag >= 1) & (lag <= SHAPE.order), weight, 0)
    response = tl.where(lag == 0, 1, power)
    for _ in range(_SQUARINGS):
        power = product(power, power)
        response += product(response, power)
    return _Recurrence(response, tl.where(lag + TILE.frames <= SHAPE.order, weight, 0))


@helper
def _with_edges(
    filtered: tl.tensor, x: tl.tensor, strip: Strip, t: tl.tensor, SHAPE: tl.constexpr, TILE: tl.constexpr
) -> tl.tensor:
    edges = zeros(TILE)
    if SHAPE.keep_edges:
        edges = read(x, strip, t)
    return tl.where(is_filtered(t, strip, SHAPE), filtered, edges)


@helper
def _walk(
    x: tl.tensor,
    taps: tl.tensor,
    feedback: tl.tensor,
    y: tl.tensor,
    strip: Strip,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The first tile ends where filtering starts, so no tile has unfiltered frames before filtered ones."""
    recurrence = _recurrence(feedback, 1, SHAPE, TILE)
    result = zeros(TILE)
    for first in range(SHAPE.head - TILE.frames, strip.frames, TILE.frames):
        t = frames_from(first, TILE)
        drive = apply_taps(x, taps, strip, t, SHAPE, TILE) + product(recurrence.spill, result)
        result = _with_edges(product(recurrence.response, drive), x, strip, t, SHAPE, TILE)
        write(y, strip, t, result)


@kernel
def _filter_tiles(
    x: tl.tensor,
    lengths: tl.tensor,
    taps: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    write(y, strip, t, _with_edges(apply_taps(x, taps, strip, t, SHAPE, TILE), x, strip, t, SHAPE, TILE))


@kernel
def _filter_strips(
    x: tl.tensor,
    lengths: tl.tensor,
    taps: tl.tensor,
    feedback_tensor: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    feedback: tl.float64,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own strip of ``y``, and keeps the outputs that it feeds back in registers."""
    _walk(x, taps, _read_feedback(feedback_tensor, feedback, TILE), y, find_strip(lengths, frames, TILE), SHAPE, TILE)


@kernel
def _feedback_backward(
    grad: tl.tensor,
    lengths: tl.tensor,
    taps: tl.tensor,
    feedback_tensor: tl.tensor,
    drive: tl.tensor,
    x: tl.tensor,
    y: tl.tensor,
    of_feedback: tl.tensor,
    frames: tl.int32,
    feedback: tl.float64,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """``drive`` gets the drive of each filtered frame, and the gradient of each other frame's output.

    With ``x``, it filters that again into ``y`` and leaves each row's ``dfeedback``. No race: a program touches only
    its own strip and slot, and a barrier stands between its threads' writing ``y`` and their reading it.
    """
    strip = find_strip(lengths, frames, TILE)
    weight = _read_feedback(feedback_tensor, feedback, TILE)
    if x is not None:
        _walk(x, taps, weight, y, strip, SHAPE, TILE)
        tl.debug_barrier()
    recurrence = _recurrence(weight, -1, SHAPE, TILE)
    later = zeros(TILE)
    products = zeros(TILE)
    tiles = tiles_in_strip(tl.maximum(strip.count - SHAPE.head, 0), TILE)
    for done in range(tiles + 1):
        t = frames_from(SHAPE.head + (tiles - 1 - done) * TILE.frames, TILE)
        filtered = is_filtered(t, strip, SHAPE)
        incoming = read(grad, strip, t) + product(recurrence.spill, later)
        later = tl.where(filtered, product(recurrence.response, tl.where(filtered, incoming, 0)), 0)
        write(drive, strip, t, tl.where(filtered, later, incoming))
        if x is not None:
            for lag in range(1, SHAPE.order + 1):
                products += later * read(y, strip, t - lag)
    if x is not None:
        tl.store(of_feedback + slot(strip, 1, 0), total(products), strip.inside)


@kernel
def _taps_backward(
    drive: tl.tensor,
    lengths: tl.tensor,
    taps: tl.tensor,
    grad_x: tl.tensor,
    x: tl.tensor,
    of_taps: tl.tensor,
    frames: tl.int32,
    SHAPE: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """With ``x``, it also leaves each tile's ``dtaps``.

    No race: a program gathers the gradient of its own tile, and writes only that and its own slots of ``of_taps``.
    """
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    result = apply_taps_backward(drive, taps, strip, t, SHAPE, TILE)
    if SHAPE.keep_edges:
        result += read(drive, strip, tl.where(is_filtered(t, strip, SHAPE), NOWHERE, t))
    write(grad_x, strip, t, result)
    if x is not None:
        own_drive = read_drive(drive, strip, t, SHAPE)
        slots = tiles_in_strip(frames, TILE).to(tl.int64) * SHAPE.taps
        first_slot = (strip.first // TILE.frames).to(tl.int64) * SHAPE.taps
        for k in range(SHAPE.taps):
            of_tap = total(own_drive * read_source(x, strip, t, k, SHAPE))
            tl.store(of_taps + slot(strip, slots, first_slot + k), of_tap, strip.inside)


def _shape(settings: LinearFilter) -> Shape:
    return Shape(
        taps=len(settings.taps) if settings.column_taps is None else settings.column_taps.shape[1],
        ramp=ramp_of(settings.taps) if settings.column_taps is None else None,
        origin=settings.origin,
        zero_sum=settings.zero_sum,
        order=settings.order,
        head=settings.head,
        tail=settings.tail,
        keep_edges=settings.keep_edges,
    )


def _forward(x: Tensor, lengths: Tensor, settings: LinearFilter, y: Tensor) -> None:
    taps = settings.column_taps
    shape = _shape(settings)
    if settings.order:
        tile = strip_tile_for(x, HIGHEST_ORDER)
        tensors = (x, lengths, taps, settings.feedback_tensor, y)
        launch(
            _filter_strips, tile.strip_count(x), _WALKING_WARPS, *tensors, x.shape[1], settings.feedback, shape, tile
        )
    else:
        tile = tile_for(x)
        launch(_filter_tiles, tile.tile_count(x), tile.warps(), x, lengths, taps, y, x.shape[1], shape, tile)


def _backward(
    x: Tensor, lengths: Tensor, settings: LinearFilter, grad: Tensor, grad_x: Tensor, learn: bool = False
) -> LinearFilter:
    rows, frames, width = x.shape
    taps = settings.column_taps
    shape = _shape(settings)
    drive = grad
    if settings.order:
        tile = strip_tile_for(x, HIGHEST_ORDER)
        drive = scratch(x)
        of_feedback = scratch(x, rows, width) if learn and settings.feedback_tensor is not None else None
        learning = (None, None, None) if of_feedback is None else (x, scratch(x), of_feedback)
        tensors = (grad, lengths, taps, settings.feedback_tensor, drive, *learning)
        launch(
            _feedback_backward, tile.strip_count(x), _WALKING_WARPS, *tensors, frames, settings.feedback, shape, tile
        )
        if of_feedback is not None:
            settings = settings._replace(feedback_tensor=of_feedback.sum())
    tile = tile_for(x)
    of_taps = scratch(x, rows * tile.tiles_in_strip(x), shape.taps, width) if learn and taps is not None else None
    tensors = (drive, lengths, taps, grad_x, None if of_taps is None else x, of_taps)
    launch(_taps_backward, tile.tile_count(x), tile.warps(), *tensors, frames, shape, tile)
    return settings if of_taps is None else settings._replace(column_taps=of_taps.sum(0).mT)


def _accepts(x: Tensor, settings: LinearFilter) -> bool:
    """A tile's columns share the matrices of the recurrence."""
    has_one_feedback = settings.feedback_tensor is None or settings.feedback_tensor.ndim == 0
    return has_one_feedback and (settings.column_taps is not None or ramp_of(settings.taps) is not None)


KERNEL: Kernel[LinearFilter] = Kernel(_forward, _backward, learns=True, accepts=_accepts)
