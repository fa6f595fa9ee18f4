"""Dividing a padded batch among programs, and reading and writing it.

A *strip* is a few neighbouring columns of one row, and a *tile* is a few neighbouring frames of a strip. A program
either has one tile, or walks along a whole strip tile by tile. ``read`` and ``write`` keep the layer contract: they
never touch the padding of an input, they put zeros in that of an output, and they convert half precision.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._core.batch import IMPOSSIBLE_LENGTHS
from ..._core.precision import real_dtype
from ..first_use import running_check
from ..records import strip_columns
from . import launch
from .launch import helper

_LARGEST_FLOAT16 = tl.constexpr(torch.finfo(torch.float16).max)
_INFINITY = tl.constexpr(float("inf"))
_IMPOSSIBLE_LENGTHS = tl.constexpr(IMPOSSIBLE_LENGTHS)
_VALUES_FOR_A_WARP = 256
NOWHERE = tl.constexpr(-1)
"""A frame index at which ``read`` gives 0 and ``write`` does nothing."""


class Tile(NamedTuple):
    """What is fixed when a kernel is compiled."""

    frames: int
    columns: int
    width: int
    """The number of columns of the whole tensor."""
    dtype: tl.dtype
    """That of the computation."""

    def warps(self) -> int:
        return max(self.frames * self.columns // _VALUES_FOR_A_WARP, 1)

    def strip_count(self, x: Tensor) -> int:
        return x.shape[0] * triton.cdiv(self.width, self.columns)

    def tiles_in_strip(self, x: Tensor) -> int:
        return triton.cdiv(x.shape[1], self.frames)

    def tile_count(self, x: Tensor) -> int:
        return self.strip_count(x) * self.tiles_in_strip(x)


def tile_for(x: Tensor, frames: int = 64, columns: int = 16, width: int | None = None) -> Tile:
    """By default a tile's frames are 64 bytes of float32 each, which is two whole sectors of a GPU's cache."""
    dtype = tl.float64 if real_dtype(x) == torch.float64 else tl.float32
    return Tile(frames, columns, x.shape[-1] if width is None else width, dtype)


def strip_tile_for(x: Tensor, frames: int | None = None) -> Tile:
    """For programs that walk along a strip. By default a narrower tile is longer, so the walk has fewer steps."""
    usual = tile_for(x)
    check = running_check.get()
    rows = x.shape[0] if check is None else check.rows_of_the_call
    columns = usual.columns if launch.large_tiles else strip_columns(rows)
    return tile_for(x, frames or usual.frames * usual.columns // columns, columns)


class Strip(NamedTuple):
    """A program's place in the batch. Offsets are 64-bit."""

    row: tl.tensor
    count: tl.tensor
    """The row's length."""
    frames: tl.tensor
    """The padded length."""
    first: tl.tensor
    """The first frame of the program's tile."""
    column: tl.tensor
    """``(1, columns)``."""
    inside: tl.tensor
    """Which of these columns exist."""
    start: tl.tensor
    """The offsets of the row's first frame."""
    stride: tl.tensor
    """The offset from one frame to the next."""


@helper
def length_of(lengths: tl.tensor, row: tl.tensor, most: tl.tensor) -> tl.tensor:
    """Lengths on a GPU come unchecked and in any integer dtype, since checking them would take several launches."""
    given = tl.load(lengths + row)
    length = tl.minimum(tl.maximum(given, 0), most).to(tl.int32)
    tl.device_assert(length == given, _IMPOSSIBLE_LENGTHS)
    return length


@helper
def strip_at(
    row: tl.tensor, count: tl.tensor, frames: tl.tensor, first: tl.tensor, number: tl.tensor, TILE: tl.constexpr
) -> Strip:
    column = number * TILE.columns + tl.arange(0, TILE.columns)[None, :]
    stride = tl.full((), TILE.width, tl.int64)
    return Strip(row, count, frames, first, column, column < TILE.width, row * frames * stride + column, stride)


