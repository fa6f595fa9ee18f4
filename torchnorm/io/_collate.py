"""Making a padded batch."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from .._core import checks
from ._dataset import Utterance


def _tensor_of(item: Any, place: int) -> Tensor:
    values = item.audio if isinstance(item, Utterance) else checks.from_numpy(item)
    if not isinstance(values, Tensor):
        raise TypeError(
            f"item {place} must be an Utterance, a tensor or an array, got a {type(item).__name__}: "
            "take the audio out of each item first"
        )
    if values.ndim not in (1, 2):
        raise ValueError(f"item {place} must be (samples,) or (time, features), got shape {tuple(values.shape)}")
    return values


def collate(items: Iterable[Utterance | Tensor | np.ndarray]) -> tuple[Tensor, Tensor]:
    """Pad waveforms or features with zeros into one batch. It can be a ``DataLoader``'s ``collate_fn``.

    Args:
        items: Those of an `AudioDataset`, or tensors or arrays of ``(samples,)`` or ``(time, features)``. If all are
            ``(1, samples)``, they are waveforms of one channel.

    Returns:
        The batch, in the items' dtype, and the length of each row.

    Example:
        >>> audio, lengths = torchnorm.io.collate([torch.ones(300), torch.ones(500)])
        >>> audio.shape, lengths
        (torch.Size([2, 500]), tensor([300, 500]))
    """
    rows = [_tensor_of(item, place) for place, item in enumerate(items)]
    if not rows:
        raise ValueError("items must hold at least one item")
    if all(row.ndim == 2 and len(row) == 1 for row in rows):
        rows = [row[0] for row in rows]
    first = rows[0]
    for place, row in enumerate(rows):
        if row.shape[1:] != first.shape[1:]:
            raise ValueError(
                f"items may differ only in their first axis, which is time, but item 0 has the shape "
                f"{tuple(first.shape)} and item {place} has {tuple(row.shape)}"
            )
        if row.dtype != first.dtype and not (row.is_floating_point() and first.is_floating_point()):
            raise TypeError(f"item 0 is {first.dtype} and item {place} is {row.dtype}, whose scales differ")
    dtype = reduce(torch.promote_types, (row.dtype for row in rows))
    lengths = torch.tensor([len(row) for row in rows], device=first.device)
    return pad_sequence([row.to(dtype) for row in rows], batch_first=True), lengths
