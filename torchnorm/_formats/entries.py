"""Where an utterance is, and finding the files that a table names."""

import os
from pathlib import Path
from typing import NamedTuple

from .files import FileFormatError, PathLike

Span = tuple[int, int]
"""The first and the last index, as Kaldi and HTK write them."""


class Stretch(NamedTuple):
    """A part of a recording, in seconds."""

    start: float
    end: float | None = None
    slack: float = 0.0
    """An end that is so near the recording's is only rounded, and stands for it."""


class Entry(NamedTuple):
    key: str
    path: Path
    offset: int | None = None
    """Where the matrix starts, in a Kaldi archive."""
    problem: str | None = None
    """Why it cannot be read; one bad line does not spoil the others."""
    turn: int = 0
    """Tells apart repeats of one input, where each has its own result."""
    stretch: Stretch | None = None
    channel: int | str | None = None
    rate: int | None = None
    """The table resamples the recording to this rate."""
    rows: Span | None = None
    columns: Span | None = None
    speaker: str | None = None
    text: str | None = None

    @property
    def selection(self) -> tuple[object, ...]:
        """All that chooses a part of the file."""
        return self.stretch, self.channel, self.rate, self.rows, self.columns


def bad_line(key: str, table: PathLike, line: int, cause: str) -> Entry:
    return Entry(key, Path(table), problem=f"line {line} {cause}")


def locate(name: str, table: PathLike, by_name: bool = False, may_be_folder: bool = False) -> Path:
    """A listed file, from the working directory (as in Kaldi) or the list's. ``by_name`` also looks beside it."""
    folder = Path(table).parent
    exists = os.path.exists if may_be_folder else os.path.isfile
    for spelling in (name, name.replace("\\", "/")):
        here = Path(spelling)
        there = folder / spelling
        if exists(here) and exists(there) and not here.samefile(there):
            raise FileFormatError(
                table, f"{name} could be {here.absolute()} or {there.absolute()}: use an absolute path"
            )
        for candidate in (here, there, *([folder / here.name] if by_name else [])):
            if exists(candidate):
                return candidate
    return Path(name)
