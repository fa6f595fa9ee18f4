"""Cheaper tensors on the CPU, where the first write to each fresh page costs more than the arithmetic on it."""

import ctypes
import mmap
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .internals import in_transform, is_readable

_LARGE = 1 << 22  # bytes; two huge pages
_VALUES_IN_A_GROUP = 1 << 18
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", None)
if _HUGE_PAGES is not None:
    _advise = ctypes.CDLL(None).madvise
    _advise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]


def new_empty(x: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """``x.new_empty``. For a large tensor it asks Linux for huge pages, as NumPy does and PyTorch does not."""
    y = x.new_empty(shape, dtype=dtype)
    if _HUGE_PAGES is not None and y.nbytes >= _LARGE and is_readable(y):
        skipped = -y.data_ptr() % mmap.PAGESIZE
        _advise(y.data_ptr() + skipped, y.nbytes - skipped, _HUGE_PAGES)
    return y


def is_untracked(x: Tensor) -> bool:
    """Whether ``x`` is on the host and no derivative or graph follows it, so that its memory is ours to manage."""
    return is_readable(x) and not x.requires_grad and not in_transform()


def joined(*parts: Tensor) -> Tensor:
    """``torch.cat`` along the last axis."""
    first = parts[0]
    if not all(is_untracked(part) for part in parts):
        return torch.cat(parts, -1)
    width = sum(part.shape[-1] for part in parts)
    return torch.cat(parts, -1, out=new_empty(first, (*first.shape[:-1], width), first.dtype))


def in_groups_of_rows(function: Callable[..., Tensor], x: Tensor, *others: Tensor) -> Tensor:
    """``function(x, *others)``. On the CPU it gets a few rows at a time, so that its temporaries stay in the cache.

    Each of ``others`` has a row for each of ``x``'s, or one for all.
    """
    if not all(is_untracked(each) for each in (x, *others)) or x.numel() <= _VALUES_IN_A_GROUP:
        return function(x, *others)
    step = max(_VALUES_IN_A_GROUP // x.shape[1], 1)
    y = None
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        part = function(x[rows], *(each if len(each) == 1 else each[rows] for each in others))
        y = new_empty(part, (len(x), *part.shape[1:]), part.dtype) if y is None else y
        y[rows] = part
    assert y is not None
    return y
