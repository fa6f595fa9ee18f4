"""Reading each row at another speed, by band-limited interpolation.

Time is counted in ticks, so that every position is an exact integer. The inputs are ``spacing`` ticks apart, and a
row's outputs ``step``. With ``unit = max(step, spacing)``::

    y[n] = (spacing / unit) sum_k x[k] h((n step - k spacing) / unit)
    h(u) = cutoff sinc(cutoff u) window(cos(pi u / half_width))  for |u| < half_width, and 0 beyond

Dividing by ``unit`` makes ``cutoff`` a share of the lower of the input's and the output's Nyquist frequencies. ``h`` is
even, so the gradient is the same sum over ``g``, with ``step`` and ``spacing`` exchanged::

    dx[k] = (spacing / unit) sum_n g[n] h((k spacing - n step) / unit)

Where ``step`` equals ``spacing``, the row is copied.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import Batch, Padded, zero_padding
from ..operation import CPU, TRITON, Operation
from ..records import SAMPLE_FRAMES

_TAPS_AT_ONCE = 8  # more would take memory, and fewer would make an exported graph long


class LowPass(NamedTuple):
    half_width: int
    cutoff: float
    window_0: float
    window_1: float
    window_2: float
    """The window is a polynomial in the cosine. These are its coefficients, from the constant term up."""


LOW_PASS = LowPass(64, 0.945, 0.3461008, 0.4973406, 0.1565586)
"""Nuttall's window of three terms with the lowest side lobes. From the Nyquist frequency on, the gain is -87 dB."""


class Speed(NamedTuple):
    steps: Tensor
    """One for each row."""
    spacing: int
    largest_step: int
    width: int
    """The padded length of the output."""


def output_shape(x: Tensor, settings: Speed) -> tuple[int, int]:
    return x.shape[0], settings.width


def sample(settings: Speed) -> tuple[int, Speed]:
    # One check then serves all of SpeedPerturb's speeds.
    largest_step = max(settings.largest_step, 2 * settings.spacing)
    return SAMPLE_FRAMES, settings._replace(largest_step=largest_step, width=SAMPLE_FRAMES)


def new_lengths(lengths: Tensor, settings: Speed) -> Tensor:
    """The number of outputs that lie before each row's end."""
    return (lengths * settings.spacing + settings.steps - 1) // settings.steps


def reach_of(step: int, spacing: int) -> int:
    """The number of inputs that count on each side of an output."""
    return -(-LOW_PASS.half_width * max(step, spacing) // spacing)


def _weights(distances: Tensor, settings: Speed, dtype: torch.dtype) -> Tensor:
    """For ``(batch, outputs, taps)`` distances in ticks."""
    steps = settings.steps[:, None, None]
    units = steps.clamp_min(settings.spacing).to(dtype)
    u = distances.to(dtype) / units
    cosine = torch.cos(u * (math.pi / LOW_PASS.half_width))
    window = LOW_PASS.window_0 + cosine * (LOW_PASS.window_1 + cosine * LOW_PASS.window_2)
    weights = torch.where(u.abs() < LOW_PASS.half_width, (LOW_PASS.cutoff * u).sinc() * window, 0)
    weights = weights * (LOW_PASS.cutoff * settings.spacing / units)
    return torch.where(steps == settings.spacing, (distances == 0).to(dtype), weights)


def definition(x: Tensor, lengths: Tensor, settings: Speed) -> Tensor:
    steps = settings.steps[:, None]
    spacing = settings.spacing
    reach = reach_of(settings.largest_step, spacing)
    reach += -reach % (_TAPS_AT_ONCE // 2)
    padded = torch.nn.functional.pad(zero_padding(x, lengths), (reach, reach))
    neighbours = padded.unfold(1, _TAPS_AT_ONCE, 1)
    # The fractional positions repeat after ``spacing`` outputs, so the outputs are laid out as (periods, spacing).
    phases = torch.arange(spacing, device=x.device) * steps % spacing
    offsets = torch.arange(1 - reach, reach + 1, device=x.device)
    weights = _weights(phases[:, :, None] - spacing * offsets, settings, x.dtype)
    periods = torch.arange(settings.width // spacing + 2, device=x.device)  # an export would tie down a size of 1
    outputs = (periods[:, None] * spacing + torch.arange(spacing, device=x.device)).flatten()
    sample_before = (outputs * steps // spacing).clamp_max(x.shape[1] - 1)[:, :, None].expand(-1, -1, _TAPS_AT_ONCE)
    y = x.new_zeros(())
    for group, weight in enumerate(weights.split(_TAPS_AT_ONCE, 2)):
        values = neighbours[:, 1 + group * _TAPS_AT_ONCE :].gather(1, sample_before)
        y = torch.addcmul(y, values.unflatten(1, (-1, spacing)), weight[:, None])
    y = y.sum(3).flatten(1)[:, torch.arange(settings.width, device=x.device)]  # a slice would tie down an exported size
    return zero_padding(y, new_lengths(lengths, settings))


SPEED = Operation(
    "speed",
    Speed,
    plain=definition,
    cpu=lambda: CPU.speed.KERNEL,
    triton=lambda: TRITON.speed.KERNEL,
    output_shape=output_shape,
    sample=sample,
    in_pieces=True,
    sizes_vary=True,
    by_row=("steps",),
)


def at_other_speeds(x: Tensor, lengths: Tensor, settings: Speed, counts: Tensor | None = None) -> Padded:
    """The new waveforms, and their lengths, unless those ``counts`` are known."""
    y = x.new_zeros(x.shape[0], settings.width) if 0 in x.shape else SPEED(x, lengths, settings)
    return y, new_lengths(lengths, settings) if counts is None else counts


def interpolated(batch: Batch, settings: Speed) -> Padded:
    """The same, in the form of the input."""
    y, counts = at_other_speeds(batch.data, batch.lengths, settings)
    return batch.restore(y), counts[0] if batch.single else counts
