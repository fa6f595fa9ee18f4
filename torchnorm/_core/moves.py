"""How one call of a layer has moved time, level and rows. ``run`` collects these, and the targets go through them.

A *place* is a position on a time axis, counted in samples or frames. Places are ``(rows, any number)``. NaN is the
place of what has no origin, such as the zeros that fill up a short crop.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batch import Padded
from .selection import Selection, merged, stacked

Draws = dict[str, Tensor]
Follow = Callable[[Tensor, Tensor, str], Padded]
"""``follow(audio, lengths, room)`` does to a target what the layer has done to the speech."""


class Drawn(NamedTuple):
    """What a layer drew for one row."""

    layer: Any
    draws: Draws


class Move:
    """The base moves nothing."""

    sizes: tuple[int, int] | None = None
    """The padded length before and after, if the time axis changes."""
    gives_frames = False

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        return x, lengths

    def onward(self, places: Tensor) -> Tensor:
        return places

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        """From places in the output's ``rows`` to those in the input, and the input's rows."""
        return places, rows

    def trace(self, row: int) -> tuple[list[Drawn], int]:
        """What was drawn for one row of the output, and its row of the input. This waits for the device."""
        return [], row


Moves = Sequence[Move]


def audio_through(moves: Moves, x: Tensor, lengths: Tensor, room: str) -> Padded:
    for move in moves:
        if move.gives_frames:
            break
        x, lengths = move.audio(x, lengths, room)
    return x, lengths


def onward_through(moves: Moves, places: Tensor) -> Tensor:
    for move in moves:
        places = move.onward(places)
    return places


def back_through(moves: Moves, places: Tensor, rows: Tensor) -> Padded:
    for move in reversed(moves):
        places, rows = move.back(places, rows)
    return places, rows


def trace_through(moves: Moves, row: int) -> tuple[list[Drawn], int]:
    found: list[Drawn] = []
    for move in reversed(moves):
        own, row = move.trace(row)
        found = own + found
    return found, row


@dataclass
class Drawing(Move):
    layer: Any
    draws: Draws

    def trace(self, row: int) -> tuple[list[Drawn], int]:
        return [Drawn(self.layer, {key: values[row] for key, values in self.draws.items()})], row


@dataclass
class OfSpeech(Move):
    """A change of the speech that leaves everything at its time."""

    follow: Follow

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        return self.follow(x, lengths, room)


def _column(value: float | Tensor, places: Tensor, rows: Tensor | None = None) -> Any:
    if not isinstance(value, Tensor):
        return value
    return (value if rows is None else value[rows]).to(places.dtype)[:, None]


@dataclass
class Linear(Move):
    """What lies at ``t`` comes out at ``scale * t + offset``. Each of those is a number, or one for each row."""

    follow: Follow | None
    sizes: tuple[int, int] = field()
    lengths: Tensor
    """Those of the input."""
    scale: float | Tensor = 1.0
    offset: float | Tensor = 0.0
    reach: float = 0.5
    """An output that is centred this far outside a row still belongs to the row's edge."""
    wraps: bool = False
    """An output from beyond one end of a row comes from the other end."""
    gives_frames: bool = False

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        return (x, lengths) if self.follow is None else self.follow(x, lengths, room)

    def onward(self, places: Tensor) -> Tensor:
        return places * _column(self.scale, places) + _column(self.offset, places)

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        lengths = _column(self.lengths, places, rows)
        places = (places - _column(self.offset, places, rows)) / _column(self.scale, places, rows)
        if self.wraps:
            places = places % lengths
        is_inside = (places >= -self.reach) & (places < lengths - 0.5 + self.reach) & (lengths > 0)
        return torch.where(is_inside, torch.minimum(places.clamp_min(0), lengths - 1), torch.nan), rows


@dataclass
class Warp(Move):
    """Frame ``sources`` moves to ``targets``. The first and the last stay, and those between are stretched."""

    sources: Tensor
    targets: Tensor
    lengths: Tensor

    def _stretched(self, places: Tensor, old: Tensor, new: Tensor, rows: Tensor | None) -> Tensor:
        old, new, last = (_column(each, places, rows) for each in (old, new, self.lengths - 1))
        before = places * new / old.clamp_min(1)
        after = new + (places - old) * (last - new) / (last - old).clamp_min(1)
        return torch.where((places <= 0) | (places >= last), places, torch.where(places < old, before, after))

    def onward(self, places: Tensor) -> Tensor:
        return self._stretched(places, self.sources, self.targets, None)

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        return self._stretched(places, self.targets, self.sources, rows), rows


