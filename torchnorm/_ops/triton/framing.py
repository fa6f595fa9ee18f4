"""From samples to windowed frames, and back: the kernels on either side of the FFT's real end.

The FFT's tensors are padded to ``fft_frames``, a round number for which cuFFT is likely to have a plan.
"""

import triton
import triton.language as tl
from torch import Tensor

from ..._core import batch
from ..plain.analysis import Analysis
from ..plain.fourier import rounded_up
from . import launch as launching
from .launch import helper, kernel, launch, scratch
from .tiles import (
    Strip,
    Tile,
    find_tile,
    frames_from,
    in_length,
    last_column,
    read,
    same_frames,
    store,
    tile_for,
    widened,
    write,
    zeros,
)

_FULL_SCALE = tl.constexpr(batch.FULL_SCALE)
_SAMPLES_FOR_A_PROGRAM = 1024
_WARPS = 4


@helper
def _positions(place: Strip, first: tl.tensor, WIDTH: tl.constexpr, USED: tl.constexpr) -> Strip:
    """Positions from ``first`` on within the program's frames, in a tensor that has ``WIDTH`` of them."""
    n = first + place.column
    return same_frames(place, WIDTH, n, n < USED)


@helper
def _read_samples(row: tl.tensor, place: Strip, t: tl.tensor, n: tl.tensor, FRAMING: tl.constexpr) -> tl.tensor:
    return widened(tl.load(row + (t * FRAMING.shift + n), (t < place.count) & (n < FRAMING.size), other=0))


@helper
def _frame_means(row: tl.tensor, place: Strip, t: tl.tensor, FRAMING: tl.constexpr, TILE: tl.constexpr) -> tl.tensor:
    """What is subtracted from each frame."""
    means = tl.full((TILE.frames, 1), 0, TILE.dtype)
    if FRAMING.zero_mean:
        sums = zeros(TILE)
        for first in range(0, FRAMING.size, TILE.columns):
            sums += _read_samples(row, place, t, first + place.column, FRAMING)
        means = tl.sum(sums, 1, keep_dims=True) / FRAMING.size
    return means


@helper
def _read_window(window: tl.tensor, n: tl.tensor, FRAMING: tl.constexpr) -> tl.tensor:
    return tl.load(window + n, n < FRAMING.size, other=0)


