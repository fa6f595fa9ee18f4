"""Finding the utterances that a folder, a list, a manifest, an archive or a shard holds."""

import os
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path

from . import manifests, wav2vec
from .audio import containers
from .entries import Entry, Row, Written
from .features import is_features
from .files import (
    MAX_TABLE_BYTES,
    FileFormatError,
    open_data,
    read_head,
    read_text,
    suffix_of,
    wide_encoding,
    without_suffix,
)
from .kaldi import directories, matrices
from .lists import read_list
from .shards import SHARD_SUFFIXES, read_shard

FEATURE_SUFFIXES = {".npy", ".htk", ".mfc", ".mfcc", ".fbk", ".fbank", ".plp", ".ark"}
_HEADERLESS = {".raw", ".pcm", ".08", ".16"}
_DATA_SUFFIXES = containers.SUFFIXES | FEATURE_SUFFIXES | _HEADERLESS
_LISTS = {".scp", ".lst", ".list", ".txt", ".json", ".jsonl", ".csv", ".tsv"}
_NEVER_SEARCHED = (".git", ".torchnorm")


def is_audio(path: Path, head: bytes) -> bool:
    return containers.is_audio(head, os.path.getsize(path))


def _is_text(path: Path, head: bytes, headerless: bool) -> bool:
    if is_audio(path, head) or is_features(head) or suffix_of(path) in _DATA_SUFFIXES:
        return False
    if containers.other_form(head):
        return False
    if suffix_of(path) in _LISTS:
        return True
    return all(byte >= 32 or byte in b"\t\n\r" for byte in head) or (not headerless and wide_encoding(head) is not None)


def _unless_all_fail(path: Path, entries: list[Entry], hint: str = "") -> list[Entry]:
    """A file that is something else, or whose recordings are all elsewhere, has one fault and not one a line."""
    if not entries:
        raise FileFormatError(path, "it lists no utterances")
    is_one_message = len(entries) == 1 and entries[0].problem
    if is_one_message or any(not entry.problem and os.path.isfile(entry.path) for entry in entries):
        return entries
    first = entries[0].problem or f"there is no file {str(entries[0].path)[:200]!r}"
    raise FileFormatError(path, f"none of its {len(entries)} entries can be read; of the first, {first}{hint}")


def _with_shards_opened(entries: list[Entry]) -> Iterator[Entry]:
    """WeNet trains from a list of shards."""
    for entry in entries:
        is_listed_shard = suffix_of(entry.path) in SHARD_SUFFIXES and entry.offset is None and not entry.problem
        yield from _in_file(entry.path, entry.key, False, False) if is_listed_shard else [entry]


def _in_text(path: Path, head: bytes) -> list[Entry]:
    name = path.name.removesuffix(".gz")
    if name in ("wav.scp", "feats.scp"):
        return _unless_all_fail(path, directories.complete(path, read_list(path, is_kaldi=True)))
    if name in directories.FILES:
        if (source := directories.source_in(path.parent)) is None:
            raise FileFormatError(path, "it needs a wav.scp beside it")
        return _in_text(source, head)
    start = head.decode(wide_encoding(head) or "utf-8-sig", "ignore")
    if suffix_of(path) in (".json", ".jsonl") or re.match(r"""\s*(\[\s*)?\{\s*["']""", start):
        return _unless_all_fail(path, manifests.read_json(path))
    text = read_text(path, MAX_TABLE_BYTES)
    if (table := manifests.read_table(text, path)) is not None or (table := wav2vec.read_list(text, path)) is not None:
        return _unless_all_fail(path, table)
    hint = f". It was read as a list of files, since it has no header with {manifests.COLUMNS_WANTED}"
    return list(_with_shards_opened(_unless_all_fail(path, read_list(path), hint)))


def _in_file(path: Path, key: str, may_be_text: bool, headerless: bool) -> Iterator[Entry]:
    try:
        head = read_head(path)
        if containers.is_tar(head) or suffix_of(path) in SHARD_SUFFIXES:
            yield from read_shard(path)
        elif matrices.is_archive(head) and not is_audio(path, head):
            with open_data(path) as file:
                yield from (Entry(place.key, path, place.offset) for place in matrices.index(file, path))
        elif may_be_text and _is_text(path, head, headerless):
            yield from _in_text(path, head)
        else:
            yield Entry(key, path)
    except FileFormatError as error:
        cause = error.cause if error.line is None else f"line {error.line}: {error.cause}"
        yield Entry(key, Path(error.path), problem=cause)
    except OSError as error:
        yield Entry(key, path, problem=error.strerror)


