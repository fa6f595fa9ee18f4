"""Kaldi's data directories."""

import os
from pathlib import Path

from ..entries import Entry, Stretch, bad_line
from ..files import FileFormatError, parse_number, read_lines
from .tables import read_speakers

_TO_THE_END = -1
_SOURCES = ("wav.scp", "feats.scp")
FILES = (*_SOURCES, "segments", "utt2spk", "spk2utt")
"""Any of these stands for its directory."""


def _member(folder: Path, name: str) -> Path | None:
    return next((path for path in (folder / name, folder / f"{name}.gz") if os.path.isfile(path)), None)


def source_in(folder: Path) -> Path | None:
    """The table that a directory is read by: its audio if it has any, or else its features."""
    return next(filter(None, (_member(folder, name) for name in _SOURCES)), None)


def _segment(fields: list[str], recordings: dict[str, Entry], path: Path, line: int) -> Entry:
    key = fields[0]
    if len(fields) not in (4, 5):
        return bad_line(key, path, line, "must have an utterance, a recording, a start, an end, and perhaps a channel")
    try:
        start, end, *channel = (parse_number(field, path) for field in fields[2:])
    except FileFormatError as error:
        return bad_line(key, path, line, f"has a bad time: {error.cause}")
    if start < 0 or (end <= start and end != _TO_THE_END) or not all(c >= 0 and c.is_integer() for c in channel):
        return bad_line(key, path, line, "must have a start of at least 0, a later end, and any channel from 0")
    if fields[1] not in recordings:
        return bad_line(key, path, line, f"names the recording {fields[1]!r}, which wav.scp does not have")
    entry = recordings[fields[1]]._replace(key=key, stretch=Stretch(start, None if end == _TO_THE_END else end))
    return entry._replace(channel=int(channel[0])) if channel and entry.channel is None else entry


def read_segments(path: Path, recordings: list[Entry]) -> list[Entry]:
    by_key: dict[str, Entry] = {}
    for entry in recordings:
        if by_key.setdefault(entry.key, entry) != entry:
            by_key[entry.key] = Entry(entry.key, path, problem=f"wav.scp has two recordings named {entry.key!r}")
    return [_segment(line.split(), by_key, path, number) for number, line in read_lines(path)]


def _transcripts(folder: Path) -> dict[str, str]:
    """Features do not depend on them, so a file that cannot be read is no obstacle."""
    path = _member(folder, "text")
    try:
        lines = [line.split(None, 1) for _, line in read_lines(path)] if path else []
    except FileFormatError:
        return {}
    return {key: "".join(words) for key, *words in lines}


def complete(table: Path, entries: list[Entry]) -> list[Entry]:
    """The utterances of a ``wav.scp`` or ``feats.scp``, with what the files beside it say of them."""
    folder = table.parent
    if table.name.startswith("wav.scp") and (segments := _member(folder, "segments")):
        entries = read_segments(segments, entries)
    speaker_table = _member(folder, "utt2spk") or _member(folder, "spk2utt")
    speakers = read_speakers(speaker_table) if speaker_table else {}
    transcripts = _transcripts(folder)
    return [entry._replace(speaker=speakers.get(entry.key), text=transcripts.get(entry.key)) for entry in entries]
