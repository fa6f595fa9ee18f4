"""``Framing.advance`` and the features, for a step of live calls. PyTorch's small operations take far longer."""

from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from ..._core.batch import warn_if_too_loud
from ..._core.pieces import Piece
from ..plain.features import Plan
from .arrays import copy
from .compiler import loop
from .features import compute, in_numbers


@loop
def _join(
    kept: Any, held: Any, x: Any, lengths: Any, size: int, shift: int, joined: Any, totals: Any, rest: Any, left: Any
) -> None:
    """``joined`` gets the kept samples and the chunk, and ``rest`` what is ``left`` of them after the whole frames."""
    for row in range(len(x)):
        before = min(max(held[row], 0), kept.shape[1])  # the state has been in the user's hands
        copy(kept, (row, 0), joined, (row, 0), before)
        copy(x, (row, 0), joined, (row, before), lengths[row])
        totals[row] = before + lengths[row]
        done = max(totals[row] - (size - shift), 0) // shift * shift
        left[row] = totals[row] - done
        copy(joined, (row, done), rest, (row, 0), left[row])


def advance(
    kept: Piece, x: Tensor, lengths: Tensor | None, window: Any, bank: Any, basis: Any, plan: Plan
) -> tuple[Piece, Piece]:
    """The features of the frames that are complete, and the samples to keep. The tables are float32 arrays."""
    rows, samples = x.shape
    framing = plan.framing
    joined = np.empty((rows, framing.size - 1 + samples), np.float32)
    rest = np.zeros((rows, framing.size - 1), np.float32)
    totals, left, counts = np.empty((3, rows), np.int64)
    earlier = (kept.data.contiguous().numpy(), kept.counts.contiguous().numpy())
    chunk = (x.contiguous().numpy(), np.array([samples] * rows, np.int64) if lengths is None else lengths.numpy())
    _join(*earlier, *chunk, framing.size, framing.shift, joined, totals, rest, left)
    width = (bank.shape[2] if basis is None else basis.shape[1]) + plan.statics.energy
    y = np.empty((rows, (samples - 1) // framing.shift + 1, width), np.float32)
    margins, columns = in_numbers(plan)
    if compute(joined, totals, window, bank, basis, margins, framing, columns, y, counts).is_too_loud[0]:
        warn_if_too_loud(from_numpy(joined), from_numpy(totals))
    return Piece(from_numpy(y), from_numpy(counts)), Piece(from_numpy(rest), from_numpy(left))
