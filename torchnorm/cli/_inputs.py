"""Finding the utterances that the inputs name, and loading them."""

import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from .._core.batch import SUSPICIOUS_PEAK
from .._formats import kaldi
from .._formats.files import FileFormatError, wide_encoding
from ..io._audio import read_audio, resample
from ..io._containers import is_audio
from ..io._features import is_features, read_features, read_head
from ..io._htk import is_htk, read_htk
from ..io._lists import Entry, read_list
from ._report import describe, say

_AUDIO = {".wav", ".flac", ".ogg", ".opus", ".sph", ".aif", ".aiff", ".au", ".mp3"}
_FEATURES = {".npy", ".htk", ".mfc", ".mfcc", ".fbk", ".fbank", ".plp", ".ark"}
_HEADERLESS = {".raw", ".pcm", ".08", ".16"}
_LISTS = {".scp", ".lst", ".list", ".txt"}


class Utterance(NamedTuple):
    entry: Entry
    data: Tensor
    """``(samples,)`` or ``(time, features)``."""
    kind: str = "USER"
    shift_ms: float = 10.0


def _is_list(path: Path, head: bytes, headerless: bool) -> bool:
    if is_audio(head) or is_features(head) or path.suffix.lower() in _AUDIO | _FEATURES | _HEADERLESS:
        return False
    if path.suffix.lower() in _LISTS:
        return True
    return all(byte >= 32 or byte in b"\t\n\r" for byte in head) or (not headerless and wide_encoding(head) is not None)


def _in_file(path: Path, key: str, may_be_list: bool, headerless: bool) -> Iterator[Entry]:
    try:
        head = read_head(path)
        if kaldi.is_archive(head) and not is_audio(head):
            with open(path, "rb") as file:
                yield from (Entry(name, path, offset) for name, offset, _ in kaldi.read_entries(file, path))
        elif may_be_list and _is_list(path, head, headerless):
            yield from read_list(path)
        else:
            yield Entry(key, path)
    except FileFormatError as error:
        yield Entry(key, path, problem=error.cause if error.line is None else f"line {error.line}: {error.cause}")
    except OSError as error:
        yield Entry(key, path, problem=error.strerror)


def _in_folder(folder: Path, headerless: bool, out: Path | None, written: set[str]) -> Iterator[Entry]:
    visited = {os.path.realpath(out)} - {os.path.realpath(folder)} if out else set()
    unreadable: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable.append, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in visited else sorted(name for name in folders if not name.startswith("."))
        for name in () if real in visited else sorted(names):
            path = Path(parent, name)
            if (
                path.suffix.lower() in _AUDIO | _FEATURES | _HEADERLESS
                and not name.startswith(".")
                and os.path.join(real, name) not in written
            ):
                key = path.relative_to(folder).with_suffix("").as_posix()
                yield from (
                    _in_file(path, key, False, headerless) if path.suffix.lower() == ".ark" else [Entry(key, path)]
                )
        visited.add(real)
    yield from (Entry("", Path(error.filename), problem=error.strerror) for error in unreadable)


def find_entries(arguments: Namespace, out: Path | None = None, written: set[str] | None = None) -> list[Entry]:
    """Every utterance, in the order given. Folders are searched without ``out`` and what was ``written`` before."""
    entries: list[Entry] = []
    headerless = arguments.raw_rate is not None
    for path in arguments.inputs:
        if path.is_dir():
            found = list(_in_folder(path, headerless, out, written or set()))
            entries += found or [Entry(path.name, path, problem="it holds no audio or feature files")]
        else:
            entries += _in_file(path, path.stem, True, headerless)
    return entries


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

    def load(self, entry: Entry, rate: int) -> Utterance:
        if entry.problem:
            raise FileFormatError(entry.path, entry.problem)
        head, suffix = read_head(entry.path), entry.path.suffix.lower()
        headerless = self.options["raw_rate"] is not None and suffix not in _FEATURES
        if entry.offset is None and (is_audio(head) or headerless or not (is_features(head) or suffix in _FEATURES)):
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
