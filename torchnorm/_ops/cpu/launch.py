"""Handing tensors to loops."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..records import is_coefficient
from .lanes import LANES
from .threads import spread


def run(loop: Callable[..., None], arguments: Sequence[Any], units: int, cost: int) -> None:
    """Run ``loop`` on all its units. ``cost`` is the whole work, in elements of a plain pass over memory."""
    arrays = [value.detach().numpy() if isinstance(value, Tensor) else value for value in arguments]
    spread(loop, arrays, units, cost)


def run_on_strips(loop: Callable[..., None], inputs: Sequence[Any], outputs: Sequence[Tensor]) -> None:
    """Run ``loop(*inputs, *outputs)``. The last axis of each floating-point tensor holds the columns."""
    rows, frames, columns = outputs[0].shape
    if columns >= LANES:
        strips = (columns + LANES - 1) // LANES
        run(loop, [*inputs, *outputs], rows * strips, rows * frames * columns)
        return

    def filled(x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x.detach(), (0, LANES - columns))

    wide_outputs = [filled(output) for output in outputs]
    run_on_strips(loop, [filled(value) if is_coefficient(value) else value for value in inputs], wide_outputs)
    for output, wide in zip(outputs, wide_outputs, strict=True):
        output.copy_(wide[..., :columns])
