"""Additive noise at a chosen signal-to-noise ratio."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import drawn_within
from .._core.batch import FULL_SCALE, Batch, Lengths, Padded, as_waveforms, scaled_down, zero_padding
from .._core.context import context
from .._core.declaration import Declaration
from .._core.internals import is_readable
from .._core.moves import Draws
from .._core.precision import cast_like, number_like, to_device_of, widen
from .._core.ranges import interval, pick, within
from .._ops.plain.draws import CLIP, NOISE_APPLIED, PLACE, SNR, amplitude_at, start_within
from .._ops.plain.mixing import MIXING, Mixing, Stretches, gain_of, mean_square
from ._filters import in_telephone_band
from ._sounds import Recordings
from ._with_sounds import RECORDINGS, WithSounds
from .level import SILENT_LEVEL, active_level
from .sound_bank import SoundBank

_LEVELS = ("energy", "active")


class _Options(NamedTuple):
    level: str
    telephone_band: bool
    rescale: bool
    sample_rate: float


def _for_each_row(snr: Any, batch: Batch) -> Tensor:
    snr = checks.for_all_or_each_row("snr", snr, batch.data.shape[0])
    return number_like(snr, batch.data).flatten().expand_as(batch.lengths)


def _active_power(speech: Tensor, lengths: Tensor, sample_rate: float) -> Tensor:
    level = active_level(speech, lengths, sample_rate)
    return torch.where(level <= SILENT_LEVEL, 0, 10 ** (level / 10))


def _mix_by_band_levels(
    x: Tensor, lengths: Tensor, stretches: Stretches, amplitude: Tensor, options: _Options
) -> Tensor:
    speech = zero_padding(x, lengths)
    noise = stretches.gathered(speech, lengths)
    speech_in_band = in_telephone_band(speech, lengths, options.sample_rate)
    noise_in_band = in_telephone_band(noise, lengths, options.sample_rate)
    if options.level == "active":
        power = _active_power(speech_in_band, lengths, options.sample_rate)
    else:
        power = mean_square(speech_in_band, lengths)
    gain = gain_of(amplitude, power, mean_square(noise_in_band, lengths))
    return zero_padding(speech + gain[:, None] * noise, lengths)


def _mix(x: Tensor, lengths: Tensor, stretches: Stretches, amplitude: Tensor, options: _Options) -> Tensor:
    """``amplitude`` is the ratio of the noise's RMS to the speech's, for each row."""
    if options.telephone_band:
        mix = _mix_by_band_levels(x, lengths, stretches, amplitude, options)
    else:
        power = _active_power(x, lengths, options.sample_rate) if options.level == "active" else None
        mix = MIXING(x, lengths, Mixing(*stretches, amplitude, power))
    if options.rescale:
        overload = mix.abs().amax(1, keepdim=True) * (FULL_SCALE / (FULL_SCALE - 1))
        mix = zero_padding(scaled_down(mix, overload.clamp_min(1)), lengths)
    return mix


def _sounding_once(stretches: Stretches, place: Tensor, x: Tensor, lengths: Tensor) -> tuple[Stretches, Tensor]:
    """Stretches that start at ``place`` and do not repeat, and the share of each row that they cover."""
    noise = stretches._replace(start=stretches.start - place).gathered(x, lengths)
    since = torch.arange(x.shape[1], device=x.device) - place[:, None]
    noise = torch.where((since >= 0) & (since < stretches.size[:, None]), noise, 0)
    return Stretches.of_rows(noise), torch.minimum(stretches.size, lengths).to(x.dtype) / lengths.clamp_min(1)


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
    """Add given noise to each row, at a given signal-to-noise ratio.

    :class:`torchnorm.AddNoise` draws the noise and the ratio.

    Args:
        x: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        noise: The noise, of the shape of ``x``.
        snr: The ratio in dB: a number, or a tensor with one for each row.
        level: ``"energy"`` measures the speech over the whole row, and ``"active"`` leaves out its pauses.
        telephone_band: Whether to measure both levels from 300 to 3400 Hz only.
        rescale: Whether to scale an overloaded mix down to full scale. A mix in int16 always is.
        sample_rate: The sample rate of the waveforms, in Hz.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.add_noise(torch.full((2,), 0.5), noise=torch.tensor([1.0, -1.0]), snr=20.0)
        tensor([0.5500, 0.4500])
    """
    batch = as_waveforms(x, lengths)
    options = _Options(
        level=checks.choice("level", level, _LEVELS),
        telephone_band=checks.flag("telephone_band", telephone_band),
        rescale=checks.flag("rescale", rescale),
        sample_rate=checks.sample_rate("sample_rate", sample_rate),
    )
    amplitude = 10 ** (_for_each_row(snr, batch) / -20)
    noise = checks.tensor("noise", checks.from_numpy(noise))
    if noise.shape not in (x.shape, batch.data.shape):
        raise ValueError(f"noise must have the waveform's shape {tuple(x.shape)}, got {tuple(noise.shape)}")
    if batch.empty:
        return x.clone()
    noises = as_waveforms(noise, batch.lengths)
    if is_readable(noises.data) and not checks.has_sound(noises.masked()[batch.lengths > 0]):
        raise ValueError("noise is digital silence for a row, so no gain can give that row its snr")
    stretches = Stretches.of_rows(cast_like(noises.data, batch.data))
    return batch.restore(_mix(batch.data, batch.lengths, stretches, amplitude, options))


class AddNoise(WithSounds):
    """Add a random stretch of a random noise to each row. An augmentation: it does nothing in ``eval()``.

    A stretch is never taken from the digital silence in a noise, so every row
    that draws an SNR gets it. Only a row that is itself digital silence stays so.

    Args:
        noises: A :class:`SoundBank`, or the paths to make one from. Or tensors or arrays at the speech's rate, which go
            to the device whole: a list of them, or one of ``(samples,)`` or ``(count, samples)``.
        snr: The signal-to-noise ratio in dB: a number, or a range from which each row draws.
        p: The probability that a row gets noise.
        level: The speech's level is its plain ``"energy"``, or its ``"active"`` level, which leaves out pauses.
        telephone_band: Measure both levels from 300 to 3400 Hz, as Aurora-2 does.
        rescale: Scale an overloaded mix down to full scale. int16 always is.
        sample_rate: The sample rate of the waveforms, in Hz. None is a given bank's, or else 16000.
        generator: The source of the draws; None is PyTorch's default one.
        repeat: Repeat a noise that is shorter than the row. Otherwise it is an event that sounds once, at a random
            place, and the SNR is that of its own duration. Its drawn ``"start"`` is then minus that place.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        ITU-T P.56 for the active level, and the Aurora-2 corpus for the levels in the telephone band.

    Example:
        >>> speech = 0.1 * torch.randn(8000)
        >>> noisy = torchnorm.AddNoise([torch.randn(20000)], snr=10)(speech)
        >>> round(float(20 * (speech.norm() / (noisy - speech).norm()).log10()))
        10
    """

    _shown = ("snr", "p", "level")
    _checks: ClassVar[Checks] = {
        **WithSounds._checks,
        "snr": interval,
        "level": partial(checks.choice, allowed=_LEVELS),
        "telephone_band": checks.flag,
        "rescale": checks.flag,
        "repeat": checks.flag,
        "noises": RECORDINGS,
    }
    snr: tuple[float, float]
    level: str
    telephone_band: bool
    rescale: bool
    repeat: bool

    def __init__(
        self,
        noises: Recordings,
        snr: float | tuple[float, float] = (0, 20),
        p: float = 1.0,
        level: str = "energy",
        telephone_band: bool = False,
        rescale: bool = False,
        sample_rate: float | None = None,
        generator: torch.Generator | None = None,
        repeat: bool = True,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    @property
    def noises(self) -> SoundBank | Sequence[Tensor]:
        """The bank; or the tensors, in float32 on the host."""
        return self._sounds.recordings

    def _declaration(self) -> Declaration:
        return self._declared_with_rate(self.level == "active" or self.telephone_band)

    def _options(self) -> _Options:
        return _Options(self.level, self.telephone_band, self.rescale, self.sample_rate)

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's ``"noise"`` by its number, the ``"start"`` of the stretch in it, and the ``"snr"`` in dB."""
        on_host = self._numbers(4, x)
        numbers = to_device_of(on_host, x)
        applied = numbers[:, NOISE_APPLIED] < self.p
        if context.record is not None:  # a silent row gets no noise anyway, but only this makes its draws say so
            applied = applied & zero_padding(x, lengths).ne(0).any(1)
        clip = pick(on_host[:, CLIP], self._sounds.count)
        where = self._sounds.in_sound(clip, on_host[:, PLACE])
        size = self._sounds.sizes_of(clip)
        # The same draw starts a shorter stretch later, but never ends it later: all lie inside the longest one.
        earliest = start_within(size, x.shape[1], where)
        size = to_device_of(size, x)
        start = start_within(size, lengths, to_device_of(where, x)) % size
        if not self.repeat:
            start = torch.where(size < lengths, -pick(numbers[:, PLACE], lengths - size + 1), start)
        snr = within(self.snr, numbers[:, SNR])
        return {"applied": applied, "noise": clip, "start": start, "snr": snr, "_earliest": earliest}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        clip = drawn_within("noise", draws["noise"], 0, self._sounds.count - 1)
        start = draws["start"]
        if "_earliest" not in draws:  # they were given
            size = to_device_of(self._sounds.sizes_of(clip), x)
            latest = start_within(size, lengths, torch.ones_like(size))
            start = drawn_within("start", start, 0 if self.repeat else (size - lengths).clamp_max(0), latest)
        stretches = self._sounds.stretches(clip, start.clamp_min(0), x, x.shape[1], draws.get("_earliest", start))
        amplitude = amplitude_at(draws["snr"], draws["applied"])
        if not self.repeat:
            stretches, share = _sounding_once(stretches, -start.clamp_max(0), x, lengths)
            amplitude = amplitude * share.sqrt()
        return _mix(x, lengths, stretches, amplitude, self._options())

    def _as_written(self, key: str, value: Any) -> Any:
        return self._sounds.name_of(value) if key == "noise" else value

    def _in_few_launches(self, batch: Batch) -> Padded:
        if not (self._sounds.has_draw_kernel and self.repeat):
            return self._augmented(batch)
        numbers = self._numbers_of_a_call(4, batch.data)
        lengths, stretches, amplitude = self._sounds.noises(numbers, batch, self.snr, self.p)
        return _mix(widen(batch.data), lengths, stretches, amplitude, self._options()), lengths

    def forward(self, x: Tensor, lengths: Lengths = None, snr: float | Tensor | None = None) -> Tensor:
        """``snr``, for all rows or for each, replaces the drawn one. ``p`` still says which rows get noise."""
        batch = self._batch(x, lengths)
        return self._forward(batch, None if snr is None else {"snr": _for_each_row(snr, batch)})
