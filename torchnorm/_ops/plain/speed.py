"""Reading each row at another speed, by band-limited interpolation.

Time is counted in ``TICKS`` of an input sample, so that every position is an exact integer. Output ``n`` lies at
``n step`` ticks, where ``step`` is the row's factor in ticks. With ``unit = max(step, TICKS)``::

    y[n] = (TICKS / unit) sum_k x[k] h((n step - k TICKS) / unit)
    h(u) = sinc(u) (0.42 + 0.5 cos(pi u / Z) + 0.08 cos(2 pi u / Z))  for |u| < Z, and 0 beyond

That is a sinc under Blackman's window, with ``Z`` zero crossings on each side. Dividing by ``unit`` puts its cut-off at
the lower of the input's and the output's Nyquist frequencies. ``h`` is even, so the gradient is the same sum over
``g``, with ``step`` and ``TICKS`` exchanged::

    dx[k] = (TICKS / unit) sum_n g[n] h((k TICKS - n step) / unit)
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.batch import zero_padding
from ..operation import CPU, TRITON, Operation
from ..records import SAMPLE_FRAMES

TICKS = 1000
ZERO_CROSSINGS = 24
BLACKMAN = (0.34, 0.5, 0.16)
"""The window as a polynomial in ``cos(pi u / Z)``, from the constant term up."""


class Speed(NamedTuple):
    steps: Tensor
    """For each row, its factor in ticks."""
    largest_step: int
    width: int
    """The padded length of the output."""


def output_shape(x: Tensor, settings: Speed) -> tuple[int, int]:
    return x.shape[0], settings.width


def sample(settings: Speed) -> tuple[int, Speed]:
    return SAMPLE_FRAMES, settings._replace(largest_step=2 * TICKS, width=SAMPLE_FRAMES)


def new_lengths(lengths: Tensor, steps: Tensor) -> Tensor:
    """The number of outputs that lie before each row's end."""
    return (lengths * TICKS + steps - 1) // steps


def _weights(distances: Tensor, units: Tensor, dtype: torch.dtype) -> Tensor:
    u = distances.to(dtype) / units
    cosine = torch.cos(u * (math.pi / ZERO_CROSSINGS))
    window = BLACKMAN[0] + cosine * (BLACKMAN[1] + cosine * BLACKMAN[2])
    is_zero = (u.abs() >= ZERO_CROSSINGS) | ((distances % units == 0) & (distances != 0))  # exact, unlike the sine
    weights = torch.where(distances == 0, 1, u.sinc() * window)
    return torch.where(is_zero, 0, weights) * (TICKS / units.to(dtype))


def definition(x: Tensor, lengths: Tensor, settings: Speed) -> Tensor:
    steps = settings.steps[:, None]
    reach = math.ceil(ZERO_CROSSINGS * max(settings.largest_step / TICKS, 1))
    padded = torch.nn.functional.pad(zero_padding(x, lengths), (reach, reach))
    # The fractional positions repeat after TICKS outputs, so the outputs are laid out as (periods, TICKS).
    period = torch.arange(min(TICKS, settings.width), device=x.device)
    offsets = torch.arange(1 - reach, reach + 1, device=x.device)
    distances = (period * steps % TICKS) - TICKS * offsets[:, None, None]
    weights = _weights(distances, steps.clamp_min(TICKS), x.dtype)
    outputs = torch.arange(-(-settings.width // len(period)) * len(period), device=x.device)
    sample_before = (outputs * steps // TICKS).clamp_max(x.shape[1] - 1)
    y = x.new_zeros(())
    for tap, weight in enumerate(weights, 1):
        y = torch.addcmul(y, padded[:, tap:].gather(1, sample_before).unflatten(1, (-1, len(period))), weight[:, None])
    return zero_padding(y.flatten(1)[:, : settings.width], new_lengths(lengths, settings.steps))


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
)
