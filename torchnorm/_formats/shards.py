"""Tar shards, as WebDataset and WeNet write them: the members of one utterance differ only in their suffixes."""

import json
import os
import tarfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from .audio.containers import SUFFIXES
from .entries import Entry
from .fields import label
from .files import MAX_CONFIG_BYTES, FileFormatError, decode, require_unicode, suffix_of, unpacked_limit, unpacking
from .manifests import TOOLS

SHARD_SUFFIXES = (".tar", ".tgz")
_COLUMNS = TOOLS["WeNet"]
_FIELD_OF_SUFFIX = {".txt": "txt", ".text": "txt", ".transcript": "txt", ".spk": "spk", ".speaker": "spk"}


class _Member(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, *arguments: Any) -> Self:
        """``tarfile`` would allocate whatever a header of long names claims."""
        member = super().frombuf(*arguments)
        if member.size < 0 or (member.size > MAX_CONFIG_BYTES and member.type not in tarfile.REGULAR_TYPES):
            raise tarfile.ReadError(f"a header claims {member.size} bytes")
        return member


def _members(path: Path) -> Iterator[tuple[tarfile.TarInfo, Any]]:
    """Each with the shard, which stands at its content."""
    limit = unpacked_limit(os.path.getsize(path))
    with unpacking(path) as file:
        try:
            with tarfile.TarFile(fileobj=file, tarinfo=_Member) as shard:
                while (member := shard.next()) is not None:
                    shard.members.clear()  # type: ignore[attr-defined]
                    if member.offset_data + member.size > limit:
                        raise tarfile.ReadError(f"it claims more than its limit of {limit >> 20} MiB")
                    yield member, file
                # tarfile takes any bad header for the end, which is really marked by blocks of zeros.
                if file.tell() != shard.offset + tarfile.BLOCKSIZE or set(file.read(tarfile.BLOCKSIZE)) != {0}:
                    raise tarfile.ReadError(f"neither a member nor its end is at byte {shard.offset}")
        except (tarfile.TarError, ValueError, IndexError, RecursionError) as error:
            if isinstance(error, FileFormatError):
                raise
            raise FileFormatError(path, f"it is a truncated or damaged tar file: {error}") from None


def _labels(suffix: str, data: bytes, path: str) -> dict[str, Any]:
    text = require_unicode(decode(data, path), path).strip()
    if suffix != ".json":
        return {_FIELD_OF_SUFFIX[suffix]: text}
    with suppress(ValueError, RecursionError, AttributeError):  # it need not be about the utterance
        return {name: value for name, value in json.loads(text).items() if name in _COLUMNS.text + _COLUMNS.speaker}
    return {}


def read_shard(path: Path) -> list[Entry]:
    """Where each recording lies. None is read. Those before any damage are kept, and an entry names the damage."""
    entries = []
    labels: dict[str, dict[str, Any]] = {}
    problems = []
    try:
        for member, file in _members(path):
            key, suffix = os.path.splitext(member.name.removeprefix("./"))
            suffix = suffix.lower()
            if os.path.basename(key).startswith("._") or member.isdir():
                continue
            if suffix in SUFFIXES and member.type in tarfile.REGULAR_TYPES and not member.issparse():
                entries.append(Entry(key, path, member.offset_data, member.size))
            elif suffix in SUFFIXES:
                problems.append(Entry(key, path, problem=f"its member {member.name} is a link or a sparse file"))
            elif suffix in (*_FIELD_OF_SUFFIX, ".json") and member.size <= MAX_CONFIG_BYTES:
                try:
                    labels.setdefault(key, {}).update(_labels(suffix, file.read(member.size), member.name))
                except FileFormatError as error:
                    problems.append(Entry(key, path, problem=str(error)))
    except FileFormatError as error:
        problems.append(Entry(path.name, path, problem=error.cause))
    if not entries and not problems:
        raise FileFormatError(path, "it is a tar file that holds no audio files")
    labelled = []
    for entry in entries:
        # WebDataset ends a key at its first dot, as in u.audio.flac. WeNet's keys may hold dots.
        own = labels.get(entry.key) or labels.get(entry.key.removesuffix(suffix_of(entry.key)), {})
        labelled.append(entry._replace(text=label(own, *_COLUMNS.text), speaker=label(own, *_COLUMNS.speaker)))
    return labelled + problems