@dataclass
class Choice(Move):
    """Each row has gone through one of the branches."""

    selections: Sequence[Selection]
    branches: Sequence[Moves]
    sizes: tuple[int, int] = field()

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        pairs = zip(self.selections, self.branches, strict=True)
        parts = [audio_through(moves, each.take(x), each.take(lengths), room) for each, moves in pairs]
        return merged(self.selections, parts)

    def onward(self, places: Tensor) -> Tensor:
        pairs = zip(self.selections, self.branches, strict=True)
        parts = [onward_through(moves, each.take(places)) for each, moves in pairs]
        return merged(self.selections, [(part, part.new_zeros(len(part))) for part in parts])[0]

    @staticmethod
    def _own_rows(selection: Selection) -> Tensor:
        """Each row's number in the branch. A row that is not in it gets some row that is."""
        chosen = selection.chosen()
        if selection.rows is None:
            return torch.arange(len(chosen), device=chosen.device)
        return (chosen.cumsum(0) - 1).clamp_min(0)

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        found = places
        for selection, moves in zip(self.selections, self.branches, strict=True):
            if selection.rows is None or len(selection.rows):
                own, _ = back_through(moves, places, self._own_rows(selection)[rows])
                found = torch.where(selection.chosen()[rows, None], own, found)
        return found, rows

    def trace(self, row: int) -> tuple[list[Drawn], int]:
        number = next(k for k, selection in enumerate(self.selections) if selection.chosen()[row])
        return trace_through(self.branches[number], int(self._own_rows(self.selections[number])[row]))[0], row


@dataclass
class Fork(Move):
    """All rows have gone through each branch, and the results stand one after another."""

    branches: Sequence[Moves]
    rows: Sequence[int]
    """The number that each branch gives."""
    sizes: tuple[int, int] = field()

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        return stacked([audio_through(moves, x, lengths, room) for moves in self.branches])

    def onward(self, places: Tensor) -> Tensor:
        return torch.cat([onward_through(moves, places) for moves in self.branches])

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        found, sources = places, rows
        first = 0
        for moves, count in zip(self.branches, self.rows, strict=True):
            own, own_sources = back_through(moves, places, (rows - first).clamp(0, count - 1))
            found = torch.where((rows >= first)[:, None], own, found)
            sources = torch.where(rows >= first, own_sources, sources)
            first += count
        return found, sources

    def trace(self, row: int) -> tuple[list[Drawn], int]:
        number = 0
        while row >= self.rows[number]:
            row -= self.rows[number]
            number += 1
        return trace_through(self.branches[number], row)


@dataclass
class Unknown(Move):
    """A module has changed the time axis without saying how."""

    sizes: tuple[int, int] = field()

    def _error(self) -> ValueError:
        return ValueError(
            f"targets cannot follow: a module that is not torchnorm's has changed the padded length from "
            f"{self.sizes[0]} to {self.sizes[1]}. Put it after the chain, or make it an Augmentation with a time_map"
        )

    def audio(self, x: Tensor, lengths: Tensor, room: str) -> Padded:
        raise self._error()

    def onward(self, places: Tensor) -> Tensor:
        raise self._error()

    def back(self, places: Tensor, rows: Tensor) -> Padded:
        if places.shape[1]:  # without places, only the rows are asked for
            raise self._error()
        return places, rows


def with_gaps_marked(moves: Moves, size: int, last_size: int) -> list[Move]:
    """The moves from one padded length to another, with an ``Unknown`` wherever they do not meet."""
    marked: list[Move] = []
    for move in moves:
        if move.sizes is not None:
            marked += [Unknown((size, move.sizes[0]))] if move.sizes[0] != size else []
            size = move.sizes[1]
        marked.append(move)
    return marked + ([Unknown((size, last_size))] if size != last_size else [])
