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


def regression_taps(half: int) -> tuple[float, ...]:
    norm = half * (half + 1) * (2 * half + 1) / 3  # 2 (1^2 + ... + half^2)
    return tuple(k / norm for k in range(-half, half + 1))


def output_shape(x: Tensor, settings: DeltaWindows) -> tuple[int, ...]:
    rows, frames, width = x.shape
    return rows, frames, width * (len(settings.halves) + 1) - settings.dropped


def definition(x: Tensor, lengths: Tensor, settings: DeltaWindows) -> Tensor:
    statics = x[..., : -settings.dropped] if settings.dropped else x
    blocks = [zero_padding(statics, lengths)]
    for half in settings.halves:
        x = LINEAR_FILTER(x, lengths, LinearFilter(regression_taps(half), origin=half, zero_sum=True))
        blocks.append(x)
    return joined(*blocks)


DELTAS = Operation(
    "deltas",
    DeltaWindows,
    plain=definition,
    triton=lambda: TRITON.deltas.KERNEL,
    output_shape=output_shape,
)