@helper
def _place(lengths: tl.tensor, frames: tl.tensor, tiles: tl.tensor, TILE: tl.constexpr) -> Strip:
    strips: tl.constexpr = (TILE.width + TILE.columns - 1) // TILE.columns
    program = tl.program_id(0)
    row = (program // strips // tiles).to(tl.int64)
    first = program // strips % tiles * TILE.frames
    return strip_at(row, length_of(lengths, row, frames), frames, first, program % strips, TILE)


@helper
def find_strip(lengths: tl.tensor, frames: tl.tensor, TILE: tl.constexpr) -> Strip:
    """The place of one of ``strip_count`` programs."""
    return _place(lengths, frames, 1, TILE)


@helper
def tiles_in_strip(frames: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    return (frames + TILE.frames - 1) // TILE.frames


@helper
def find_tile(lengths: tl.tensor, frames: tl.tensor, TILE: tl.constexpr) -> Strip:
    """The place of one of ``tile_count`` programs."""
    return _place(lengths, frames, tiles_in_strip(frames, TILE), TILE)


@helper
def same_frames(strip: Strip, WIDTH: tl.constexpr, column: tl.tensor, inside: tl.tensor) -> Strip:
    """Other columns of the same frames, in a tensor of ``WIDTH`` columns."""
    stride = tl.full((), WIDTH, tl.int64)
    start = strip.row * strip.frames * stride + column
    return Strip(strip.row, strip.count, strip.frames, strip.first, column, inside, start, stride)


@helper
def in_length(strip: Strip, frames: tl.tensor) -> Strip:
    """The same place in a tensor of another padded length."""
    start = strip.row * frames * strip.stride + strip.column
    return Strip(strip.row, strip.count, frames, strip.first, strip.column, strip.inside, start, strip.stride)


@helper
def last_column(strip: Strip, WIDTH: tl.constexpr) -> Strip:
    """That of the same frames, where a front end keeps their energies."""
    column = tl.full((1, 1), WIDTH - 1, tl.int32)
    return same_frames(strip, WIDTH, column, column >= 0)


@helper
def frames_from(first: tl.tensor, TILE: tl.constexpr) -> tl.tensor:
    """The indices of a tile's frames, ``(frames, 1)``."""
    return first + tl.arange(0, TILE.frames)[:, None]


@helper
def zeros(TILE: tl.constexpr) -> tl.tensor:
    return tl.full((TILE.frames, TILE.columns), 0, TILE.dtype)


@helper
def column_zeros(TILE: tl.constexpr) -> tl.tensor:
    return tl.full((1, TILE.columns), 0, TILE.dtype)


@helper
def widened(values: tl.tensor) -> tl.tensor:
    if values.dtype != tl.float64:
        values = values.to(tl.float32)
    return values


@helper
def store(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Finite values stay finite in float16. Infinities pass, because loss scaling looks for them."""
    if pointers.dtype.element_ty == tl.float16:
        too_large = (tl.abs(values) > _LARGEST_FLOAT16) & (tl.abs(values) < _INFINITY)
        values = tl.where(too_large, tl.where(values < 0, -_LARGEST_FLOAT16, _LARGEST_FLOAT16), values)
    tl.store(pointers, values.to(pointers.dtype.element_ty), mask)


@helper
def read(x: tl.tensor, strip: Strip, t: tl.tensor) -> tl.tensor:
    """Frames ``t`` of the strip, and 0 outside the row."""
    mask = strip.inside & (t >= 0) & (t < strip.count)
    return widened(tl.load(x + (strip.start + strip.stride * t), mask, other=0))


@helper
def write(y: tl.tensor, strip: Strip, t: tl.tensor, values: tl.tensor) -> None:
    """Put ``values`` in frames ``t`` of the strip, or 0 where those are padding."""
    mask = strip.inside & (t >= 0) & (t < strip.frames)
    store(y + (strip.start + strip.stride * t), tl.where(t < strip.count, values, 0), mask)


@helper
def read_columns(vector: tl.tensor, strip: Strip, OTHER: tl.constexpr, TILE: tl.constexpr) -> tl.tensor:
    """The strip's part of a value for each column."""
    return tl.load(vector + strip.column, strip.inside, other=OTHER).to(TILE.dtype)


@helper
def slot(strip: Strip, slots: tl.tensor, index: tl.tensor) -> tl.tensor:
    """The strip's offsets at ``[row, index]`` in a tensor of ``(rows, slots, width)``, such as one of partial sums."""
    return (strip.row * slots + index) * strip.stride + strip.column


@helper
def total(values: tl.tensor) -> tl.tensor:
    """The sum along the first axis, which stays."""
    return tl.sum(values, 0, keep_dims=True)


@helper
def constant_like(VALUE: tl.constexpr, like: tl.tensor) -> tl.tensor:
    """A number in the dtype of a tensor. In a comparison or a choice, Triton would round a bare one to float32."""
    return tl.full((), VALUE, like.dtype)


@helper
def at_least(values: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """Unlike ``tl.maximum``, this passes NaN on."""
    lowest = tl.full((), 0, values.dtype) + floor
    return tl.where(values < lowest, lowest, values)


@helper
def product(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """``a @ b`` in full precision: by default Triton would round to TF32."""
    return tl.dot(a, b, input_precision="ieee", out_dtype=a.dtype)
