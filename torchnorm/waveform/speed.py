"""Speed perturbation."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.batch import Batch, Lengths, as_waveforms, waveforms_for_kernels
from .._core.constants import Constant
from .._core.internals import is_readable
from .._core.random import Augmentation
from .._ops.plain.draws import DRAW_SPEEDS, SPEED_APPLIED, TICKS
from .._ops.plain.speed import Speed, interpolated

_SLOWEST = 0.5
_FASTEST = 2.0


def _ticks(factor: float) -> int:
    return round(factor * TICKS)


def _checked_factors(name: str, factors: Any) -> tuple[float, ...]:
    return tuple(checks.number(name, factor, _SLOWEST, _FASTEST) for factor in checks.listed(name, factors))


def _at_speed(
    batch: Batch, steps: Tensor, smallest: int, largest: int, counts: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The output's shape follows from the bounds on ``steps``, so that no device has to be asked."""
    width = (batch.data.shape[1] * TICKS + smallest - 1) // smallest
    return interpolated(batch, Speed(steps, TICKS, largest, width), counts)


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
    return _at_speed(batch, *_given_steps(factor, batch))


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

    def _drawn(self, draws: Tensor, batch: Batch) -> tuple[Tensor, ...]:
        return DRAW_SPEEDS(draws, batch, None if self.continuous else self._choices.on(draws), self._bounds, self.p)

    def forward(
        self, x: Tensor, lengths: Lengths = None, factor: float | Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """``factor``, for all rows or for each, replaces the drawn one. ``p`` still says which rows are changed."""
        batch = waveforms_for_kernels(x, lengths)
        if not self.training:
            batch = batch.checked()
            return batch.restore(batch.masked()), batch.lengths[0].clone() if batch.single else batch.lengths.clone()
        counts = None
        if factor is None:
            checked, steps, counts = self._drawn(self._draws.uniform(2, batch.data), batch)
            batch = batch.with_lengths(checked)
            smallest, largest = self._bounds
        else:
            batch = batch.checked()
            steps, smallest, largest = _given_steps(factor, batch)
            if self.p < 1:
                steps = torch.where(self._draws.uniform(2, batch.data)[:, SPEED_APPLIED] < self.p, steps, TICKS)
        if batch.single and is_readable(steps):
            smallest = int(steps)
        elif self.p < 1:
            smallest = min(smallest, TICKS)
        return _at_speed(batch, steps, smallest, largest, counts)

    def _describe(self, draws: Tensor, waveform: Tensor) -> dict[str, Any] | None:
        _, step, _ = self._drawn(draws[None], waveforms_for_kernels(waveform))
        return {"applied": bool(draws[SPEED_APPLIED] < self.p), "factor": int(step) / TICKS}
