"""Finding the utterances that the inputs name, and loading them."""

from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from .._core.batch import SUSPICIOUS_PEAK
from .._formats.audio.containers import is_audio
from .._formats.audio.resampling import resample
from .._formats.audio.sound_files import read_audio
from .._formats.corpus import FEATURE_SUFFIXES, entries_in
from .._formats.features import is_features, read_features, read_head
from .._formats.files import FileFormatError
from .._formats.htk.features import is_htk, read_htk
from .._formats.lists import Entry
from ._report import describe, say


class Utterance(NamedTuple):
    entry: Entry
    data: Tensor
    """``(samples,)`` or ``(time, features)``."""
    kind: str = "USER"
    shift_ms: float = 10.0


def find_entries(arguments: Namespace, out: Path | None = None, written: set[str] | None = None) -> list[Entry]:
    """Every utterance, in the order given. Folders are searched without ``out`` and what was ``written`` before."""
    headerless = arguments.raw_rate is not None
    return [entry for path in arguments.inputs for entry in entries_in(path, headerless, out, written or ())]


class Reader:
    """Loads utterances as the flags say, and reports and counts those that fail."""

    def __init__(self, arguments: Namespace) -> None:
        if (arguments.raw_rate is None) != (arguments.byte_order is None):
            raise ValueError("--raw-rate and --byte-order must be given together")
        self.options = {
            "channel": arguments.channel,
            "raw_rate": arguments.raw_rate,
            "byte_order": arguments.byte_order,
        }
        self.failures, self.seconds = 0, 0.0
        self._noticed: set[int] = set()

    def audio(self, path: Path, rate: int | None = None) -> tuple[Tensor, int]:
        waveform, own_rate = read_audio(path, **self.options)
        if (peak := float(waveform.abs().max())) > SUSPICIOUS_PEAK:
            raise FileFormatError(
                path, f"its float samples reach {peak:.0f}, but must be in [-1, 1]: are they on the 16-bit scale?"
            )
        if rate not in (None, own_rate) and own_rate not in self._noticed:
            self._noticed.add(own_rate)
            say("notice", f"resampling audio at {own_rate} Hz to {rate} Hz, starting with {path}")
        self.seconds += len(waveform) / own_rate
        return resample(waveform, own_rate, rate or own_rate), rate or own_rate

    def load_audio(self, entry: Entry, rate: int | None) -> tuple[Tensor, int]:
        if entry.problem or entry.offset is not None or entry.path.suffix.lower() in FEATURE_SUFFIXES:
            raise FileFormatError(entry.path, entry.problem or "it holds features, not audio")
        return self.audio(entry.path, rate)

    def load(self, entry: Entry, rate: int) -> Utterance:
        if entry.problem:
            raise FileFormatError(entry.path, entry.problem)
        head, suffix = read_head(entry.path), entry.path.suffix.lower()
        headerless = self.options["raw_rate"] is not None and suffix not in FEATURE_SUFFIXES
        if entry.offset is None and (
            is_audio(head) or headerless or not (is_features(head) or suffix in FEATURE_SUFFIXES)
        ):
            return Utterance(entry, self.audio(entry.path, rate)[0])
        if entry.offset is None and is_htk(head):
            utterance = Utterance(entry, *read_htk(entry.path))
        else:
            utterance = Utterance(entry, read_features(entry.path, entry.offset))
        if not (utterance.data.numel() and utterance.data.isfinite().all()):
            raise FileFormatError(
                entry.path, "it holds NaN or infinity" if utterance.data.numel() else "it holds no frames"
            )
        frames, width = utterance.data.shape
        if width > 600 and frames in (13, 39, 40, 80):
            say("warning", f"{entry.path}: {frames} frames of {width} columns; are time and features swapped?")
        self.seconds += frames * utterance.shift_ms / 1000
        return utterance

    def fail(self, entry: Entry, error: Exception) -> None:
        self.failures += 1
        message = describe(error)
        message = message if str(entry.path) in message else f"{entry.path}: {message}"
        say("skipped", message if entry.key in message else f"{entry.key}: {message}")
