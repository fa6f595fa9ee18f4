"""From samples to spectra or filter-bank outputs: framing, PyTorch's FFT, and one kernel for all that follows it."""

from typing import NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from ..._core import precision
from ..plain.analysis import Analysis
from ..records import Kernel
from .framing import frames_backward, windowed_frames
from .launch import helper, kernel, launch
from .noise import pairs_of
from .tiles import (
    Strip,
    constant_like,
    find_tile,
    frames_from,
    in_length,
    product,
    read,
    same_frames,
    tile_for,
    write,
    zeros,
)

_TINY = tl.constexpr(precision.TINY)
_BLOCK = 32  # frames, bins or channels


class _Layout(NamedTuple):
    fft_size: int
    bins: int
    columns: int
    """Of the result, without the energy: the channels, or without a bank the bins."""
    power: bool


@helper
def _squared_magnitudes(
    transform: tl.tensor, bins: Strip, t: tl.tensor, LAYOUT: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """They come after the real and the imaginary parts."""
    real = read(transform, pairs_of(bins, LAYOUT.bins), t)
    imaginary = read(transform + 1, pairs_of(bins, LAYOUT.bins), t)
    return real, imaginary, real * real + imaginary * imaginary


@helper
def _spectrum(transform: tl.tensor, bins: Strip, t: tl.tensor, LAYOUT: tl.constexpr) -> tl.tensor:
    _, _, result = _squared_magnitudes(transform, bins, t, LAYOUT)
    if not LAYOUT.power:
        result = tl.where(result <= constant_like(_TINY, result), 0, tl.sqrt(result))
    return result


@helper
def _read_bank(bank: tl.tensor, k: tl.tensor, channel: tl.tensor, LAYOUT: tl.constexpr) -> tl.tensor:
    return tl.load(bank + (k * LAYOUT.columns + channel), (k < LAYOUT.bins) & (channel < LAYOUT.columns), other=0)


@kernel
def _apply_bank(
    transform: tl.tensor,
    lengths: tl.tensor,
    bank: tl.tensor,
    y: tl.tensor,
    frames: tl.int32,
    fft_frames: tl.int32,
    bank_stride: tl.int32,
    LAYOUT: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """No race: a program writes only its own tile of ``y``, and reads nothing that the launch writes."""
    strip = find_tile(lengths, frames, TILE)
    t = frames_from(strip.first, TILE)
    in_fft = in_length(strip, fft_frames)
    if bank is None:
        result = _spectrum(transform, in_fft, t, LAYOUT)
    else:
        result = zeros(TILE)
        for first in range(0, LAYOUT.bins, TILE.columns):
            k = first + tl.arange(0, TILE.columns)
            bins = same_frames(in_fft, LAYOUT.bins, k[None, :], k[None, :] < LAYOUT.bins)
            weights = _read_bank(bank + strip.row * bank_stride, k[:, None], strip.column, LAYOUT)
            result += product(_spectrum(transform, bins, t, LAYOUT), weights)
    write(y, same_frames(strip, LAYOUT.columns + 1, strip.column, strip.inside), t, result)


@kernel
def _apply_bank_backward(
    transform: tl.tensor,
    lengths: tl.tensor,
    bank: tl.tensor,
    grad: tl.tensor,
    of_transform: tl.tensor,
    frames: tl.int32,
    fft_frames: tl.int32,
    bank_stride: tl.int32,
    LAYOUT: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Leave ``dX`` for the inverse FFT, which counts every bin twice but the two at the ends.

    No race: a program writes only its own tile of bins, and reads nothing that the launch writes.
    """
    bins = find_tile(lengths, fft_frames, TILE)
    in_grad = in_length(bins, frames)
    t = frames_from(bins.first, TILE)
    if bank is None:
        of_spectrum = read(grad, same_frames(in_grad, LAYOUT.columns + 1, bins.column, bins.inside), t)
    else:
        of_spectrum = zeros(TILE)
        for first in range(0, LAYOUT.columns, TILE.columns):
            channel = first + tl.arange(0, TILE.columns)
            channels = same_frames(in_grad, LAYOUT.columns + 1, channel[None, :], channel[None, :] < LAYOUT.columns)
            weights = _read_bank(bank + bins.row * bank_stride, bins.column, channel[:, None], LAYOUT)
            of_spectrum += product(read(grad, channels, t), weights)
    real, imaginary, squared = _squared_magnitudes(transform, bins, t, LAYOUT)
    factor = (
        2 * of_spectrum
        if LAYOUT.power
        else tl.where(squared <= constant_like(_TINY, squared), 0, of_spectrum / tl.sqrt(squared))
    )
    factor = tl.where((bins.column == 0) | (2 * bins.column == LAYOUT.fft_size), factor, factor / 2)
    write(of_transform, pairs_of(bins, LAYOUT.bins), t, real * factor)
    write(of_transform + 1, pairs_of(bins, LAYOUT.bins), t, imaginary * factor)


def _run(
    which: object, tiled: Tensor, transform: Tensor, lengths: Tensor, settings: Analysis, *tensors: Tensor
) -> None:
    """Launch a program for each tile of ``tiled``. The first of the ``tensors`` has the result's shape."""
    _, fft_frames, bins = transform.shape
    frames = tensors[0].shape[1]
    bank = settings.bank
    bank_stride = bank.stride(0) if bank is not None and len(bank) > 1 else 0
    layout = _Layout(settings.framing.fft_size, bins, bins if bank is None else bank.shape[2], settings.power)
    tile = tile_for(transform, _BLOCK, _BLOCK, tiled.shape[2])
    arguments = (torch.view_as_real(transform), lengths, bank, *tensors, frames, fft_frames, bank_stride, layout, tile)
    launch(which, tile.tile_count(tiled), tile.warps(), *arguments)


def _forward(x: Tensor, lengths: Tensor, settings: Analysis, y: Tensor) -> None:
    transform = torch.fft.rfft(windowed_frames(x, lengths, settings, y, with_energy=True)).contiguous()
    _run(_apply_bank, y[:, :, :-1], transform, lengths, settings, y)


def _backward(x: Tensor, lengths: Tensor, settings: Analysis, grad: Tensor, grad_x: Tensor) -> None:
    windowed = windowed_frames(x, lengths, settings, grad, with_energy=False)
    transform = torch.fft.rfft(windowed).contiguous()
    of_transform = torch.empty_like(transform)
    _run(_apply_bank_backward, transform, transform, lengths, settings, grad, torch.view_as_real(of_transform))
    of_windowed = torch.fft.irfft(of_transform, settings.framing.fft_size, norm="forward").contiguous()
    frames_backward(x, lengths, settings, windowed, of_windowed, grad, grad_x)


KERNEL: Kernel[Analysis] = Kernel(_forward, _backward)
