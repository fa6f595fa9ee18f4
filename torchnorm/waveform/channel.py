"""Simulated transmission channels."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Settable
from .._core.batch import Lengths, as_waveforms, zero_padding
from .._core.constants import Constant
from .._core.precision import like
from .._core.random import PureAugmentation, interval, pick, within
from .._ops.plain.convolution import fft_size_for

_KINDS = ("telephone", "mirs", "random")
_FILTER_SECONDS = 0.032
checked_rate = partial(checks.number, low=1000, high=1e6)


def _frequencies(sample_rate: float, x: Tensor) -> Tensor:
    half = round(sample_rate * _FILTER_SECONDS / 2)
    return torch.arange(half + 1, device=x.device, dtype=x.dtype) * (sample_rate / 2 / half)


def _linear_phase(gains: Tensor) -> Tensor:
    """Centred taps, an odd number of them, with the given gains from 0 Hz to half the sample rate."""
    half = gains.shape[-1] - 1
    window = torch.hann_window(2 * half, device=gains.device, dtype=gains.dtype)
    return (torch.fft.irfft(gains).roll(half, -1) * window)[..., 1:]


def _band(frequencies: Tensor) -> Tensor:
    """Full gain from 300 to 3400 Hz, with skirts 150 Hz wide outside."""
    return ((frequencies - 100) / 150).clamp(0, 1) * ((3600 - frequencies) / 150).clamp(0, 1)


def _tilt(frequencies: Tensor, db_per_octave: Tensor | float) -> Tensor:
    return 10 ** (db_per_octave * (frequencies.clamp_min(100) / 1000).log2() / 20)


def _telephone_band(x: Tensor, lengths: Tensor, sample_rate: float) -> Tensor:
    taps = _linear_phase(_band(_frequencies(sample_rate, x)))
    return channel(x, lengths, impulse_response=taps, delay=len(taps) // 2)


def channel(x: Tensor, lengths: Lengths = None, *, impulse_response: Tensor, delay: int = 0) -> Tensor:
    """The function behind :class:`torchnorm.Channel`: convolve, drop ``delay`` samples, and keep each row's length.

    ``impulse_response`` is ``(taps,)`` or ``(batch, taps)``.

    Example:
        >>> echo = torch.tensor([1.0, 0.5])
        >>> torchnorm.functional.channel(torch.tensor([0.5, 0.5]), impulse_response=echo)
        tensor([0.5000, 0.7500])
    """
    batch = as_waveforms(x, lengths)
    if checks.finite_tensor("impulse_response", impulse_response).ndim not in (1, 2) or impulse_response.shape[-1] == 0:
        raise ValueError(
            f"impulse_response must be (taps,) or (batch, taps), got shape {tuple(impulse_response.shape)}"
        )
    delay = checks.integer("delay", delay, 0, impulse_response.shape[-1] - 1)
    if batch.empty:
        return x.clone()
    size = fft_size_for(x.shape[-1] + impulse_response.shape[-1])
    spectrum = torch.fft.rfft(batch.masked(), size) * torch.fft.rfft(like(impulse_response, batch.data), size)
    return batch.restore(zero_padding(torch.fft.irfft(spectrum, size)[:, delay : delay + x.shape[-1]], batch.lengths))


class Channel(PureAugmentation):
    """Filter waveforms as a microphone or a line would. An augmentation: it does nothing in ``eval()``.

    Args:
        kind: ``"telephone"`` passes 300 to 3400 Hz. ``"mirs"`` is that band rising by 3 dB an octave: our own design,
            in the spirit of the modified IRS characteristic but not equal to it. ``"random"`` draws a tilt and a gain
            for each row. None of them delays the signal.
        sample_rate: Of the waveforms.
        impulse_response: Taps to use instead of ``kind``; of ``(count, taps)``, each row draws one.
        tilt: The range of the random tilt about 1 kHz, in dB an octave.
        gain: The range of the random gain, in dB.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Example:
        >>> hum = torch.sin(2 * torch.pi * 50 * torch.arange(8000) / 8000)
        >>> bool(torchnorm.Channel("telephone", sample_rate=8000)(hum).std() < 0.02)
        True
    """

    _shown = ("kind", "sample_rate", "p")
    _settable: ClassVar[Settable] = {
        "kind": partial(checks.choice, allowed=_KINDS),
        "sample_rate": checked_rate,
        "tilt": interval,
        "gain": interval,
        "p": checks.fraction,
    }

    def __init__(
        self,
        kind: str = "telephone",
        sample_rate: float = 16000,
        impulse_response: Tensor | Sequence[float] | None = None,
        tilt: float | tuple[float, float] = (-3.0, 3.0),
        gain: float | tuple[float, float] = (-6.0, 6.0),
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.kind = kind
        self.sample_rate = sample_rate
        self.impulse_response = impulse_response
        self.tilt: Any = tilt
        self.gain: Any = gain
        self.p = p
        self.generator = generator

    @property
    def impulse_response(self) -> Tensor | None:
        """The given taps, on the host."""
        return None if self._responses is None else self._responses.host

    @impulse_response.setter
    def impulse_response(self, impulse_response: Tensor | Sequence[float] | None) -> None:
        responses = None if impulse_response is None else Constant("impulse_response", impulse_response)
        if responses is not None:
            taps = checks.finite_tensor("impulse_response", responses.host)
            if taps.ndim not in (1, 2) or not taps.numel():
                raise ValueError(f"impulse_response must be (taps,) or (count, taps), got shape {tuple(taps.shape)}")
        self._responses = responses

    def _taps(self, draws: Tensor) -> tuple[Tensor, int]:
        if self._responses is not None:
            bank = torch.atleast_2d(self._responses.like(draws))
            return bank[pick(draws[:, 1], len(bank))], 0
        frequencies = _frequencies(self.sample_rate, draws)
        if self.kind == "random":
            gains = _tilt(frequencies, within(self.tilt, draws[:, 1:2])) * 10 ** (within(self.gain, draws[:, 2:]) / 20)
        else:
            gains = _band(frequencies) * _tilt(frequencies, 3.0 if self.kind == "mirs" else 0.0)
        taps = _linear_phase(gains)
        return taps, taps.shape[-1] // 2

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = as_waveforms(x, lengths)
        dry = batch.masked()
        if not self.training or batch.empty:
            return batch.restore(dry)
        draws = self._draws.uniform(3, dry)
        taps, delay = self._taps(draws)
        wet = channel(dry, batch.lengths, impulse_response=taps, delay=delay)
        return batch.restore(torch.where(draws[:, :1] < self.p, wet, dry))

    def _describe(self, draws: Tensor, length: int) -> dict[str, Any] | None:
        if not draws[0] < self.p:
            return None
        if self._responses is not None:
            return {"impulse_response": int(pick(draws[1], len(torch.atleast_2d(self._responses.host))))}
        if self.kind == "random":
            return {"tilt": float(within(self.tilt, draws[1])), "gain": float(within(self.gain, draws[2]))}
        return {"kind": self.kind}
