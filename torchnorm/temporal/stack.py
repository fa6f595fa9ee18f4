"""Stacking neighbouring frames, for splicing and for low frame rates."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_frames, take_frames, zero_own_padding
from .._core.context import context
from .._core.declaration import Declaration, multiplied_width
from .._core.fixed_length import own_counts_of, with_own_counts
from .._core.layer import Layer
from .._core.moves import Linear
from .._core.pieces import Count, Piece, as_column, at_least, at_most, choose
from .._core.record import add_move
from .._core.streaming import Call


def _frames_before(frames: int, before: int | None) -> int:
    frames = checks.integer("frames", frames, 1)
    return (frames - 1) // 2 if before is None else checks.integer("before", before, 0, frames - 1)


def _stacked(x: Tensor, lengths: Tensor, count: int, frames: int, stride: int, first: Count) -> Tensor:
    """``count`` stacks, of which the first starts at frame ``first``. The edge frames stand in for those beyond."""
    starts = stride * torch.arange(count, device=x.device)
    index = (starts[:, None] + torch.arange(frames, device=x.device)).flatten()
    index = torch.minimum(as_column(first) + index, lengths[:, None] - 1).clamp_min(0)
    return take_frames(x, index).reshape(x.shape[0], count, frames * x.shape[2])


def stack(
    x: Tensor,
    lengths: Lengths = None,
    frames: int = 2,
    stride: int = 1,
    before: int | None = None,
    drop_last: bool = False,
) -> tuple[Tensor, Tensor]:
    """Join neighbouring frames into one, for splicing or for a lower frame rate.

    The layer is :class:`torchnorm.Stack`.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        frames: The number of frames in a stack.
        stride: The step between stacks, in frames.
        before: How many of a stack's frames come before its own place. None centres the stack.
        drop_last: Whether to leave out the stacks that would reach past the end of the row.

    Returns:
        The stacks, ``([batch,] stacks, frames * features)``, and each row's number of stacks.

    Example:
        >>> torchnorm.functional.stack(torch.arange(5.0)[:, None], frames=3, stride=2)[0]
        tensor([[0., 0., 1.],
                [1., 2., 3.],
                [3., 4., 4.]])
    """
    batch = as_frames(x, lengths)
    frames = checks.integer("frames", frames, 1)
    before = _frames_before(frames, before)
    stride = checks.integer("stride", stride, 1)
    needed_after = frames - 1 - before if checks.flag("drop_last", drop_last) else 0
    counts = (batch.lengths - needed_after + stride - 1).clamp_min(0) // stride
    spare: Any = batch.data.shape[1] - needed_after + stride - 1  # a tensor under torch.jit.trace
    most: Any = (spare.clamp_min(0) if isinstance(spare, Tensor) else max(spare, 0)) // stride
    y = _stacked(batch.data, batch.lengths, most, frames, stride, -before)
    return batch.restore(zero_own_padding(y, counts)), counts[0] if batch.single else counts


class Stack(Layer):
    """Join neighbouring frames into one. Output t holds the frames from ``t * stride - before`` on, oldest first.

    Edge frames are repeated. ``Stack(11, 1)`` is Kaldi's splicing of 5 frames on either side, and ``Stack(7, 6)`` is
    FunASR's low frame rate. It returns ``(output, lengths)``.

    Args:
        frames: The number of frames in a stack.
        stride: The step between stacks. A row of n frames gives ``n / stride`` of them, rounded up.
        before: How many of the frames come before frame ``t * stride``; None is ``(frames - 1) // 2``.
        drop_last: Leave out the stacks that would reach past the row's end.

    Shape:
        ``(batch, time, features)`` in; ``(batch, stacks, frames * features)`` and ``(batch,)`` counts out.

    Source:
        Kaldi's ``splice-feats``; Pundak and Sainath, Interspeech 2016.

    Example:
        >>> y, lengths = torchnorm.Stack(7, 6)(torch.randn(2, 100, 80), [100, 31])
        >>> y.shape, lengths
        (torch.Size([2, 17, 560]), tensor([17,  6]))
    """

    _shown = ("frames", "stride", "before", "drop_last")
    _checks: ClassVar[Checks] = {
        "frames": partial(checks.integer, minimum=1),
        "stride": partial(checks.integer, minimum=1),
        "before": checks.optional_integer,
        "drop_last": checks.flag,
    }

    def __init__(self, frames: int, stride: int = 1, before: int | None = None, drop_last: bool = False) -> None:
        super().__init__()
        _frames_before(frames, before)
        self.frames = frames
        self.stride = stride
        self.before = before
        self.drop_last = drop_last

    def forward(self, x: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        y, counts = stack(x, lengths, self.frames, self.stride, self.before, self.drop_last)
        if context.record is not None:
            centre = (self.frames - 1) / 2 - _frames_before(self.frames, self.before)  # of the first stack
            line = (1 / self.stride, -centre / self.stride)
            add_move(Linear(None, (x.shape[-2], y.shape[-2]), as_frames(x, lengths).lengths, *line, reach=self.frames))
        if (own_counts := own_counts_of(lengths)) is not None:
            counts = with_own_counts(counts, torch.minimum((own_counts + self.stride - 1) // self.stride, counts))
        return y, counts

    def _declaration(self) -> Declaration:
        frames_after = self.frames - 1 - _frames_before(self.frames, self.before)
        width = multiplied_width(self.frames)
        return Declaration(gives=None, stride=self.stride, width=width, delay=frames_after, returns_lengths=True)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        before = _frames_before(self.frames, self.before)
        after = self.frames - 1 - before
        x = call.kept("frames", chunk.data, self.frames - 1).then(chunk)
        place = call.number("place", chunk.data)  # the next stack's, among those frames; it may be still to come
        needed_after = after if self.drop_last else choose(call.final, 0, after)
        counts = at_least(x.counts - place - needed_after + self.stride - 1, 0) // self.stride
        most = counts if call.together else (chunk.size + after + self.stride - 1) // self.stride
        y = _stacked(x.data, x.lengths, most, self.frames, self.stride, place - before)
        place = place + counts * self.stride
        done = at_most(at_least(place - before, 0), x.counts)
        call.keep("frames", x, done, self.frames - 1)
        call.keep_number("place", place - done)
        return Piece(y, counts)
