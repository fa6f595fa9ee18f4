"""Changes of level."""

from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation
from .._core.batch import Lengths, as_waveforms
from .._core.moves import Draws
from .._core.precision import number_like
from .._core.ranges import Range, interval

_MOST_DB = 200


def _amplified(x: Tensor, db: Tensor) -> Tensor:
    return x * 10 ** (db.reshape(-1, 1) / 20)


def gain(x: Tensor, lengths: Lengths = None, *, db: float | Tensor) -> Tensor:
    """Change the level of each row. :class:`torchnorm.Gain` draws the change.

    Args:
        x: ``(batch, samples)`` or ``(samples,)``. The result has the same shape.
        lengths: The number of samples in each row.
        db: The gain in dB: a number, or a tensor with one for each row.

    Example:
        >>> torchnorm.functional.gain(torch.tensor([0.5, -1.0]), db=-20)
        tensor([ 0.0500, -0.1000])
    """
    batch = as_waveforms(x, lengths)
    decibels = number_like(checks.number_or_tensor("db", db, -_MOST_DB, _MOST_DB), batch.data)
    if decibels.numel() != 1 and decibels.shape != batch.lengths.shape:
        raise ValueError(
            f"db must be one number or one for each of the {len(batch.lengths)} rows, got {tuple(decibels.shape)}"
        )
    return batch.restore(_amplified(batch.masked(), decibels))


def _checked_range(name: str, db: Range) -> tuple[float, float]:
    return interval(name, db, low=-_MOST_DB, high=_MOST_DB)


class Gain(Augmentation):
    """Change the level of each row by a random gain. It does nothing in ``eval()``.

    Floats may then pass full scale, and are not clipped. A row of int16 that would is scaled back to full scale.

    Args:
        db: The gain in dB: a number, or a range from which each row draws.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The volume perturbation of Peddinti and others, Interspeech 2015.

    Example:
        >>> torchnorm.Gain(db=-20)(torch.ones(2))
        tensor([0.1000, 0.1000])
    """

    changes_speech = True
    _shown = ("db", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "db": _checked_range}

    def __init__(self, db: Range = (-12.0, 12.0), p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__(p, generator)
        self.db = db

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"db"`` of each row."""
        return {"db": self.uniform(x, self.db)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return _amplified(x, draws["db"])
