"""What a layer declares about itself, and how the declarations of a chain add up."""

import math
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

_LOWEST_AUDIO_RATE = 1000


class Domain(Enum):
    """The kinds of data that pass between layers. Each value is the name that messages use."""

    SAMPLES = "waveforms"
    SPECTRA = "magnitudes or powers"
    """Frames of values that are never negative: FFT bins, or a filter bank's channels before the logarithm."""
    FRAMES = "features"
    """Frames of any values. A layer that takes these takes spectra too."""
    TRANSPOSED = "frames with time on the last axis"
    UNKNOWN = "anything"


Width = Callable[[int | None], int | None]
"""The number of columns that come out, given the number that go in. None is not known."""


def _same_width(width: int | None) -> int | None:
    return width


def fixed_width(width: int) -> Width:
    return lambda _: width


def multiplied_width(factor: int) -> Width:
    return lambda width: None if width is None else factor * width


class Declaration(NamedTuple):
    """The defaults are those of a normalization that needs the whole utterance.

    Time is counted in *steps* of the input, which are samples or frames. For a front end they are its own frames.
    """

    takes: Domain = Domain.FRAMES
    gives: Domain | None = Domain.FRAMES
    """None is whatever it was given."""
    sample_rate: float | None = None
    """That of its input, if the result depends on it."""
    hop: float | None = None
    """The samples from one frame to the next, if it turns samples into frames."""
    stride: float = 1
    """The steps from one output to the next."""
    width: Width = _same_width
    delay: float | None = None
    """The longest that ``stream`` holds a step back. None if it cannot stream."""
    first_delay: float = 0
    """A wait at the start only, which the delays of later layers overlap instead of adding to."""
    returns_lengths: bool = False
    copies: int = 1
    """The rows that it gives for each one, in training."""
    may_resample: bool = False
    """It may change the sample rate by a factor that is not known."""
    gives_log_unit: float | None = None
    """The factor that makes what it ``gives`` natural logarithms of power, if known. It is 0 for no such logarithms."""
    take_log_unit: Callable[[float, str], None] | None = None
    """If it needs logarithms of the channels, a chain tells it that factor, and the name of the layer before."""

    @property
    def lookahead(self) -> int | None:
        return None if self.delay is None else math.ceil(max(self.delay, self.first_delay))

    def then(self, later: "Declaration") -> "Declaration":
        """This, followed by ``later``. A step of ``later`` is ``stride`` steps of this."""
        first = self if later.hop is None else self._in_frames_of(later.hop)
        return Declaration(
            takes=later.takes if self.takes is Domain.UNKNOWN and self.gives is None else self.takes,
            gives=later.gives or self.gives,
            sample_rate=self.sample_rate or (later.sample_rate and later.sample_rate * self.stride),
            hop=first.hop,
            stride=first.stride * later.stride,
            width=lambda width: later.width(self.width(width)),
            delay=None if first.delay is None or later.delay is None else first.delay + later.delay * first.stride,
            first_delay=max(first.first_delay, (first.delay or 0) + later.first_delay * first.stride),
            returns_lengths=self.returns_lengths or later.returns_lengths,
            copies=self.copies * later.copies,
            gives_log_unit=later.gives_log_unit if later.gives else self.gives_log_unit,
        )

    def _in_frames_of(self, hop: float) -> "Declaration":
        """The same, for waveform layers that a front end follows, with its frames as the steps."""
        hop *= self.stride
        delay = None if self.delay is None else math.ceil(self.delay / hop)
        return self._replace(hop=hop, stride=1, delay=delay, first_delay=self.first_delay / hop)


NOTHING = Declaration(Domain.UNKNOWN, None, delay=0)
"""That of an empty chain."""
ON_WAVEFORMS = Declaration(Domain.SAMPLES, Domain.SAMPLES)


def resampling(old_rate: float, new_rate: float) -> Declaration:
    """Numbers too small for a sample rate, as in ``Resample(2, 1)``, state only the ratio."""
    are_rates = min(old_rate, new_rate) >= _LOWEST_AUDIO_RATE
    return ON_WAVEFORMS._replace(sample_rate=old_rate if are_rates else None, stride=old_rate / new_rate)
