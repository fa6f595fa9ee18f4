"""Convolution with long responses, by the FFT.

Reverberation moves each response so that its tap ``delay`` comes at no delay, and keeps the row's energy::

    w[t] = sum_k h[k] x[t + delay - k]  inside the row
    y = w sqrt(sum(x^2) / sum(w^2))
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..._core.precision import TINY, safe_sqrt
from ..operation import CPU, Operation
from .fourier import fft_size_for

NEGLIGIBLE_GAIN = 1e-10
"""A result of less energy than this share of what white noise would get is only the FFT's rounding."""


class Room(NamedTuple):
    pool: Tensor
    first: Tensor
    size: Tensor
    """A row's response is the ``size`` taps from ``pool[first]`` on. The pool may be float32 beside float64 input."""
    longest: int
    """No response has more taps."""
    onset: float
    reach: int
    """The delay is that of the strongest tap, from the first with ``onset`` times the peak to ``reach`` taps later."""
    applied: Tensor
    """The rows that are changed."""


def _responses(room: Room, dtype: torch.dtype) -> Tensor:
    places = room.first[:, None] + torch.arange(room.longest, device=room.first.device)
    return zero_padding(room.pool[places.clamp_max(room.pool.shape[0] - 1)].to(dtype), room.size)


def _delays(responses: Tensor, room: Room) -> Tensor:
    """``(batch, 1)``."""
    strengths = responses.detach().abs()
    is_strong = strengths >= room.onset * strengths.amax(1, keepdim=True)
    onset = is_strong.to(torch.uint8).argmax(1, keepdim=True)
    near = (onset + torch.arange(room.reach + 1, device=onset.device)).clamp_max(room.longest - 1)
    return near.gather(1, strengths.gather(1, near).argmax(1, keepdim=True))


def _convolved(dry: Tensor, lengths: Tensor, responses: Tensor, delays: Tensor) -> Tensor:
    rows, taps = responses.shape
    size = fft_size_for(dry.shape[1] + taps)
    # The convolution is circular, so the taps before the delay go to the end.
    places = (torch.arange(taps, device=dry.device) - delays) % size
    moved = dry.new_zeros(rows, size).scatter(1, places, responses)
    wet = torch.fft.irfft(torch.fft.rfft(dry, size) * torch.fft.rfft(moved), size)
    return zero_padding(wet[:, : dry.shape[1]], lengths)


def _gains(dry: Tensor, wet: Tensor, responses: Tensor) -> Tensor:
    """``(batch, 1)``."""
    dry_energy = dry.square().sum(1)
    wet_energy = wet.square().sum(1)
    is_lost = wet_energy <= NEGLIGIBLE_GAIN * dry_energy * responses.square().sum(1)
    return torch.where(is_lost, 0, safe_sqrt(dry_energy) * wet_energy.clamp_min(TINY).rsqrt())[:, None]


def definition(x: Tensor, lengths: Tensor, room: Room) -> Tensor:
    dry = zero_padding(x, lengths)
    responses = _responses(room, x.dtype)
    wet = _convolved(dry, lengths, responses, _delays(responses, room))
    wet = zero_padding(wet * _gains(dry, wet, responses), lengths)
    return torch.where(room.applied[:, None], wet, dry)


def as_heard_in(target: Tensor, x: Tensor, lengths: Tensor, room: Room, kept: int) -> Tensor:
    """``target`` through the taps up to ``kept`` after the delay, with the gain that ``x`` gets in the whole room."""
    dry = zero_padding(x.to(target.dtype), lengths)
    responses = _responses(room, target.dtype)
    delays = _delays(responses, room)
    gains = _gains(dry, _convolved(dry, lengths, responses, delays), responses)
    wet = _convolved(target, lengths, zero_padding(responses, delays[:, 0] + kept + 1), delays)
    return torch.where(room.applied[:, None], wet * gains, target)


REVERBERATION = Operation(
    "reverberation",
    Room,
    plain=definition,
    cpu=lambda: CPU.convolution.KERNEL,
)
