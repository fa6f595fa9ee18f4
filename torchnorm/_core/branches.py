"""Running branches on a batch: each row through the one that it has drawn, or all rows through each."""

from collections.abc import Callable, Sequence

from torch import Tensor

from .batch import Padded
from .context import context
from .internals import in_transform, is_readable
from .moves import Choice, Fork, Move, with_gaps_marked
from .selection import Selection, merged, stacked

Branch = Callable[[Tensor, Tensor], Padded]


def _with_its_moves(branch: Branch, x: Tensor, lengths: Tensor) -> tuple[Padded, list[Move]]:
    if (record := context.record) is None:
        return branch(x, lengths), []
    before = record.moves
    record.moves = []
    y, counts = branch(x, lengths)
    own = record.moves
    record.moves = before
    return (y, counts), with_gaps_marked(own, x.shape[1], y.shape[1])


def selections_of(masks: Sequence[Tensor], x: Tensor, on_all_rows: bool = False) -> list[Selection]:
    if on_all_rows or not is_readable(x) or in_transform():
        return [Selection(x.shape[0], None, mask) for mask in masks]
    return [Selection(x.shape[0], mask.nonzero()[:, 0], None) for mask in masks]


def _check_width(y: Tensor, x: Tensor) -> None:
    if y.shape[2:] != x.shape[2:]:
        raise ValueError(f"a branch must give what it takes, but it turned {tuple(x.shape)} into {tuple(y.shape)}")


def one_for_each_row(branches: Sequence[Branch], selections: Sequence[Selection], x: Tensor, lengths: Tensor) -> Padded:
    """A branch that no row has drawn is still called, so that the form of the result does not depend on the draws."""
    outer = context.selection
    parts = []
    moves = []
    for branch, selection in zip(branches, selections, strict=True):
        own = selection.take(x)
        context.selection = selection.within(outer)
        try:
            part, own_moves = _with_its_moves(branch, own, selection.take(lengths))
        finally:
            context.selection = outer
        _check_width(part[0], own)
        parts.append(part)
        moves.append(own_moves)
    y, counts = merged(selections, parts)
    if context.record is not None:
        context.record.moves.append(Choice(selections, moves, (x.shape[1], y.shape[1])))
    return y, counts


def all_for_each_row(branches: Sequence[Branch], x: Tensor, lengths: Tensor) -> Padded:
    if context.selection is not None:
        raise ValueError("Copies cannot be in a branch that only some rows take: put the OneOf inside the Copies")
    results = [_with_its_moves(branch, x, lengths) for branch in branches]
    for (part, _), _ in results:
        _check_width(part, x)
    y, counts = stacked([part for part, _ in results])
    if context.record is not None:
        rows = [part.shape[0] for (part, _), _ in results]
        context.record.moves.append(Fork([moves for _, moves in results], rows, (x.shape[1], y.shape[1])))
    return y, counts


def unchanged(x: Tensor, lengths: Tensor) -> Padded:
    return x, lengths