def _holds_data(path: Path) -> bool:
    """Corpora also give audio other suffixes, or none."""
    if suffix_of(path) in _DATA_SUFFIXES:
        return True
    try:
        return os.path.isfile(path) and is_audio(path, read_head(path, unpack=False))
    except OSError:
        return False


def _walk(folder: Path, out: Path | None, unreadable: list[OSError]) -> Iterator[tuple[Path, str, str]]:
    """Each file in order, with its path below the folder and its real path."""
    visited = {os.path.realpath(out)} - {os.path.realpath(folder)} if out else set()
    for parent, folders, names in os.walk(folder, onerror=unreadable.append, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in visited else sorted(name for name in folders if name not in _NEVER_SEARCHED)
        if real not in visited:  # links are followed, but no folder is entered twice
            base = Path(parent)
            below = "".join(part + "/" for part in base.relative_to(folder).parts)
            yield from ((base / name, below + name, os.path.join(real, name)) for name in sorted(names))
        visited.add(real)


def _warn_of_unread(folder: Path, paths: list[Path], reason: str) -> None:
    if paths:
        warnings.warn(f"{folder}: {len(paths)} file(s) are not read, such as {paths[0]}: {reason}", stacklevel=2)


def _in_folder(folder: Path, headerless: bool, out: Path | None, written: Collection[str]) -> Iterator[Entry]:
    unreadable: list[OSError] = []
    hidden = []
    tables = []
    shards = []
    has_files = False
    for path, relative, real in _walk(folder, out, unreadable):
        if relative.startswith(".") or "/." in relative:
            is_resource_fork = path.name.startswith("._")
            hidden += [path] if suffix_of(path) in containers.SUFFIXES and not is_resource_fork else []
        elif path.name == "wav.scp":
            tables.append(path)
        elif suffix_of(path) in SHARD_SUFFIXES:
            shards.append(path)
        elif real not in written and _holds_data(path):
            has_files = True
            key = without_suffix(relative)
            yield from _in_file(path, key, False, headerless) if suffix_of(path) == ".ark" else [Entry(key, path)]
    if has_files:  # then a tar file is usually the download that they came from
        _warn_of_unread(folder, shards, "beside other recordings, a tar file is read only if it is named")
    else:
        yield from (entry for shard in shards for entry in _in_file(shard, shard.name, False, False))
    yield from (Entry("", Path(error.filename), problem=error.strerror) for error in unreadable)
    _warn_of_unread(folder, hidden, "hidden audio is read only if it is named")
    _warn_of_unread(folder, tables, "a Kaldi data directory is read only if it is named")


def _in_kaldi_directory(source: Path, out: Path | None, written: Collection[str]) -> list[Entry]:
    entries = list(_in_file(source, source.name, True, False))
    listed = {os.path.realpath(path) for path in {entry.path for entry in entries}}
    audio = (path for path, _, _ in _walk(source.parent, out, []) if suffix_of(path) in containers.SUFFIXES)
    unlisted = [path for path in audio if (real := os.path.realpath(path)) not in listed and real not in written]
    _warn_of_unread(source.parent, unlisted, f"{source.name} does not lead to them")
    return entries


def entries_in(
    path: Path, headerless: bool = False, out: Path | None = None, written: Collection[str] = ()
) -> list[Entry]:
    """Every utterance, in order. A folder is searched without ``out`` and the real paths that were ``written``."""
    if not path.is_dir():
        return list(_in_file(path, without_suffix(path.name), True, headerless))
    source = directories.source_in(path)
    if source is not None and os.path.realpath(source) not in written:
        return _in_kaldi_directory(source, out, written)
    found = list(_in_folder(path, headerless, out, written))
    return found or [Entry(path.name, path, problem="it holds no audio or feature files")]


def lists_of(outputs: list[tuple[Written, Row | None]], folder: str) -> dict[str, bytes]:
    """Lists of new recordings in the forms of those that their inputs came from, by their file names."""
    by_table: dict[Row, list[tuple[Written, Row]]] = {}
    for written, row in outputs:
        if row := row or (None if written.text is None else directories.ROW):  # a shard has transcripts, and no list
            by_table.setdefault(row, []).append((written, row))
    files: dict[str, bytes] = {}
    for table, listed in by_table.items():
        recordings = [written for written, _ in listed]
        name = table.table.removesuffix(".gz")
        if table == directories.ROW:
            files |= directories.directory_files(recordings)
        elif table.layout == wav2vec.LAYOUT:
            files |= wav2vec.list_files(name, folder, recordings)
        else:
            files[name] = manifests.manifest_bytes(listed)
    return files
