"""What ``run`` collects while the layers are called, and how it gives them earlier draws."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from .context import context
from .moves import Drawing, Draws, Move, OfSpeech
from .precision import to_device_of
from .selection import Selection, for_each_row

APPLIED = "applied"


def _given_like(given: Any, drawn: Tensor, rows: int, place: str) -> Tensor:
    values = torch.as_tensor(given, device=None if isinstance(given, Tensor) else "cpu")
    shape = (rows, *drawn.shape[1:])
    if values.shape != shape:
        raise ValueError(f"{place} has the shape {tuple(values.shape)}, but this batch needs {shape}")
    if values.is_floating_point() and not drawn.is_floating_point():
        raise TypeError(f"{place} must hold {'bools' if drawn.dtype == torch.bool else 'integers'}, got {values.dtype}")
    return to_device_of(values.to(drawn.dtype), drawn)


def _for_all_rows(values: Tensor, counts: Tensor, otherwise: float, selection: Selection | None) -> Tensor:
    """The ``values`` of the rows that ``counts``, in a tensor for the whole batch."""
    idle = values.new_full((), otherwise)
    values = torch.where(for_each_row(to_device_of(counts, values), values), values, idle)
    if selection is None or selection.rows is None:
        return values
    return idle.expand(selection.total, *values.shape[1:]).index_copy(0, selection.rows, values)


class Record:
    """A layer finds it in ``context.record``."""

    def __init__(self, root: nn.Module, given: Mapping[str, Mapping[str, Any]] | None) -> None:
        self.draws: dict[str, Draws] = {}
        self.moves: list[Move] = []
        self._given = given or {}
        self._names: dict[int, list[str]] = {}
        for name, module in root.named_modules(remove_duplicate=False):
            self._names.setdefault(id(module), []).append(name)

    def _name_of(self, layer: nn.Module) -> str:
        """A layer that stands in several places has the name of each in turn. Further calls get a number."""
        names = self._names.get(id(layer), [type(layer).__name__])
        for name in names:
            if name not in self.draws:
                return name
        call = 2
        while f"{names[-1]}#{call}" in self.draws:
            call += 1
        return f"{names[-1]}#{call}"

    def replays(self, layer: nn.Module) -> bool:
        return self._name_of(layer) in self._given

    def _replayed(self, name: str, drawn: Draws) -> Draws:
        """A row that is not applied keeps its new draws, which are sure to be valid."""
        selection = context.selection
        rows = drawn[APPLIED].shape[0] if selection is None else selection.total
        given = {}
        for key, values in self._given[name].items():
            if key not in drawn:
                raise ValueError(f"draws[{name!r}] has {key!r}, but that layer draws {', '.join(drawn)}")
            given[key] = _given_like(values, drawn[key], rows, f"draws[{name!r}][{key!r}]")
            given[key] = given[key] if selection is None else selection.take(given[key])
        applied = given.pop(APPLIED, drawn[APPLIED])
        if selection is not None and selection.mask is not None:
            applied = applied & to_device_of(selection.mask, applied)
        replayed = {**drawn, APPLIED: applied}
        for key, values in given.items():
            replayed[key] = torch.where(for_each_row(to_device_of(applied, values), values), values, drawn[key])
        return replayed

    def drawn(self, layer: nn.Module, draws: Draws, x: Tensor, when_idle: Mapping[str, float]) -> Draws:
        """Note a layer's draws for the batch ``x``, and return those that it is to use."""
        name = self._name_of(layer)
        # A name that starts with _ is a hint for the layer, which holds only beside its own draws.
        public = {key: values for key, values in draws.items() if not key.startswith("_")}
        if name in self._given:
            draws = public = self._replayed(name, public)
        selection = context.selection
        counts = to_device_of(draws[APPLIED], x)
        if selection is not None and selection.mask is not None:
            counts = counts & selection.mask
        self.draws[name] = {
            key: _for_all_rows(to_device_of(values, x), counts, when_idle.get(key, 0), selection)
            for key, values in public.items()
        }
        self.moves.append(Drawing(layer, public))
        return draws

    def add_gain(self, gains: Tensor) -> None:
        """``(batch, 1)``."""
        self.moves.append(OfSpeech(lambda x, lengths, room: (x * gains, lengths)))

    def check_that_all_were_used(self) -> None:
        if unused := [name for name in self._given if name not in self.draws]:
            drew = ", ".join(map(repr, self.draws)) or "none, as in eval()"
            raise ValueError(f"draws has {unused[0]!r}, but the layers that drew are {drew}")


def add_move(move: Move) -> None:
    context.record.moves.append(move)
