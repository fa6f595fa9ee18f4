"""The minimum of each frame and those just before it."""

from typing import NamedTuple

from torch import Tensor

from ..._core.batch import zero_padding
from ..operation import CPU, Operation
from .scan import trailing_max


class Trailing(NamedTuple):
    frames: int
    """So many frames compete, the current one included."""


def definition(x: Tensor, lengths: Tensor, settings: Trailing) -> Tensor:
    return zero_padding(-trailing_max(-zero_padding(x, lengths), settings.frames), lengths)


TRAILING_MINIMUM = Operation(
    "trailing_minimum",
    Trailing,
    plain=definition,
    cpu=lambda: CPU.minimum.KERNEL,
)
