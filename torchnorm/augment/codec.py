"""Speech through a codec and back. soundfile is imported late, so that the other layers work without it."""

import io
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import counted_rows, drawn_within
from .._core.batch import FULL_SCALE
from .._core.moves import Draws
from .._core.ranges import Range, interval
from ..waveform.resample import resample
from ._shared import WithRate

_TELEPHONE_RATE = 8000
_MU_LAW_BIAS = 132
_FLUSH = 4096  # samples of silence after a row, so that no codec keeps its end back


class _Format(NamedTuple):
    container: str
    subtype: str
    rates: tuple[int, ...]


_USUAL_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)
_ON_THE_HOST = {
    "gsm": _Format("WAV", "GSM610", (_TELEPHONE_RATE,)),
    "mp3": _Format("MP3", "MPEG_LAYER_III", _USUAL_RATES),
    "vorbis": _Format("OGG", "VORBIS", _USUAL_RATES),
    "opus": _Format("OGG", "OPUS", (8000, 12000, 16000, 24000, 48000)),
}
_LAWS = ("mulaw", "alaw")


def _g711(x: Tensor, is_mu_law: Tensor) -> Tensor:
    """Both laws keep the five leading bits of a 16-bit magnitude, and give back the middle of what those stand for."""
    bias = torch.where(is_mu_law, _MU_LAW_BIAS, 0)[:, None]
    magnitudes = ((x.abs() * FULL_SCALE).round() + bias).clamp_max(FULL_SCALE - 1)
    steps = 2 ** ((magnitudes + 0.5).log2().floor() - 4)
    steps = torch.where(is_mu_law[:, None], steps, steps.clamp_min(16))
    decoded = (((magnitudes / steps).floor() + 0.5) * steps - bias) / FULL_SCALE
    return torch.where(x < 0, -decoded, decoded)


def _coded_and_decoded(row: Tensor, rate: int, kind: str, compression: float) -> Tensor:
    import soundfile

    container, subtype, rates = _ON_THE_HOST[kind]
    own_rate = next((each for each in rates if each >= rate), rates[-1])
    samples, _ = resample(pad(row.float().nan_to_num(), (0, _FLUSH)), orig_freq=rate, new_freq=own_rate)
    stream = io.BytesIO()
    options = {} if kind == "gsm" else {"compression_level": compression}
    with soundfile.SoundFile(stream, "w", own_rate, 1, subtype, format=container, **options) as file:
        for block in samples.clamp(-1, 1).split(1 << 16):  # the Vorbis encoder overflows its stack on long writes
            file.write(block.numpy())
    stream.seek(0)
    decoded = torch.from_numpy(soundfile.read(stream, dtype="float32")[0])
    return resample(decoded, orig_freq=own_rate, new_freq=rate)[0][: len(row)]


@torch.library.custom_op("torchnorm::through_codecs", mutates_args=())
def _on_the_host(x: Tensor, lengths: Tensor, rate: int, kinds: str, drawn: Tensor, compression: Tensor) -> Tensor:
    """Rows that have drawn a codec of the host go through it, and the others are copied."""
    y = x.to("cpu", copy=True, memory_format=torch.contiguous_format)
    names = kinds.split()
    for row, length, kind, level in zip(y, lengths.tolist(), drawn.tolist(), compression.tolist(), strict=True):
        if kind >= 0 and names[kind] in _ON_THE_HOST and length:
            row[:length] = _coded_and_decoded(row[:length], rate, names[kind], level)
    return y.to(x.device)


@_on_the_host.register_fake
def _(x: Tensor, lengths: Tensor, rate: int, kinds: str, drawn: Tensor, compression: Tensor) -> Tensor:
    return x.new_empty(x.shape)


def _checked_kinds(name: str, kinds: Any) -> tuple[str, ...]:
    return tuple(checks.choice(name, kind, (*_LAWS, *_ON_THE_HOST)) for kind in checks.listed(name, kinds))


class Codec(WithRate):
    """Put each row through a codec and back. It does nothing in ``eval()``.

    A row keeps its length and is not delayed, and the gradient passes straight through. Samples beyond full scale are
    clipped. ``"mulaw"``, ``"alaw"`` and ``"gsm"`` work at 8 kHz, so they also take away what lies above 4 kHz.

    The two laws are computed on the batch's device. The other codecs run in libsndfile, one row after another on the
    host, which must wait for a GPU. Put those in a ``DataLoader``'s workers if the step is to be fast.

    Args:
        kinds: Those that a row draws from: ``"mulaw"``, ``"alaw"``, ``"gsm"``, ``"mp3"``, ``"vorbis"``, ``"opus"``.
        compression: For the last three, from 0 for the best quality to 0.99 for the worst: a number or a range.
        p: The probability that a row is changed.
        sample_rate: The sample rate of the waveforms, in Hz.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        ITU-T G.711 for the two laws, and GSM 06.10.

    Example:
        >>> torchnorm.Codec("mulaw", sample_rate=8000)(torch.tensor([1000.0, 1010.0]) / 32768) * 32768
        tensor([988., 988.])
    """

    _shown = ("kinds", "p")
    _checks: ClassVar[Checks] = {
        **WithRate._checks,
        "sample_rate": checks.whole_rate,
        "kinds": _checked_kinds,
        "compression": partial(interval, low=0, high=0.99),
    }
    kinds: tuple[str, ...]
    compression: tuple[float, float]

    def __init__(
        self,
        kinds: str | Sequence[str] = _LAWS,
        compression: Range = (0.8, 0.99),
        p: float = 1.0,
        sample_rate: int = 16000,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's ``"kind"`` by its place in ``kinds``, and its ``"compression"``."""
        compression = self.uniform(x, self.compression).clamp(*self.compression)
        return {"kind": self.integers(x, len(self.kinds)), "compression": compression}

    def _is_of(self, law: str, drawn: Tensor) -> Tensor:
        found = torch.zeros_like(drawn, dtype=torch.bool)
        for place, kind in enumerate(self.kinds):
            found = found | (drawn == place) if kind == law else found
        return found

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        drawn = drawn_within("kind", draws["kind"], 0, len(self.kinds) - 1)
        rate = int(self.sample_rate)
        coded = x.detach()
        if any(kind in _LAWS for kind in self.kinds):
            is_mu_law = self._is_of("mulaw", drawn)
            narrow, counts = resample(coded, lengths, orig_freq=rate, new_freq=_TELEPHONE_RATE)
            wide, _ = resample(_g711(narrow, is_mu_law), counts, orig_freq=_TELEPHONE_RATE, new_freq=rate)
            wide = wide.index_select(1, torch.arange(x.shape[1], device=x.device))
            coded = torch.where((is_mu_law | self._is_of("alaw", drawn))[:, None], wide, coded)
        if any(kind in _ON_THE_HOST for kind in self.kinds):
            compression = drawn_within("compression", draws["compression"], 0, 0.99)
            coded = _on_the_host(
                coded, lengths, rate, " ".join(self.kinds), drawn.where(counted_rows(draws), -1), compression
            )
        return coded + (x - x.detach())

    def _as_written(self, key: str, value: Any) -> Any:
        return self.kinds[value] if key == "kind" else value
