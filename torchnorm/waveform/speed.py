"""Speed perturbation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Batch, Lengths, Padded, as_waveforms
from .._core.context import context
from .._core.internals import is_readable
from .._core.moves import Draws
from .._ops.plain.draws import DRAW_SPEEDS, TICKS
from .._ops.plain.speed import at_other_speeds, interpolated
from ._with_factors import FASTEST, SLOWEST, WithFactors, speed_settings, ticks_of


def _given_steps(factor: Any, batch: Batch) -> tuple[Tensor, int, int]:
    """Each row's speed in ticks, and the least and the most that it can be."""
    factor = checks.for_all_or_each_row("factor", factor, batch.data.shape[0], SLOWEST, FASTEST)
    if not isinstance(factor, Tensor):
        return torch.full_like(batch.lengths, ticks_of(factor)), ticks_of(factor), ticks_of(factor)
    smallest = ticks_of(SLOWEST)
    largest = ticks_of(FASTEST)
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
    return interpolated(batch, speed_settings(batch.data, *_given_steps(factor, batch)))


class SpeedPerturb(WithFactors):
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

    def __init__(
        self,
        factors: float | Sequence[float] = (0.9, 1.0, 1.1),
        continuous: bool = False,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        return at_other_speeds(x, lengths, self._speeds(x, draws))

    def _in_few_launches(self, batch: Batch) -> Padded:
        numbers = self._numbers_of_a_call(2, batch.data)
        lengths, steps, counts = DRAW_SPEEDS(numbers, batch, self._choices_on(numbers), self._bounds, self.p)
        return at_other_speeds(batch.data, lengths, speed_settings(batch.data, steps, *self._limits()), counts)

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
            return interpolated(batch, speed_settings(batch.data, steps, smallest, largest))
        y, counts = self._forward(batch)
        return (y[:counts], counts) if batch.single and is_readable(counts) and context.record is None else (y, counts)
