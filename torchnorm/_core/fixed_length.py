"""Models that take a fixed length, such as Whisper, count the frames that fill a row up as valid.

The counts then also carry each row's own number of frames, so that a later augmentation can keep to the speech. They
reach it by any way: through nested chains, or from one call of the user's to the next.
"""

from typing import Any

import torch
from torch import Tensor

from .batch import valid_mask
from .internals import asserted, is_readable


def with_own_counts(counts: Tensor, own_counts: Tensor) -> Tensor:
    counts._own_counts = own_counts  # type: ignore[attr-defined]
    return counts


def own_counts_of(lengths: Any) -> Tensor | None:
    """None if no layer has filled the rows up."""
    return getattr(lengths, "_own_counts", None)


def with_filling_of(x: Tensor, y: Tensor, own_counts: Tensor) -> Tensor:
    """``y`` in each row's own frames, and ``x`` behind them."""
    return torch.where(valid_mask(x, own_counts), y, x)


def within_limit(lengths: Tensor, limit: int, unit: str, refusal: str) -> Tensor:
    """No row is cut silently. ``refusal`` names the limit and the remedy."""
    if not is_readable(lengths):
        return asserted(lengths, lengths <= limit, f"a row has more {unit} than {refusal}")
    if (lengths > limit).any():
        raise ValueError(f"a row has {int(lengths.max())} {unit}, more than {refusal}")
    return lengths
