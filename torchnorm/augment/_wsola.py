"""Changing the tempo by waveform-similarity overlap-add (WSOLA), without a loop over frames.

Frame ``k`` of the output is centred on ``k * hop``. It is taken from near ``k * hop * factor`` in the input, moved by
up to half a hop so that it continues the frame before it. That choice depends on the one before. But how well two
frames join depends almost only on the difference of their two moves. So one correlation gives each frame a table from
the move before to its own, and the tables are composed in pairs.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.memory import in_groups_of_rows
from .._core.precision import TINY
from .._ops.plain.fourier import frames_of, spectra_of

_HOP_SECONDS = 0.015  # the moves span a period of the lowest voices
_FLOOR = 1e-3  # of the loudest candidate's energy; the FFT's rounding must not make silence look similar


def hop_for(sample_rate: float) -> int:
    return 2 * round(sample_rate * _HOP_SECONDS / 2)


def _read(padded: Tensor, places: Tensor) -> Tensor:
    """Samples of rows that were given one zero at each end, which stands for all that lies outside them."""
    return padded.gather(1, (places + 1).clamp_(0, padded.shape[1] - 1))


def _segments(x: Tensor, starts: Tensor, size: int) -> Tensor:
    """``(rows, frames, size)``."""
    windows = pad(x, (size, size)).unfold(1, size, 1)
    rows = torch.arange(len(x), device=x.device)[:, None]
    return windows[rows, (starts + size).clamp(0, windows.shape[1] - 1)]


def _similarities(x: Tensor, centres: Tensor, hop: int) -> Tensor:
    """How well each frame but the first continues the one before it, at the lags from ``-hop`` to ``hop``."""
    size = 1 << (4 * hop - 1).bit_length()
    before_centre = hop + hop // 2  # the segments have two hops, around the middle of the two frames' overlap
    wanted = _segments(x, centres[:, :-1] + hop - before_centre, 2 * hop)
    offered = _segments(x, centres[:, 1:] - hop - before_centre, 4 * hop)
    products = frames_of(spectra_of(offered, size) * spectra_of(wanted, size).conj_physical(), size)[
        :, :, : 2 * hop + 1
    ]
    sums = pad(offered.square().cumsum(2), (1, 0))
    energies = sums[:, :, 2 * hop :] - sums[:, :, : 2 * hop + 1]
    return products * (energies + _FLOOR * sums[:, :, -1:] + TINY).rsqrt()


def _tables(similarities: Tensor, hop: int) -> Tensor:
    """For each move of the frame before, the best of this one. Moves are counted from 0 to ``hop``.

    After the move ``m``, the lags from ``-m`` to ``hop - m`` are open. The best is that of the left or the right part.
    """
    left, back = similarities[:, :, : hop + 1].flip(2).cummax(2)
    right, ahead = (each.flip(2) for each in similarities[:, :, hop:].cummax(2))
    return torch.arange(hop + 1, device=left.device) + torch.where(left > right, -back, ahead)


def _path(tables: Tensor, first: int) -> Tensor:
    """``(rows, frames)``: the move that each table is entered with, from ``first`` on."""
    if tables.shape[1] == 1:
        return torch.full_like(tables[:, :, 0], first)
    even, odd = tables[:, 0::2], tables[:, 1::2]
    pairs = odd.gather(2, even[:, : odd.shape[1]])
    into_even = _path(torch.cat([pairs, even[:, odd.shape[1] :]], 1), first)
    into_odd = even.gather(2, into_even[:, :, None])[:, :, 0]
    return torch.stack([into_even, into_odd], 2).flatten(1)[:, : tables.shape[1]]


@torch.library.custom_op("torchnorm::wsola_moves", mutates_args=())
def _moves(x: Tensor, centres: Tensor, hop: int) -> Tensor:
    """One for each of ``centres`` but the last. It is an operator because the depth of ``_path`` follows the length."""

    def of_rows(rows: Tensor, own_centres: Tensor) -> Tensor:
        return _path(_tables(_similarities(rows, own_centres, hop), hop), hop // 2) - hop // 2

    return in_groups_of_rows(of_rows, x, centres)


@_moves.register_fake
def _(x: Tensor, centres: Tensor, hop: int) -> Tensor:
    return centres.new_empty(centres.shape[0], centres.shape[1] - 1)


def offsets_for(x: Tensor, inputs: Tensor, outputs: Tensor, width: int, hop: int) -> Tensor:
    """How far ahead each frame of the output reads, where ``inputs`` samples of a row become ``outputs``."""
    places = hop * torch.arange(width // hop + 3, device=x.device)
    centres = places * inputs[:, None] // outputs[:, None]
    moves = torch.where((inputs == outputs)[:, None], 0, _moves(x.detach(), centres, hop))
    return (centres - places)[:, :-1] + moves


def overlapped(x: Tensor, offsets: Tensor, width: int, hop: int) -> Tensor:
    """Each frame fades into the next. The padding of ``x`` must be 0."""
    places = torch.arange(width, device=x.device)
    frames = places // hop
    fade = torch.sin((places % hop).to(x.dtype) * (torch.pi / 2 / hop)).square()

    def of_rows(rows: Tensor, own: Tensor) -> Tensor:
        padded = pad(rows, (1, 1))
        return torch.lerp(_read(padded, own[:, frames] + places), _read(padded, own[:, frames + 1] + places), fade)

    return in_groups_of_rows(of_rows, x, offsets)
