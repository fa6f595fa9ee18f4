"""Stretches of streams, and arithmetic on how long they are.

A layer streams by one piece of code, for ``stream`` and for ``step``. In ``stream`` all rows advance together, so a
*count* is a Python integer, and tensors are exactly as long as their counts. In ``step`` a count is a tensor with a
value for each row, and tensors are padded to a length that depends on no value. Neither reads from a device.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batch import take_frames, zero_padding

Count = int | Tensor
Flag = bool | Tensor


def at_least(count: Count, least: int) -> Any:
    return count.clamp_min(least) if isinstance(count, Tensor) else max(count, least)


def at_most(count: Count, most: Count) -> Any:
    return count.clamp_max(most) if isinstance(count, Tensor) else min(count, most)


def choose(flag: Flag, if_set: Any, otherwise: Any) -> Any:
    """For each row, one of two counts, or of two tensors with the rows first."""
    if not isinstance(flag, Tensor):
        return if_set if flag else otherwise
    later_axes = getattr(otherwise, "ndim", 1) - 1
    return torch.where(flag.reshape(-1, *[1] * later_axes), if_set, otherwise)


def as_column(count: Count) -> Count:
    return count[:, None] if isinstance(count, Tensor) else count


class Piece(NamedTuple):
    """Samples or frames, from the start of axis 1 on. The padding may hold any finite values."""

    data: Tensor
    counts: Any

    @property
    def size(self) -> int:
        return self.data.shape[1]

    @property
    def empty(self) -> bool:
        return 0 in self.data.shape

    @property
    def lengths(self) -> Tensor:
        if isinstance(self.counts, Tensor):
            return self.counts
        return torch.full((self.data.shape[0],), self.counts, dtype=torch.int64, device=self.data.device)

    def with_data(self, data: Tensor) -> "Piece":
        """Other values for the same times."""
        return Piece(data, self.counts)

    def masked(self) -> Tensor:
        return zero_padding(self.data, self.counts) if isinstance(self.counts, Tensor) else self.data

    def then(self, later: "Piece") -> "Piece":
        """Each row, followed by that row of ``later``."""
        data = torch.cat([self.data, later.data], 1)
        if isinstance(self.counts, Tensor):
            places = self.counts[:, None] + torch.arange(later.size, device=data.device)
            data = data.scatter(1, places if data.ndim == 2 else places[:, :, None].expand_as(later.data), later.data)
        return Piece(data, self.counts + later.counts)

    def cut(self, start: Count, stop: Count, most: int) -> "Piece":
        """Each row from ``start`` to ``stop``, which are at ``most`` so far apart. Its padding is 0."""
        if not isinstance(self.counts, Tensor):
            return Piece(self.data[:, start:stop], stop - start)
        counts: Any = stop - start
        if self.empty:
            return Piece(self.data.new_zeros(self.data.shape[0], most, *self.data.shape[2:]), counts)
        places = (as_column(start) + torch.arange(most, device=self.data.device)).clamp_max(self.size - 1)
        places = places.expand(self.data.shape[0], -1)
        data = self.data.gather(1, places) if self.data.ndim == 2 else take_frames(self.data, places)
        return Piece(zero_padding(data, counts), counts)

    def latest(self) -> Tensor:
        """Each row's last sample or frame, with axis 1 kept. It is 0 for an empty row."""
        return self.cut(at_least(self.counts - 1, 0), self.counts, 1).data.sum(1, keepdim=True)
