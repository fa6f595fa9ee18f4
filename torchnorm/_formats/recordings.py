"""Reading the audio that an entry stands for: its channel, its rate and its stretch."""

from torch import Tensor

from .._core import checks
from .audio.resampling import resample
from .audio.sound_files import RATES, open_audio, samples_of
from .entries import Entry, Stretch
from .files import FileFormatError

_LONGEST_OVERSHOOT = 0.5  # seconds; Kaldi too cuts a segment back that ends no later than this after its recording


def _bounds(entry: Entry, stretch: Stretch, samples: int, rate: int) -> tuple[int, int]:
    duration = samples / rate
    end = duration if stretch.end is None or abs(stretch.end - duration) <= stretch.slack else stretch.end
    start, stop = (min(int(time * rate + 0.5), samples) for time in (min(stretch.start, duration), min(end, duration)))
    if start >= stop or end > duration + _LONGEST_OVERSHOOT:
        cause = f"the stretch from {stretch.start:g} to {end:g} s is not inside its {duration:g} s"
        raise FileFormatError(entry.path, cause)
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

    def read(self, entry: Entry) -> tuple[Tensor, int]:
        """The samples and their rate."""
        if entry.problem or entry.offset is not None or entry.rows or entry.columns:
            raise FileFormatError(entry.path, entry.problem or "it is listed as features, not as audio")
        if entry.rate is not None and not RATES[0] <= entry.rate <= RATES[1]:
            raise FileFormatError(entry.path, f"it is listed with the impossible rate of {entry.rate} Hz")
        channel = self.channel if entry.channel is None else entry.channel
        identity = (entry.path, channel, entry.rate)
        if (found := self._kept.get(identity)) is None:
            with open_audio(entry.path, self.raw_rate, self.byte_order) as audio:
                rate = entry.rate or audio.rate
                if entry.stretch and audio.cut and audio.samples and rate == audio.rate:
                    block = audio.cut(*_bounds(entry, entry.stretch, audio.samples, rate))
                    return samples_of(audio._replace(blocks=iter([block])), channel, entry.path), rate
                samples = samples_of(audio, channel, entry.path)
            found = resample(samples, audio.rate, rate), rate
        if entry.stretch is None:
            return found
        self._kept = {identity: found}
        samples, rate = found
        start, stop = _bounds(entry, entry.stretch, len(samples), rate)
        return samples[start:stop].clone(), rate
