"""The base class of the augmentations that draw recordings."""

from collections.abc import Mapping
from typing import Any, ClassVar

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.declaration import Declaration
from .._core.random import Augmentation
from ._sounds import InMemory, OnDisk, Recordings, Sounds, UnstatedRate
from .sound_bank import SoundBank, is_sources

DEFAULT_RATE = UnstatedRate(16000)


def _checked_rate(name: str, rate: Any) -> float:
    return rate if isinstance(rate, UnstatedRate) else checks.sample_rate(name, rate)


def _sounds_of(name: str, recordings: Recordings) -> Sounds:
    is_on_disk = isinstance(recordings, SoundBank) or is_sources(recordings)
    return OnDisk(name, recordings) if is_on_disk else InMemory(name, recordings)


RECORDINGS = KeptAs("_sounds", _sounds_of)
"""The check of the argument that holds the recordings."""


class WithSounds(Augmentation):
    """An augmentation that draws recordings, and has their sample rate."""

    _checks: ClassVar[Checks] = {**Augmentation._checks, "sample_rate": KeptAs("_sample_rate", _checked_rate)}
    _sounds: Sounds
    _sample_rate: float

    def _derive(self, before: Mapping[str, Any]) -> None:
        self._sample_rate = self._sounds.settled_rate(self._sample_rate)
        if isinstance(old := before.get("_sounds"), InMemory):
            self._sounds.to(old._pool.device)

    def _declared_with_rate(self, is_measured_in_time: bool) -> Declaration:
        """A bank has a rate of its own. With tensors, only a measurement in seconds or hertz depends on one."""
        has_rate = is_measured_in_time or isinstance(self._sounds, OnDisk)
        return super()._declaration()._replace(sample_rate=self.sample_rate if has_rate else None)

    @property
    def sample_rate(self) -> float:
        """The sample rate of the waveforms and of the recordings."""
        return float(self._sample_rate)
