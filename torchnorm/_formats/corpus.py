"""Finding the utterances that a folder, a list or an archive holds."""

import os
from collections.abc import Collection, Iterator
from pathlib import Path

from .audio.containers import is_audio
from .features import is_features, read_head
from .files import FileFormatError, wide_encoding
from .kaldi import matrices as kaldi
from .lists import Entry, read_list

_AUDIO = {".wav", ".flac", ".ogg", ".opus", ".sph", ".aif", ".aiff", ".au", ".mp3"}
FEATURE_SUFFIXES = {".npy", ".htk", ".mfc", ".mfcc", ".fbk", ".fbank", ".plp", ".ark"}
_HEADERLESS = {".raw", ".pcm", ".08", ".16"}
_LISTS = {".scp", ".lst", ".list", ".txt"}


def _is_list(path: Path, head: bytes, headerless: bool) -> bool:
    if is_audio(head) or is_features(head) or path.suffix.lower() in _AUDIO | FEATURE_SUFFIXES | _HEADERLESS:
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


def _in_folder(folder: Path, headerless: bool, out: Path | None, written: Collection[str]) -> Iterator[Entry]:
    visited = {os.path.realpath(out)} - {os.path.realpath(folder)} if out else set()
    unreadable: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable.append, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in visited else sorted(name for name in folders if not name.startswith("."))
        for name in () if real in visited else sorted(names):
            path = Path(parent, name)
            if (
                path.suffix.lower() in _AUDIO | FEATURE_SUFFIXES | _HEADERLESS
                and not name.startswith(".")
                and os.path.join(real, name) not in written
            ):
                key = path.relative_to(folder).with_suffix("").as_posix()
                yield from (
                    _in_file(path, key, False, headerless) if path.suffix.lower() == ".ark" else [Entry(key, path)]
                )
        visited.add(real)
    yield from (Entry("", Path(error.filename), problem=error.strerror) for error in unreadable)


def entries_in(
    path: Path, headerless: bool = False, out: Path | None = None, written: Collection[str] = ()
) -> list[Entry]:
    """Every utterance, in order. A folder is searched without ``out`` and the real paths that were ``written``."""
    if not path.is_dir():
        return list(_in_file(path, path.stem, True, headerless))
    found = list(_in_folder(path, headerless, out, written))
    return found or [Entry(path.name, path, problem="it holds no audio or feature files")]
