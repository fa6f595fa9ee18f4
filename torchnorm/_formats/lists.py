"""Lists of files, Kaldi's ``scp`` tables, and ``utt2spk``."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from .files import FileFormatError, PathLike, read_lines, unquote


class Entry(NamedTuple):
    key: str
    path: Path
    offset: int | None = None
    """Where the matrix starts, in a Kaldi archive."""
    problem: str | None = None
    """Why it cannot be read; one bad line does not spoil the others."""
    turn: int = 0
    """Tells apart repeats of one input, where each has its own result."""


def locate(name: str, table: PathLike, by_name: bool = False, may_be_folder: bool = False) -> Path:
    """A listed file, from the working directory (as in Kaldi) or the list's. ``by_name`` also looks beside it."""
    folder = Path(table).parent
    exists = os.path.exists if may_be_folder else os.path.isfile
    for spelling in (name, name.replace("\\", "/")):
        here, there = Path(spelling), folder / spelling
        if exists(here) and exists(there) and not here.samefile(there):
            raise FileFormatError(
                table, f"{name} could be {here.absolute()} or {there.absolute()}: use an absolute path"
            )
        for candidate in (here, there, *([folder / here.name] if by_name else [])):
            if exists(candidate):
                return candidate
    return Path(name)


def _entry(key: str | None, target: str, table: PathLike, line: int) -> Entry:
    target = unquote(target)
    if target.endswith("|") or target.startswith("|"):
        return Entry(
            key or target, Path(table), problem=f"line {line} is a command, which is never run: list files instead"
        )
    inside = re.fullmatch(r"(.+):([0-9]{1,18})(\[.*\])?", target)
    if inside and inside[3]:
        return Entry(
            key or target, Path(table), problem=f"line {line} asks for a range of a matrix, which is not supported"
        )
    path = locate(inside[1] if inside else target, table, by_name=bool(inside))
    return Entry(path.stem if key is None else key, path, int(inside[2]) if inside else None)


def read_list(path: PathLike) -> list[Entry]:
    """Lines of ``path`` or ``key path``. A path may hold spaces, so a line is keyed only if it names no file itself."""
    entries = []
    for number, line in read_lines(path):
        key, *rest = line.split(None, 1)
        whole = _entry(None, line, path, number)
        keyed = _entry(key, rest[0], path, number) if rest else whole
        if os.path.isfile(whole.path) and whole.offset is None and not whole.problem:
            entries.append(whole)
        else:
            entries.append(keyed if os.path.isfile(keyed.path) or Path(path).suffix.lower() == ".scp" else whole)
    if not entries:
        raise FileFormatError(path, "it lists no files")
    return entries


def read_utt2spk(path: PathLike) -> dict[str, str]:
    speakers: dict[str, str] = {}
    for number, line in read_lines(path):
        if len(fields := line.split()) != 2:
            raise FileFormatError(path, f"expected an utterance and a speaker, got {len(fields)} words", number)
        if speakers.setdefault(fields[0], fields[1]) != fields[1]:
            raise FileFormatError(path, f"the utterance {fields[0]!r} has two speakers", number)
    return speakers
