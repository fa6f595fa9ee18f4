"""Statics, followed by their regression coefficients, by those of these, and so on.

Each order is the linear filter ``D`` with the taps ``k / norm`` for ``k`` from ``-half`` to ``half``. With ``g0``,
``g1`` and ``g2`` the blocks of the gradient, and ``D'`` the gradient of that filter::

    dx = g0 + D1'(g1 + D2'(g2))
"""

from typing import NamedTuple

from torch import Tensor

from ..._core.batch import zero_padding
from ..._core.memory import joined
from ..operation import TRITON, Operation
from .filters import LINEAR_FILTER, LinearFilter


class DeltaWindows(NamedTuple):
    halves: tuple[int, ...]
    """The highest ``k`` of each order."""
    dropped: int = 0
    """So many of the last static columns are left out of the result, as by HTK's ``_N``."""
    from_statics: bool = False
    """Each order is one longer filter of the statics, as in Kaldi. That differs only near the ends of a row."""


def regression_taps(half: int) -> tuple[float, ...]:
    norm = half * (half + 1) * (2 * half + 1) / 3  # 2 (1^2 + ... + half^2)
    return tuple(k / norm for k in range(-half, half + 1))


def _convolved(first: tuple[float, ...], second: tuple[float, ...]) -> tuple[float, ...]:
    taps = [0.0] * (len(first) + len(second) - 1)
    for j, a in enumerate(first):
        for k, b in enumerate(second):
            taps[j + k] += a * b
    return tuple(taps)


def output_shape(x: Tensor, settings: DeltaWindows) -> tuple[int, ...]:
    rows, frames, width = x.shape
    return rows, frames, width * (len(settings.halves) + 1) - settings.dropped


def definition(x: Tensor, lengths: Tensor, settings: DeltaWindows) -> Tensor:
    statics = x[..., : -settings.dropped] if settings.dropped else x
    blocks = [zero_padding(statics, lengths)]
    taps: tuple[float, ...] = (1.0,)
    for half in settings.halves:
        taps = _convolved(taps, regression_taps(half)) if settings.from_statics else regression_taps(half)
        blocks.append(LINEAR_FILTER(x, lengths, LinearFilter(taps, origin=len(taps) // 2, zero_sum=True)))
        if not settings.from_statics:
            x = blocks[-1]
    return joined(*blocks)


DELTAS = Operation(
    "deltas",
    DeltaWindows,
    plain=definition,
    triton=lambda: TRITON.deltas.KERNEL,
    output_shape=output_shape,
)
