"""Noises that need no recordings."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core.arguments import Checks
from .._core.augmentation import Augmentation, drawn_within
from .._core.memory import in_groups_of_rows
from .._core.moves import Draws
from .._core.ranges import Range, interval
from .._ops.plain.draws import amplitude_at, start_within
from .._ops.plain.mixing import MIXING, Mixing
from ..waveform._filters import with_gains
from ._shared import WithRate, noise_seeds, noise_table, white_noise

_FLAT_BELOW = 50  # Hz; a falling noise would otherwise spend its power where nothing hears it


def _first_samples(x: Tensor) -> Tensor:
    """Where each row starts in ``x.flatten()``."""
    return torch.arange(x.shape[0], device=x.device) * x.shape[1]


class ColoredNoise(WithRate):
    """Add Gaussian noise whose power falls as ``f ** -exponent``. It does nothing in ``eval()``.

    The spectrum is flat below 50 Hz. A silent row stays silent.

    Args:
        snr: The signal-to-noise ratio in dB: a number, or a range from which each row draws.
        exponent: A number or a range. 0 is white, 1 pink, 2 brown, and -1 blue.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        White noise through a filter whose gains follow a power law.

    Example:
        >>> speech = 0.1 * torch.randn(8000)
        >>> noisy = torchnorm.ColoredNoise(snr=10, exponent=1)(speech)
        >>> round(float(20 * (speech.norm() / (noisy - speech).norm()).log10()))
        10
    """

    _is_fused = True
    _shown = ("snr", "exponent", "p")
    _checks: ClassVar[Checks] = {**WithRate._checks, "snr": interval, "exponent": partial(interval, low=-4, high=4)}
    snr: tuple[float, float]
    exponent: tuple[float, float]

    def __init__(
        self,
        snr: Range = (5.0, 30.0),
        exponent: Range = (-1.0, 2.0),
        p: float = 1.0,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())
        self._table = noise_table()

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's ``"snr"`` and ``"exponent"``, and the ``"seed"`` of its noise."""
        snr = self.uniform(x, self.snr)
        return {"snr": snr, "exponent": self.uniform(x, self.exponent), "seed": noise_seeds(self._numbers(2, x))}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        frequencies = self._frequencies(x)
        gains = (frequencies.clamp_min(_FLAT_BELOW) / frequencies[-1]) ** (draws["exponent"][:, None] / -2)
        margin = len(frequencies)  # half the filter, which lacks its input at both ends

        def noise_for(rows: Tensor, seeds: Tensor, own_gains: Tensor) -> Tensor:
            return with_gains(white_noise(self._table.cast_like(x), seeds, rows.shape[1] + 2 * margin), own_gains)

        noise = in_groups_of_rows(noise_for, x.detach(), draws["seed"], gains)
        sizes = torch.full_like(lengths, x.shape[1])
        stretches = (noise.flatten(), _first_samples(noise) + margin, sizes, torch.zeros_like(lengths))
        return MIXING(x, lengths, Mixing(*stretches, amplitude_at(draws["snr"], draws["applied"]), None))


class Mix(Augmentation):
    """Add a stretch of another row of the batch to each row, as a second talker. It does nothing in ``eval()``.

    A shorter row is repeated. A batch of one row stays as it is. ``torchnorm augment`` adds another of its inputs.

    Args:
        snr: The ratio of the row to the added one in dB: a number, or a range from which each row draws.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The utterance mixing of WavLM, Chen and others, 2022.

    Example:
        >>> torchnorm.Mix(snr=20)(torch.tensor([[0.5, 0.5], [-0.1, -0.1]]))
        tensor([[ 0.4500,  0.4500],
                [-0.0900, -0.0900]])
    """

    mixes_rows = True
    _shown = ("snr", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "snr": interval}
    snr: tuple[float, float]

    def __init__(self, snr: Range = (5.0, 20.0), p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's other ``"row"``, the ``"start"`` of the stretch in that, and the ``"snr"``."""
        rows = torch.arange(x.shape[0], device=x.device)
        count = torch.full_like(rows, x.shape[0])
        other = (rows + 1 + self.integers(x, (count - 1).clamp_min(1))) % count
        size = lengths[other].clamp_min(1)
        start = start_within(size, lengths, self.uniform(x)) % size
        applied = (self.uniform(x) < self.p) & (other != rows) & (lengths[other] > 0)
        return {"applied": applied, "row": other, "start": start, "snr": self.uniform(x, self.snr)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        other = drawn_within("row", draws["row"], 0, x.shape[0] - 1)
        size = lengths[other].clamp_min(1)
        start = drawn_within("start", draws["start"], 0, size - 1)
        amplitude = amplitude_at(draws["snr"], draws["applied"])
        return MIXING(x, lengths, Mixing(x.flatten(), _first_samples(x)[other], size, start, amplitude, None))
