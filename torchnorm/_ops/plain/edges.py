"""What is done to the whole signal before it is cut into frames: pre-emphasis, and padding at each row's own ends."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.memory import joined
from ..._core.pieces import Count, Piece, at_least, choose
from ..._core.streaming import Call

PAD_MODES = ("reflect", "symmetric", "constant", "replicate", "circular")
"""``reflect`` mirrors about the edge sample, ``symmetric`` repeats that too, and ``constant`` adds zeros.

``replicate`` holds the edge sample, and ``circular`` goes on from the other end.
"""


class Edges(NamedTuple):
    left: int = 0
    right: int = 0
    """The samples added at either end. A negative ``right`` leaves so many out."""
    mode: str = "constant"
    preemphasis: float = 0.0

    def padded_lengths(self, lengths: Tensor) -> Tensor:
        if not (self.left or self.right):
            return lengths
        return torch.where(lengths > 0, lengths + (self.left + self.right), 0)

    def _samples_outside(self, x: Tensor, lengths: Tensor, positions: Tensor) -> Tensor:
        """The samples that stand at ``positions`` outside each row. A short row is mirrored again and again."""
        positions = positions.expand(x.shape[0], -1)
        if self.mode == "constant":
            return x.new_zeros(positions.shape)
        counts = lengths[:, None].clamp_min(1)
        if self.mode == "replicate":
            return x.gather(1, torch.minimum(positions.clamp_min(0), counts - 1))
        if self.mode == "circular":
            return x.gather(1, positions % counts)
        repeats_edge = int(self.mode == "symmetric")
        period = (2 * (counts - 1 + repeats_edge)).clamp_min(1)
        phase = positions % period
        return x.gather(1, torch.where(phase < counts, phase, period - repeats_edge - phase))

    def _start(self, x: Tensor, lengths: Tensor) -> Tensor:
        return self._samples_outside(x, lengths, torch.arange(-self.left, 0, device=x.device))

    def _emphasized(self, x: Tensor, previous: Tensor | None = None) -> Tensor:
        if not self.preemphasis:
            return x
        before = x.new_zeros(x.shape[0], 1) if previous is None else previous
        return x - self.preemphasis * torch.cat([before, x], 1).narrow(1, 0, x.shape[1])

    def _padded(self, x: Tensor, lengths: Tensor) -> Tensor:
        if not (self.left or self.right) or x.shape[1] == 0:
            return x
        if self.right <= 0:
            return joined(self._start(x, lengths), x)[:, : self.right or None]
        after = lengths[:, None] + torch.arange(self.right, device=x.device)
        end = self._samples_outside(x, lengths, after)
        return joined(self._start(x, lengths), x, end).scatter_(1, self.left + after, end)

    def apply(self, x: Tensor, lengths: Tensor) -> Tensor:
        """The batch, with rows of ``padded_lengths``. What lies past those is still padding."""
        return self._padded(self._emphasized(x), lengths)

    def advance(self, chunk: Piece, call: Call) -> Piece:
        """The next samples of what ``apply`` gives. The first wait until there are enough to mirror."""
        if self.preemphasis:
            previous = call.kept("previous", chunk.data, 1).latest()
            call.with_history("previous", chunk, 1)
            chunk = chunk.with_data(self._emphasized(chunk.data, previous))
        if not (self.left or self.right):
            return chunk
        mirrored = max(self.left, abs(self.right)) + 1

        def ready(count: Count) -> Count:
            return choose(count >= mirrored, self.left + count + min(self.right, 0), 0)

        recent = call.with_history("recent", chunk, mirrored)
        whole = choose(recent.counts > 0, at_least(self.left + recent.counts + self.right, 0), 0)
        padded = Piece(self._padded(recent.data, recent.lengths), whole)
        stop = choose(call.final, whole, ready(recent.counts))
        most = chunk.size + mirrored + self.left + max(self.right, 0)
        return padded.cut(ready(recent.counts - chunk.counts), stop, most)
