"""The rows of a batch that goes through a module which is not ours, and so may have any layout."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .batch import checked_lengths
from .declaration import Domain
from .internals import asserted, is_concrete, is_readable

_LONGEST_ASSERTION = 250  # characters; CUDA refuses more


def _holds_waveforms(x: Tensor, lengths: Any, domain: Domain) -> bool:
    if domain is not Domain.UNKNOWN or x.ndim == 1:
        return domain is Domain.SAMPLES or x.ndim == 1
    if x.shape[-2] == 1:  # one frame cannot have a length over 1, but one channel can
        return bool((torch.as_tensor(lengths) > 1).any())
    return x.ndim == 2 and torch.as_tensor(lengths).numel() > 1


class Rows(NamedTuple):
    counts: Tensor
    size: int
    """The padded length."""
    axis: int
    """That of time."""
    on_host: list[int] | None
    """The counts, unless they are on a GPU, where reading them would stall it."""

    @staticmethod
    def of(x: Tensor, lengths: Any, domain: Domain) -> "Rows":
        if _holds_waveforms(x, lengths, domain):
            axis = -1
            counts = checked_lengths(lengths, x[None] if x.ndim == 1 else x.flatten(1))
        else:
            axis = x.ndim - 2
            counts = checked_lengths(lengths, x[None] if x.ndim == 2 else x)
        return Rows(counts, x.shape[axis], axis, counts.tolist() if is_readable(counts) else None)

    def are_surely_full(self) -> bool:
        return self.on_host is not None and min(self.on_host, default=self.size) == self.size

    def refuse_padding(self, message: str) -> None:
        """This waits for a GPU, because an assertion there would end all work on it. Only a graph has no other way."""
        if not is_concrete(self.counts) or self.counts.is_meta:
            asserted(self.counts, self.counts == self.size, message[:_LONGEST_ASSERTION])
        elif (self.counts < self.size).any():
            raise ValueError(message)

    def masked(self, y: Tensor) -> Tensor:
        if self.on_host is not None and (self.axis, y.ndim) == (1, 3):  # this takes a fraction of the time of where
            places = (np.arange(self.size) >= np.array(self.on_host)[:, None]).ravel().nonzero()[0]
            return y.flatten(0, 1).index_fill(0, torch.from_numpy(places), 0).view_as(y)
        later_axes = y.ndim - 1 - self.axis % y.ndim
        times = torch.arange(y.shape[self.axis], device=y.device).reshape(-1, *[1] * later_axes)
        return torch.where(times < self.counts.reshape(-1, *[1] * (y.ndim - 1)), y, 0)

    def fit(self, y: Tensor) -> bool:
        """Whether ``y`` has the same time axis."""
        return y.ndim > max(self.axis, 0) and y.shape[self.axis] == self.size
