"""Handing tensors to loops."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .lanes import LANES
from .threads import spread

Loop = Callable[..., None]


def _arrays(values: Sequence[Any]) -> list[Any]:
    # isinstance with Tensor is slow for what is no tensor.
    return [(v.detach() if v.requires_grad else v).numpy() if hasattr(v, "numpy") else v for v in values]


def run(loop: Loop, arguments: Sequence[Any], units: int, cost: int) -> None:
    """Run ``loop`` on all its units. ``cost`` is the whole work, in elements of a plain pass over memory."""
    spread(loop, _arrays(arguments), units, cost)


def _widened(value: Any) -> Any:
    if not (isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim):
        return value
    wide = np.zeros((*value.shape[:-1], LANES), value.dtype)
    wide[..., : value.shape[-1]] = value
    return wide


def run_on_frames(
    loop: Loop, inputs: Sequence[Any], outputs: Sequence[Any], cost: int = 1, by_strip: bool = False
) -> None:
    """Run ``loop(*inputs, *outputs)``, whose unit is a row or one strip of a row, at ``cost`` for each value.

    The last axis of each floating-point tensor holds the columns. If there are fewer than ``LANES``, zeros are added.
    """
    results = _arrays(outputs)
    rows, frames, width = results[0].shape
    if width >= LANES:
        units = rows * -(-width // LANES) if by_strip else rows
        spread(loop, _arrays(inputs) + results, units, cost * rows * frames * width)
        return
    wide_results = [_widened(result) for result in results]
    spread(loop, [*map(_widened, _arrays(inputs)), *wide_results], rows, cost * rows * frames * LANES)
    for result, wide in zip(results, wide_results, strict=True):
        result[...] = wide[..., :width]
