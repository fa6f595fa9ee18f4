"""Spectral subtraction."""

import torch
from torch import Tensor, nn

from .. import _ops
from .._core import checks
from .._core.batch import Lengths, given_frames
from .._core.precision import number_like, widen
from .._ops.plain.subtraction import Rule, Subtraction, subtract
from ._noise import Noise, NoiseReducer, checked_tracking, noise_for

_RULES = {rule.name.lower(): rule.value for rule in Rule}


def _for_each_bin(value: float | Tensor, x: Tensor) -> Tensor:
    tensor = number_like(value, x)
    return tensor.expand(x.shape[-1]) if tensor.ndim <= 1 else tensor


def spectral_subtraction(
    x: Tensor,
    lengths: Lengths = None,
    alpha: float | Tensor = 2.0,
    floor: float | Tensor = 0.5,
    rule: str = "power",
    noise_frames: int = 28,
    noise: Tensor | None = None,
    tracking: float | None = None,
) -> Tensor:
    """The function behind :class:`torchnorm.SpectralSubtraction`. ``noise`` is ``(bins,)`` or ``(batch, bins)``.

    Example:
        >>> torchnorm.functional.spectral_subtraction(torch.tensor([[5.0]]), alpha=1.0, noise=torch.tensor([3.0]))
        tensor([[4.]])
    """
    batch = given_frames(x, lengths, allow_complex=True)
    settings = Subtraction(
        alpha=_for_each_bin(alpha if isinstance(alpha, Tensor) else checks.number("alpha", alpha, 0), x),
        floor=_for_each_bin(floor if isinstance(floor, Tensor) else checks.number("floor", floor, 0, 1), x),
        rule=_RULES[checks.choice("rule", rule, _RULES)],
        noise_frames=checks.integer("noise_frames", noise_frames, 1),
        noise=None if batch.empty else noise_for(batch.data, noise),
        tracking=checked_tracking(tracking),
    )
    if batch.empty:
        return x.clone()
    return batch.restore(_ops.SUBTRACTION(batch.data, batch.lengths, settings))


class SpectralSubtraction(NoiseReducer):
    """Take the noise's mean magnitude N away from each bin's magnitude P. Complex input keeps its phase.

    Args:
        alpha: How much noise is subtracted.
        floor: The share of P that is left where too much would be, in [0, 1].
        rule: ``"power"`` is ``sqrt(max(P^2 - alpha N^2, (floor P)^2))``: continuous, and so the one to train with.
            ``"julius"`` is ``sqrt(P^2 - alpha N^2)`` where that is real, else ``floor P``.
            ``"magnitude"`` is ``max(P - alpha N, floor P)`` (Boll, 1979).
        noise_frames: N is the mean of this many leading frames of each row; 28 span 300 ms.
        noise: A spectrum to use instead, or the path of one in ``mkss`` form.
        tracking: A beta in [0, 1). From that start, ``N = beta N + (1 - beta) P`` at each non-speech frame: one whose
            mean magnitude is at most 1.5 times the lowest of the last 128 frames.
        learnable: Train ``alpha`` and ``floor``, which stay positive and in (0, 1).

    Shape:
        ``(batch, time, bins)`` or ``(time, bins)``, magnitudes or complex, in and out.

    Example:
        >>> torchnorm.SpectralSubtraction(floor=0.1)(torch.ones(40, 1))[-1]
        tensor([0.1000])
    """

    _shown = ("alpha", "floor", "rule", "noise_frames", "tracking")

    def __init__(
        self,
        alpha: float = 2.0,
        floor: float = 0.5,
        rule: str = "power",
        noise_frames: int = 28,
        noise: Noise = None,
        tracking: float | None = None,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.rule, self.learnable = checks.choice("rule", rule, _RULES), checks.flag("learnable", learnable)
        self._alpha, self._floor = checks.number("alpha", alpha, 0), checks.number("floor", floor, 0, 1)
        self._take_noise_from(noise_frames, noise, tracking)
        if learnable:
            self.raw_alpha = nn.Parameter(torch.tensor(max(self._alpha, 1e-4)).log())
            self.raw_floor = nn.Parameter(torch.tensor(self._floor).logit(1e-4))

    @property
    def alpha(self) -> float | Tensor:
        return widen(self.raw_alpha).clamp_max(10).exp() if self.learnable else self._alpha

    @property
    def floor(self) -> float | Tensor:
        return widen(self.raw_floor).sigmoid() if self.learnable else self._floor

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        source = (self.noise_frames, self.noise, self.tracking)
        return spectral_subtraction(x, lengths, self.alpha, self.floor, self.rule, *source)

    def _rule(self, magnitudes: Tensor, noise: Tensor) -> Tensor:
        alpha = number_like(self.alpha, magnitudes)
        floor = number_like(self.floor, magnitudes)
        return subtract(magnitudes, noise, alpha, floor, _RULES[self.rule])
