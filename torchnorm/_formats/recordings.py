"""Reading the audio that an entry stands for: its channel, its stretch and its effects."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .._core import checks
from .audio import effects
from .audio.decoders import Audio
from .audio.sound_files import RATES, audio_in, open_audio, samples_of
from .entries import Entry, Headerless, Stretch
from .files import FileFormatError
from .members import open_member

_NOT_AUDIO = "it is listed as features, not as audio"


def _bounds(entry: Entry, stretch: Stretch, samples: int, rate: int) -> tuple[int, int]:
    duration = samples / rate
    unit = 1 / rate if stretch.counts_samples else 1
    first = stretch.start * unit
    end = duration if stretch.end is None or abs(stretch.end * unit - duration) <= stretch.slack else stretch.end * unit
    start, stop = (min(int(min(time, duration) * rate + 0.5), samples) for time in (first, end))
    if start >= stop or end > duration + stretch.overshoot:
        raise FileFormatError(entry.path, f"the stretch from {first:g} to {end:g} s is not inside its {duration:g} s")
    return start, stop


class Recordings:
    """A stretch is found by seeking. Where that is not exact, the last recording is kept for its other stretches."""

    def __init__(
        self, channel: int | str | None = None, raw_rate: int | None = None, byte_order: str | None = None
    ) -> None:
        self.channel = channel
        self.raw_rate = checks.optional_integer("raw_rate", raw_rate, *RATES)
        self.byte_order = byte_order
        self._kept: dict[tuple[object, ...], tuple[Tensor, int]] = {}

    @contextmanager
    def _open(self, entry: Entry) -> Iterator[Audio]:
        if entry.offset is None:
            with open_audio(entry.path, *entry.headerless or Headerless(self.raw_rate, self.byte_order)) as audio:
                yield audio
            return
        with open_member(entry) as member:
            if member is None:
                raise FileFormatError(entry.path, _NOT_AUDIO)
            with audio_in(member, entry.path) as audio:
                yield audio

    def _stretch_of(self, entry: Entry) -> tuple[Tensor, int]:
        channel = self.channel if entry.channel is None else entry.channel
        identity = (entry.recording, channel)
        if (found := self._kept.get(identity)) is None:
            with self._open(entry) as audio:
                changes = set(entry.effects) - {effects.Effect(effects.Change.RESAMPLE, audio.rate)}
                if entry.stretch and audio.cut and audio.samples and not changes:
                    block = audio.cut(*_bounds(entry, entry.stretch, audio.samples, audio.rate))
                    return samples_of(audio._replace(blocks=iter([block])), channel, entry.path), audio.rate
                samples = samples_of(audio, channel, entry.path)
            found = effects.apply(entry.effects, samples, audio.rate, entry.path)
        if entry.stretch is None:
            return found
        self._kept = {identity: found}
        samples, rate = found
        start, stop = _bounds(entry, entry.stretch, len(samples), rate)
        return samples[start:stop].clone(), rate

    def read(self, entry: Entry) -> tuple[Tensor, int]:
        """The samples and their rate."""
        if entry.problem or entry.rows or entry.columns:
            raise FileFormatError(entry.path, entry.problem or _NOT_AUDIO)
        return effects.apply(entry.later_effects, *self._stretch_of(entry), entry.path)
