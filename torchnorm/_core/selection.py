"""Giving a branch only the rows that drew it, and putting the branches' results together again."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Padded
from .internals import is_tracing
from .memory import new_empty


def for_each_row(values: Tensor, like: Tensor) -> Tensor:
    """One value for each row, with the axes that make it broadcast against ``like``."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


class Selection(NamedTuple):
    """The CPU takes the rows out. A GPU would have to wait for their number, so it runs all and masks the result."""

    total: int
    rows: Tensor | None
    """The rows that are run. None is all."""
    mask: Tensor | None
    """Those among them that count. None is all."""

    def take(self, values: Tensor) -> Tensor:
        return values if self.rows is None else values.index_select(0, self.rows.to(values.device))

    def within(self, outer: "Selection | None") -> "Selection":
        """The same, for the batch from which ``outer`` has taken the rows that this one chooses among."""
        if outer is None:
            return self
        rows = self.rows if outer.rows is None else self.take(outer.rows)
        mask = None if outer.mask is None else self.take(outer.mask)
        if self.mask is not None:
            mask = self.mask if mask is None else mask & self.mask
        return Selection(outer.total, rows, mask)

    def chosen(self) -> Tensor:
        """``(total,)``: whether each row has drawn the branch."""
        if self.rows is None:
            assert self.mask is not None
            return self.mask
        none = torch.zeros(self.total, dtype=torch.bool, device=self.rows.device)
        return none.index_fill(0, self.rows, True) if self.mask is None else none.index_copy(0, self.rows, self.mask)


def widened_to(x: Tensor, size: int) -> Tensor:
    """With zeros up to ``size`` along the time axis."""
    if not is_tracing() and x.shape[1] == size:
        return x
    return torch.nn.functional.pad(x, (*[0, 0] * (x.ndim - 2), 0, size - x.shape[1]))


def _widest(parts: Sequence[Padded]) -> int:
    return max([y.shape[1] for y, _ in parts])


def merged(selections: Sequence[Selection], parts: Sequence[Padded]) -> Padded:
    """Each row from the part that was computed for it. The selections must cover every row once."""
    size = _widest(parts)
    first, first_counts = parts[0]
    if selections[0].rows is None:
        y, counts = widened_to(first, size), first_counts
        for selection, (part, own_counts) in zip(selections[1:], parts[1:], strict=True):
            y = torch.where(for_each_row(selection.chosen(), y), widened_to(part, size), y)
            counts = torch.where(selection.chosen(), own_counts, counts)
        return y, counts
    y = new_empty(first, (selections[0].total, size, *first.shape[2:]), first.dtype)
    counts = first_counts.new_empty(selections[0].total)
    for selection, (part, own_counts) in zip(selections, parts, strict=True):
        assert selection.rows is not None
        y.index_copy_(0, selection.rows, widened_to(part, size))
        counts.index_copy_(0, selection.rows, own_counts)
    return y, counts


def stacked(parts: Sequence[Padded]) -> Padded:
    """The rows of all the parts, one part after another."""
    size = _widest(parts)
    return torch.cat([widened_to(y, size) for y, _ in parts]), torch.cat([counts for _, counts in parts])
