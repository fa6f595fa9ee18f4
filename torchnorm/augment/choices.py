"""A choice between augmentations for each row, and several versions of each row."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation, drawn_within
from .._core.batch import Padded
from .._core.branches import Branch, all_for_each_row, one_for_each_row, selections_of, unchanged
from .._core.constants import Constant
from .._core.declaration import Declaration
from .._core.moves import Draws
from ._container import Container


def _checked_weights(name: str, weights: Any) -> tuple[float, ...]:
    values = tuple(checks.not_negative(name, weight) for weight in checks.listed(name, weights))
    if not any(values):
        raise ValueError(f"{name} must hold a number above 0, got {weights!r}")
    return values


class OneOf(Container):
    """Put each row through one of the layers, drawn for that row. It does nothing in ``eval()``.

    On the CPU a branch gets only the rows that drew it. On a GPU and under ``torch.compile`` each gets all rows, so
    that the host never waits. It returns ``(output, lengths)`` if one of its layers does.

    Args:
        *layers: The branches: augmentations, chains or any modules that give what they take. ``nn.Identity()`` is
            the branch that changes nothing.
        weights: How often each is drawn, relative to the others. None is equally often.
        p: The probability that a row goes through any branch.
        generator: The source of its own draws; None is PyTorch's default one. The branches keep theirs.

    Shape:
        That of its layers, in and out.

    Source:
        The choice between noise and reverberation in Snyder and others, ICASSP 2018.

    Example:
        >>> choice = torchnorm.OneOf(torchnorm.Gain(-20), torchnorm.Gain(20), weights=[1, 0])
        >>> choice(torch.ones(2, 1))
        tensor([[0.1000],
                [0.1000]])
    """

    _shown = ("weights", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "weights": checks.optional(_checked_weights)}
    weights: tuple[float, ...] | None

    def __init__(
        self,
        *layers: nn.Module,
        weights: Sequence[float] | None = None,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._hold(layers)
        self._set_arguments(locals())

    def _derive(self, before: Mapping[str, Any]) -> None:
        weights = self.weights or [1.0] * len(self.layers)
        if len(weights) != len(self.layers):
            raise ValueError(f"weights must hold one for each of the {len(self.layers)} layers, got {len(weights)}")
        *ends, total = itertools.accumulate(weights)
        self._ends = Constant("weights", [end / total for end in ends])

    def _copies_of(self, branches: list[Declaration]) -> int:
        if any(branch.copies != 1 for branch in branches):
            raise ValueError("Copies cannot be in a branch that only some rows take: put the OneOf inside the Copies")
        return 1

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"branch"`` of each row, counted from 0."""
        return {"branch": (self.uniform(x)[:, None] >= self._ends.cast_like(x)).sum(1)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        branches = self._branches()
        drawn = drawn_within("branch", draws["branch"], 0, len(branches) - 1)
        selections = selections_of([drawn == place for place in range(len(branches))], x, self.mixes_rows)
        y, counts = one_for_each_row(branches, selections, x, lengths)
        if not self._returns_lengths() and y.shape != x.shape:
            raise ValueError(
                "a module in OneOf changes the time axis, which cannot be known before the call: "
                "make it a torchnorm.Augmentation with changes_length = True"
            )
        return y, counts


class Copies(Container):
    """Put all rows through each of the layers, so that the batch grows. It does nothing in ``eval()``.

    The original rows come first, then those of the first layer, and so on. It returns ``(output, lengths)``.
    In ``run``, ``result.rows`` tells each row's origin, so ``labels[result.rows]`` gives the new batch its labels.

    Args:
        *layers: The branches, as for :class:`OneOf`.
        keep_original: Whether the unchanged rows are part of the output.
        p: The probability that a row's copies are changed. The batch grows all the same.
        generator: The source of its own draws; None is PyTorch's default one. The branches keep theirs.

    Shape:
        That of its layers, with the batch's size multiplied by the number of versions.

    Source:
        The parallel augmentation of Desplanques and others, Interspeech 2020.

    Example:
        >>> result = torchnorm.Copies(torchnorm.Gain(-20), torchnorm.Gain(-40)).run(torch.ones(2, 1))
        >>> result.x[:, 0], result.rows
        (tensor([1.0000, 1.0000, 0.1000, 0.1000, 0.0100, 0.0100]), tensor([0, 1, 0, 1, 0, 1]))
    """

    _shown = ("keep_original", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "keep_original": checks.flag}

    def __init__(
        self, *layers: nn.Module, keep_original: bool = True, p: float = 1.0, generator: torch.Generator | None = None
    ) -> None:
        super().__init__(p, generator)
        self._hold(layers)
        self.keep_original = keep_original

    def _copies_of(self, branches: list[Declaration]) -> int:
        return self.keep_original + sum(branch.copies for branch in branches)

    def _declaration(self) -> Declaration:
        return super()._declaration()._replace(returns_lengths=True)

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Nothing but ``"applied"``."""
        return {}

    def _stacked(self, branches: list[Branch], x: Tensor, lengths: Tensor) -> Padded:
        return all_for_each_row([unchanged, *branches] if self.keep_original else branches, x, lengths)

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        return self._stacked(self._branches(), x, lengths)

    def _on_applied_rows(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        selections = selections_of([draws["applied"], ~draws["applied"]], x, self.mixes_rows)
        branches = [partial(one_for_each_row, [branch, unchanged], selections) for branch in self._branches()]
        return self._stacked([*branches], x, lengths)
