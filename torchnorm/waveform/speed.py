"""Speed perturbation."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.augmentation import Augmentation, counted_rows, drawn_within
from .._core.batch import Batch, Lengths, Padded, as_waveforms
from .._core.constants import Constant
from .._core.context import context
from .._core.internals import is_readable
from .._core.moves import Draws
from .._core.precision import precise_dtype
from .._ops.plain.draws import DRAW_SPEEDS, TICKS, drawn_speeds
from .._ops.plain.speed import Speed, at_other_speeds, interpolated

_SLOWEST = 0.5
_FASTEST = 2.0


def _ticks(factor: float) -> int:
    return round(factor * TICKS)


def _checked_factors(name: str, factors: Any) -> tuple[float, ...]:
    return tuple(checks.number(name, factor, _SLOWEST, _FASTEST) for factor in checks.listed(name, factors))


def _settings(x: Tensor, steps: Tensor, smallest: int, largest: int) -> Speed:
    """The output's shape follows from the bounds on ``steps``, so that no device has to be asked."""
    return Speed(steps, TICKS, largest, (x.shape[1] * TICKS + smallest - 1) // smallest)


def _given_steps(factor: Any, batch: Batch) -> tuple[Tensor, int, int]:
    """Each row's speed in ticks, and the least and the most that it can be."""
    factor = checks.number_or_tensor("factor", factor, _SLOWEST, _FASTEST)
    if not isinstance(factor, Tensor):
        return torch.full_like(batch.lengths, _ticks(factor)), _ticks(factor), _ticks(factor)
    if factor.numel() != 1 and factor.shape != batch.lengths.shape:
        raise ValueError(
            f"factor must be one number or one for each of the {len(batch.lengths)} rows, got {tuple(factor.shape)}"
        )
    smallest = _ticks(_SLOWEST)
    largest = _ticks(_FASTEST)
    steps = (factor.detach().float().flatten() * TICKS).round().long().clamp(smallest, largest)
    if is_readable(steps) and steps.numel():
        smallest = int(steps.min())
        largest = int(steps.max())
    return steps.to(batch.data.device).expand_as(batch.lengths), smallest, largest


def speed_perturb(x: Tensor, lengths: Lengths = None, *, factor: float | Tensor) -> tuple[Tensor, Tensor]:
    """Play each row ``factor`` times as fast, which changes its pitch and its duration together.

    Args:
        x: ``(batch, samples)`` or ``(samples,)``.
        lengths: The number of samples in each row.
        factor: The speed, from 0.5 to 2 and rounded to thousandths: a number, or a tensor with one for each row.

    Returns:
        The waveforms and their new lengths, ``length / factor`` rounded up. The padded length grows by the smallest
        factor; it doubles if the factors are on an accelerator, where they are not read.

    Example:
        >>> y, lengths = torchnorm.functional.speed_perturb(torch.zeros(2, 900), [900, 450], factor=0.9)
        >>> y.shape, lengths
        (torch.Size([2, 1000]), tensor([1000,  500]))
    """
    batch = as_waveforms(x, lengths)
    return interpolated(batch, _settings(batch.data, *_given_steps(factor, batch)))


class SpeedPerturb(Augmentation):
    """Play each row at a random speed. It does nothing in ``eval()``.

    The pitch and the duration change together, as with ``sox speed``. It returns ``(waveforms, lengths)``, and
    :class:`Sequential` passes the new lengths on.

    The filter is that of :class:`Resample`, so nothing aliases. A row at the speed 1 is copied.

    Args:
        factors: The speeds that a row draws from, each from 0.5 to 2. They are rounded to thousandths.
        continuous: Draw any speed from the smallest of ``factors`` to the largest.
        p: The probability that a row draws a speed; the others stay as they are.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` in. The output is padded for the slowest possible speed, so that its shape does not depend
        on the draws. A single ``(samples,)`` waveform on the CPU comes back without padding.

    Source:
        Ko and others, Interspeech 2015.

    Example:
        >>> y, lengths = torchnorm.SpeedPerturb([1.25])(torch.zeros(2, 1000), [1000, 500])
        >>> y.shape, lengths
        (torch.Size([2, 800]), tensor([800, 400]))
    """

    changes_speech = True
    changes_length = True
    _is_fused = True
    _when_idle = MappingProxyType({"factor": 1.0})
    _shown = ("factors", "continuous", "p")
    _checks: ClassVar[Checks] = {
        **Augmentation._checks,
        "factors": KeptAs("_factors", _checked_factors),
        "continuous": checks.flag,
    }
    _factors: tuple[float, ...]
    continuous: bool

    def __init__(
        self,
        factors: float | Sequence[float] = (0.9, 1.0, 1.1),
        continuous: bool = False,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def _derive(self, before: Mapping[str, Any]) -> None:
        self._bounds = (_ticks(min(self._factors)), _ticks(max(self._factors)))
        self._choices = Constant("factors", [_ticks(factor) for factor in self._factors], torch.int64)

    @property
    def factors(self) -> tuple[float, ...]:
        return self._factors

    def _choices_on(self, x: Tensor) -> Tensor | None:
        return None if self.continuous else self._choices.on(x)

    def _limits(self) -> tuple[int, int]:
        """The least and the most ticks that a row can get."""
        smallest, largest = self._bounds
        return (smallest, largest) if self.p == 1 else (min(smallest, TICKS), max(largest, TICKS))

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"factor"`` of each row."""
        applied, steps = drawn_speeds(self._source.uniform(2, x), self._choices_on(x), self._bounds, self.p)
        return {"applied": applied, "factor": steps.to(x.dtype) / TICKS}

    def _steps(self, draws: Draws) -> Tensor:
        return torch.where(draws["applied"], (draws["factor"] * TICKS).round().long(), TICKS)

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        steps = self._steps(draws)
        smallest, largest = self._limits()
        if is_readable(steps) and len(steps):  # given draws may have any speed
            drawn_within("factor", steps, _ticks(_SLOWEST), _ticks(_FASTEST))
            smallest = min(smallest, int(steps.min()))
            largest = max(largest, int(steps.max()))
        else:  # a row of another branch has the speed 1, and is thrown away
            drawn_within("factor", steps.where(counted_rows(draws), smallest), smallest, largest)
        return at_other_speeds(x, lengths, _settings(x, steps, smallest, largest))

    def time_map(self, lengths: Tensor, draws: Draws) -> tuple[Tensor, float]:
        return TICKS / self._steps(draws).to(precise_dtype(lengths)), 0.0

    def _as_written(self, key: str, value: Any) -> Any:
        return _ticks(value) / TICKS

    def _in_few_launches(self, batch: Batch) -> Padded:
        numbers = self._numbers_of_a_call(2, batch.data)
        lengths, steps, counts = DRAW_SPEEDS(numbers, batch, self._choices_on(numbers), self._bounds, self.p)
        return at_other_speeds(batch.data, lengths, _settings(batch.data, steps, *self._limits()), counts)

    def forward(
        self, x: Tensor, lengths: Lengths = None, factor: float | Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``factor``, for all rows or for each, replaces the drawn one. ``p`` still says which rows are changed."""
        batch = self._batch(x, lengths)
        if self.training and factor is not None:
            batch = batch.checked()
            steps, smallest, largest = _given_steps(factor, batch)
            if self.p < 1:
                steps = torch.where(self._drawn(batch.data, batch.lengths, False)["applied"], steps, TICKS)
                smallest, largest = min(smallest, TICKS), max(largest, TICKS)
            return interpolated(batch, _settings(batch.data, steps, smallest, largest))
        y, counts = self._forward(batch)
        return (y[:counts], counts) if batch.single and is_readable(counts) and context.record is None else (y, counts)
