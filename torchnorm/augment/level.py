"""Changes of level, and what too much of it does."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation
from .._core.batch import Lengths, as_waveforms
from .._core.moves import Draws
from .._core.precision import TINY, number_like, safe_sqrt
from .._core.ranges import Range, interval
from .._ops.plain.mixing import mean_square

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
    db = checks.for_all_or_each_row("db", db, batch.data.shape[0], -_MOST_DB, _MOST_DB)
    return batch.restore(_amplified(batch.masked(), number_like(db, batch.data)))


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
    _checks: ClassVar[Checks] = {**Augmentation._checks, "db": partial(interval, low=-_MOST_DB, high=_MOST_DB)}

    def __init__(self, db: Range = (-12.0, 12.0), p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__(p, generator)
        self.db = db

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"db"`` of each row."""
        return {"db": self.uniform(x, self.db)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return _amplified(x, draws["db"])


class Clip(Augmentation):
    """Cut off the peaks of each row, as an overloaded converter does. It does nothing in ``eval()``.

    Args:
        level: Where they are cut, as a share of the row's own peak: a number, or a range from which each row draws.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The clipping of SpeechBrain, Ravanelli and others, 2021.

    Example:
        >>> torchnorm.Clip(0.5)(torch.tensor([0.1, 0.8, -0.6]))
        tensor([ 0.1000,  0.4000, -0.4000])
    """

    _shown = ("level", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "level": partial(interval, low=0, high=1, ends="(]")}
    level: tuple[float, float]

    def __init__(self, level: Range = (0.2, 0.8), p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"level"`` of each row."""
        return {"level": self.uniform(x, self.level)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        limit = draws["level"][:, None] * x.abs().amax(1, keepdim=True)
        return x.clamp(-limit, limit)


class Distort(Augmentation):
    """Saturate each row softly, as ``tanh(drive * x / rms)``, and keep its RMS level. It does nothing in ``eval()``.

    Args:
        drive: A number, or a range from which each row draws. On speech, 0.1 is hardly heard and 3 is harsh.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The hyperbolic tangent as a model of an overdriven amplifier.

    Example:
        >>> torchnorm.Distort(100)(torch.tensor([0.1, -0.7])).round(decimals=4)
        tensor([ 0.5000, -0.5000])
    """

    _shown = ("drive", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "drive": partial(interval, low=1e-3, high=1e3)}
    drive: tuple[float, float]

    def __init__(self, drive: Range = (0.1, 2.0), p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"drive"`` of each row."""
        return {"drive": self.uniform(x, self.drive)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        power = mean_square(x, lengths)
        y = torch.tanh(x * (draws["drive"] * power.clamp_min(TINY).rsqrt())[:, None])
        return y * (safe_sqrt(power) * mean_square(y, lengths).clamp_min(TINY).rsqrt())[:, None]
