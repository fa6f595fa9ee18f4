"""Cheaper temporaries on the CPU, where the first write to each fresh page costs more than the arithmetic on it."""

import numpy as np
import torch
from torch import Tensor

from .internals import in_transform, is_readable


def is_untracked(x: Tensor) -> bool:
    """Whether ``x`` is on the host and no derivative or graph follows it, so that its memory is ours to manage."""
    return is_readable(x) and not x.requires_grad and not in_transform()


def joined(*parts: Tensor) -> Tensor:
    """``torch.cat(parts, 1)`` of matrices, as a temporary: its storage cannot be resized.

    NumPy asks Linux for huge pages, and PyTorch does not. That makes a large copy several times as fast.
    """
    if not all(is_untracked(part) for part in parts):
        return torch.cat(parts, 1)
    width = sum(part.shape[1] for part in parts)
    room = np.empty((len(parts[0]), width), parts[0].numpy().dtype)
    return torch.cat(parts, 1, out=torch.from_numpy(room))
