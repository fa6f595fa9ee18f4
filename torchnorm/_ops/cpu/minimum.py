"""The trailing minimum, by van Herk's method.

The row is cut into blocks as long as the window. A window is then the end of one block and the start of the next, and
both parts are running minima.
"""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.minimum import Trailing
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, store, where
from .launch import run_on_frames
from .strips import clear, read, strip, write


@inlined
def _smaller(a: Any, b: Any) -> Any:
    """NaN wins, as in PyTorch: where neither is less, the two are equal or one is NaN, and their mean serves both."""
    return where(a < b, a, where(b < a, b, a * 0.5 + b * 0.5))


@loop
def _trailing_minimum(x: Any, lengths: Any, frames: int, y: Any, first: int, stop: int) -> None:
    to_block_end = np.empty((frames + 1, LANES), x.dtype)  # of the block before
    for unit in range(first, stop):
        row, column = strip(unit, x.shape[2])
        to_block_end[:] = np.inf
        for start in range(0, lengths[row], frames):
            count = min(frames, lengths[row] - start)
            lowest = lanes_like(np.inf, x)
            for k in range(count):
                lowest = _smaller(lowest, read(x, row, start + k, column))
                write(y, row, start + k, column, _smaller(lowest, load(to_block_end, (k + 1, 0))))
            lowest = lanes_like(np.inf, x)
            for k in range(count - 1, 0, -1):
                lowest = _smaller(lowest, load(x, (row, start + k, column)))
                store(to_block_end, (k, 0), lowest)
        clear(y, row, lengths[row], column)


def _forward(x: Tensor, lengths: Tensor, settings: Trailing, y: Tensor) -> None:
    run_on_frames(_trailing_minimum, [x, lengths, settings.frames], [y], by_strip=True)


KERNEL: Kernel[Trailing] = Kernel(_forward)