@kernel
def _cut_frames(
    x: tl.tensor,
    lengths: tl.tensor,
    window: tl.tensor,
    windowed: tl.tensor,
    y: tl.tensor,
    samples: tl.int32,
    frames: tl.int32,
    fft_frames: tl.int32,
    RESULT_WIDTH: tl.constexpr,
    FRAMING: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Fill ``windowed`` up to the FFT's size, and the last column of ``y``.

    No race: a program writes only its own frames of both, and reads nothing that the launch writes.
    """
    place = find_tile(lengths, fft_frames, TILE)
    t = frames_from(place.first, TILE)
    row = x + place.row * samples
    means = _frame_means(row, place, t, FRAMING, TILE)
    coefficient = tl.full((), FRAMING.preemphasis, TILE.dtype)
    energies = zeros(TILE)
    for first in range(0, FRAMING.fft_size, TILE.columns):
        n = first + place.column
        current = tl.where(n < FRAMING.size, _read_samples(row, place, t, n, FRAMING) - means, 0)
        previous = _read_samples(row, place, t, tl.maximum(n - 1, 0), FRAMING) - means
        result = (current - coefficient * previous) * _read_window(window, n, FRAMING)
        write(windowed, _positions(place, first, FRAMING.fft_size, FRAMING.fft_size), t, result)
        measured = current * _FULL_SCALE if FRAMING.raw_energy else result
        energies += measured * measured
    if y is not None:
        write(y, last_column(in_length(place, frames), RESULT_WIDTH), t, tl.sum(energies, 1, keep_dims=True))


@helper
def _before_window(
    of_windowed: tl.tensor,
    windowed: tl.tensor,
    window: tl.tensor,
    of_energy: tl.tensor,
    place: Strip,
    t: tl.tensor,
    first: tl.tensor,
    FRAMING: tl.constexpr,
) -> tl.tensor:
    """``v`` at the positions from ``first`` on."""
    positions = _positions(place, first, FRAMING.fft_size, FRAMING.size)
    of_w = read(of_windowed, positions, t)
    if not FRAMING.raw_energy:
        of_w += 2 * of_energy * read(windowed, positions, t)
    return of_w * _read_window(window, positions.column, FRAMING)


@kernel
def _cut_frames_backward(
    x: tl.tensor,
    lengths: tl.tensor,
    window: tl.tensor,
    windowed: tl.tensor,
    of_windowed: tl.tensor,
    grad: tl.tensor,
    of_frames: tl.tensor,
    mean_grads: tl.tensor,
    samples: tl.int32,
    frames: tl.int32,
    fft_frames: tl.int32,
    RESULT_WIDTH: tl.constexpr,
    FRAMING: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Leave each frame's ``df``, and its mean.

    No race: a program writes only its own frames of both, and reads nothing that the launch writes.
    """
    place = find_tile(lengths, frames, TILE)
    t = frames_from(place.first, TILE)
    row = x + place.row * samples
    means = _frame_means(row, place, t, FRAMING, TILE)
    coefficient = tl.full((), FRAMING.preemphasis, TILE.dtype)
    of_energy = read(grad, last_column(place, RESULT_WIDTH), t)
    in_fft = in_length(place, fft_frames)
    sums = zeros(TILE)
    for first in range(0, FRAMING.size, TILE.columns):
        n = first + place.column
        own = _before_window(of_windowed, windowed, window, of_energy, in_fft, t, first, FRAMING)
        following = _before_window(of_windowed, windowed, window, of_energy, in_fft, t, first + 1, FRAMING)
        result = own - coefficient * (following + tl.where(n == 0, own, 0))
        if FRAMING.raw_energy:
            current = tl.where(n < FRAMING.size, _read_samples(row, place, t, n, FRAMING) - means, 0)
            result += 2 * of_energy * (current * _FULL_SCALE) * _FULL_SCALE
        write(of_frames, _positions(place, first, FRAMING.size, FRAMING.size), t, result)
        sums += result
    tl.store(mean_grads + (place.row * frames + t), tl.sum(sums, 1, keep_dims=True) / FRAMING.size, t < frames)


@kernel
def _overlap_add(
    of_frames: tl.tensor,
    lengths: tl.tensor,
    mean_grads: tl.tensor,
    grad_x: tl.tensor,
    samples: tl.int32,
    frames: tl.int32,
    FRAMING: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """No race: a program gathers the gradient of its own samples from the frames that hold them."""
    blocks = (samples + BLOCK - 1) // BLOCK
    row = (tl.program_id(0) // blocks).to(tl.int64)
    sample = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    count = tl.load(lengths + row)
    result = tl.full((BLOCK,), 0, of_frames.dtype.element_ty)
    for earlier in range((FRAMING.size + FRAMING.shift - 1) // FRAMING.shift):
        t = sample // FRAMING.shift - earlier
        n = sample - t * FRAMING.shift
        holds = (t >= 0) & (t < count) & (n < FRAMING.size)
        result += tl.load(of_frames + ((row * frames + t) * FRAMING.size + n), holds, other=0)
        if FRAMING.zero_mean:
            result -= tl.load(mean_grads + (row * frames + t), holds, other=0)
    store(grad_x + (row * samples + sample), result, sample < samples)


def _tile(x: Tensor) -> Tile:
    """One program goes along whole frames."""
    return tile_for(x, frames=128 if launching.large_tiles else 8, columns=128, width=1)


def windowed_frames(x: Tensor, lengths: Tensor, settings: Analysis, result: Tensor, with_energy: bool) -> Tensor:
    """The FFT's input. ``result`` is the operation's, or its gradient; ``with_energy``, its last column is filled."""
    rows, frames, _ = result.shape
    tile = _tile(x)
    windowed = scratch(x, rows, rounded_up(frames), settings.framing.fft_size)
    tensors = (x, lengths, settings.window, windowed, result if with_energy else None)
    options = (x.shape[1], frames, windowed.shape[1], result.shape[2], settings.framing, tile)
    launch(_cut_frames, tile.tile_count(windowed), tile.warps(), *tensors, *options)
    return windowed


def frames_backward(
    x: Tensor, lengths: Tensor, settings: Analysis, windowed: Tensor, of_windowed: Tensor, grad: Tensor, grad_x: Tensor
) -> None:
    """Fill ``grad_x``, from the gradient of the FFT's input and the energy's in the last column of ``grad``."""
    rows, frames, _ = grad.shape
    samples = x.shape[1]
    tile = _tile(x)
    of_frames = scratch(x, rows, frames, settings.framing.size)
    mean_grads = scratch(x, rows, frames)
    tensors = (x, lengths, settings.window, windowed, of_windowed, grad, of_frames, mean_grads)
    options = (samples, frames, windowed.shape[1], grad.shape[2], settings.framing, tile)
    launch(_cut_frames_backward, tile.tile_count(grad), tile.warps(), *tensors, *options)
    programs = rows * triton.cdiv(samples, _SAMPLES_FOR_A_PROGRAM)
    sums = (of_frames, lengths, mean_grads, grad_x)
    launch(_overlap_add, programs, _WARPS, *sums, samples, frames, settings.framing, _SAMPLES_FOR_A_PROGRAM)
