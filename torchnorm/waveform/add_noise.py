"""Additive noise at a chosen signal-to-noise ratio."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Settable
from .._core.batch import FULL_SCALE, Lengths, as_waveforms, zero_padding
from .._core.constants import Constant
from .._core.precision import like, safe_sqrt
from .._core.random import Augmentation, interval, within
from .channel import _telephone_band, checked_rate
from .level import active_level

_LEVELS = ("energy", "active")


def _speech_and_noise_power(
    speech: Tensor, noise: Tensor, lengths: Tensor, level: str, telephone_band: bool, sample_rate: float
) -> tuple[Tensor, Tensor]:
    if telephone_band:
        speech, noise = (_telephone_band(signal, lengths, sample_rate) for signal in (speech, noise))
    power, noise_power = (signal.square().sum(1) / lengths.clamp_min(1) for signal in (speech, noise))
    if level == "active":
        power = torch.where(power == 0, 0, 10 ** (active_level(speech, lengths, sample_rate) / 10))
    return power, noise_power


def add_noise(
    x: Tensor,
    lengths: Lengths = None,
    *,
    noise: Tensor,
    snr: float | Tensor,
    level: str = "energy",
    telephone_band: bool = False,
    rescale: bool = False,
    sample_rate: float = 16000,
) -> Tensor:
    """The function behind :class:`torchnorm.AddNoise`. ``noise`` has ``x``'s shape; ``snr`` may differ by row.

    Example:
        >>> torchnorm.functional.add_noise(torch.full((2,), 0.5), noise=torch.tensor([1.0, -1.0]), snr=20.0)
        tensor([0.5500, 0.4500])
    """
    batch = as_waveforms(x, lengths)
    checks.choice("level", level, _LEVELS)
    telephone_band = checks.flag("telephone_band", telephone_band)
    rescale = checks.flag("rescale", rescale)
    sample_rate = checked_rate("sample_rate", sample_rate)
    snr = checks.number_or_tensor("snr", snr)
    if checks.tensor("noise", noise).shape != x.shape:
        raise ValueError(f"noise must have the waveform's shape {tuple(x.shape)}, got {tuple(noise.shape)}")
    if isinstance(snr, Tensor) and snr.numel() != 1 and snr.shape != batch.lengths.shape:
        raise ValueError(
            f"snr must be one number or one for each of the {len(batch.lengths)} rows, got {tuple(snr.shape)}"
        )
    if batch.empty:
        return x.clone()
    speech = batch.masked()
    noise = zero_padding(like(as_waveforms(noise).data, speech), batch.lengths)
    power, noise_power = _speech_and_noise_power(speech, noise, batch.lengths, level, telephone_band, sample_rate)
    ratio = like(snr, speech) if isinstance(snr, Tensor) else snr
    gain = torch.where(noise_power > 1e-18, safe_sqrt(power) * noise_power.clamp_min(1e-18).rsqrt(), 0) * 10 ** (
        -ratio / 20
    )
    mix = speech + gain[:, None] * noise
    if rescale or x.dtype == torch.int16:
        mix = mix / (mix.abs().amax(1, keepdim=True) * (FULL_SCALE / (FULL_SCALE - 1))).clamp_min(1)
    return batch.restore(zero_padding(mix, batch.lengths))


class AddNoise(Augmentation):
    """Add a random stretch of a random noise to each row. An augmentation: it does nothing in ``eval()``.

    A noise shorter than the row is repeated. Digital silence, in the row or the stretch, adds nothing.

    Args:
        noises: A list of waveforms, or a tensor of ``(samples,)`` or ``(count, samples)``, at the speech's rate.
        snr: In dB: a number, or a range from which each row draws.
        p: The probability that a row gets noise.
        level: The speech's level is its plain ``"energy"``, or its ``"active"`` level, which leaves out pauses.
        telephone_band: Measure both levels from 300 to 3400 Hz, as Aurora-2 does.
        rescale: Scale an overloaded mix down to full scale. int16 always is.
        sample_rate: Matters for the active level and the telephone band.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Example:
        >>> speech = 0.1 * torch.randn(8000)
        >>> noisy = torchnorm.AddNoise([torch.randn(20000)], snr=10)(speech)
        >>> round(float(20 * (speech.norm() / (noisy - speech).norm()).log10()))
        10
    """

    _instead = "apply it to whole waveforms before streaming them"
    _shown = ("snr", "p", "level")
    _settable: ClassVar[Settable] = {
        "snr": interval,
        "p": checks.fraction,
        "level": partial(checks.choice, allowed=_LEVELS),
        "telephone_band": checks.flag,
        "rescale": checks.flag,
        "sample_rate": checked_rate,
    }

    def __init__(
        self,
        noises: Tensor | Sequence[Tensor],
        snr: float | tuple[float, float] = (0, 20),
        p: float = 1.0,
        level: str = "energy",
        telephone_band: bool = False,
        rescale: bool = False,
        sample_rate: float = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.noises = noises
        self.snr: Any = snr
        self.p = p
        self.level = level
        self.telephone_band = telephone_band
        self.rescale = rescale
        self.sample_rate = sample_rate
        self.generator = generator

    @property
    def noises(self) -> Sequence[Tensor]:
        """The noises, in float32 on the host."""
        return self._bank.host.split(self._sizes.host.tolist())

    @noises.setter
    def noises(self, noises: Tensor | Sequence[Tensor]) -> None:
        clips = [noises] if isinstance(noises, Tensor) and noises.ndim == 1 else list(noises)
        if not clips or not all(isinstance(clip, Tensor) and clip.ndim == 1 and len(clip) for clip in clips):
            raise ValueError("noises must be one or more finite, non-empty waveforms of shape (samples,)")
        samples = torch.cat([as_waveforms(clip.detach()).data[0].float() for clip in clips])
        bank = Constant("noises", samples, torch.float32)
        checks.finite_tensor("noises", bank.host)
        self._bank = bank
        self._sizes = Constant("noises", [len(clip) for clip in clips], torch.int64)

    def _stretches(self, draws: Tensor, lengths: Tensor, size: int) -> Tensor:
        sizes = self._sizes.on(draws)
        clip = (draws[:, 0] * len(sizes)).long().clamp_max(len(sizes) - 1)
        room = torch.where(sizes[clip] >= lengths, sizes[clip] - lengths + 1, sizes[clip])  # no seam where it fits
        within_clip = (draws[:, 1] * room).long()[:, None] + torch.arange(size, device=draws.device)
        index = (sizes.cumsum(0) - sizes)[clip][:, None] + within_clip % sizes[clip][:, None]
        return self._bank.on(draws)[index]

    def forward(self, x: Tensor, lengths: Lengths = None, snr: float | Tensor | None = None) -> Tensor:
        """``snr``, for all rows or for each, replaces the draw."""
        batch = as_waveforms(x, lengths)
        if not self.training or batch.empty:
            return batch.restore(batch.masked())
        draws = self._draws.uniform(4, batch.data)
        noise = self._stretches(draws, batch.lengths, x.shape[-1]) * (draws[:, 2:3] < self.p)
        return add_noise(
            x,
            batch.lengths,
            noise=noise.reshape(x.shape),
            snr=within(self.snr, draws[:, 3]) if snr is None else snr,
            level=self.level,
            telephone_band=self.telephone_band,
            rescale=self.rescale,
            sample_rate=self.sample_rate,
        )
