"""The folder that ``extract`` or ``augment`` writes: unique names, whole files, and Kaldi's tables."""

import errno
import hashlib
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Self

from torch import Tensor

from .._core.storage import PARTIAL_SUFFIX
from .._formats.arrays import npy_bytes
from .._formats.entries import Entry
from .._formats.features import read_features, write_ark
from .._formats.files import FileFormatError, PathLike, write_bytes
from .._formats.htk.features import as_matrix, htk_bytes
from .._formats.kaldi import tables
from ._earlier import ARCHIVE, ARCHIVE_TABLES, EarlierResults, archive_index
from ._journal import PRIVATE_FOLDER, Journal, Record, Settings, read_records, waiting_entry
from ._ranks import wait_for_all_ranks
from ._report import say

_LONGEST_NAME = 200  # bytes; file systems allow 255
_FILE_FORMATS = ("npy", "htk", "wav", "flac")
_TABLE, _FRAME_COUNTS = ARCHIVE_TABLES
_OF_THE_WHOLE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
"""After these, no other file could be written either."""


def _file_name(key: str) -> str:
    """A relative path that stays inside the folder and is not hidden, whatever the key."""
    parts = [re.sub(r"^\.|[\x00-\x1f:]", "_", part) for part in re.split(r"[/\\]", key) if part not in ("", ".", "..")]
    return "/".join(os.fsencode(part)[:_LONGEST_NAME].decode(errors="ignore") or "_" for part in parts[-16:]) or "_"


class Output:
    """A name is claimed in the journal before its file is written, so a file that it does not know is never replaced.

    Entries of an archive wait as separate files until :meth:`finish` joins them.
    """

    def __init__(self, folder: Path, format: str, rank: int, settings: Settings) -> None:
        self.folder = folder
        self.format = format
        self.private = folder / PRIVATE_FOLDER
        self.names: dict[Entry, str] = {}
        self._rank = rank
        self._settings = settings
        self._journal = Journal(self.private, format, rank, settings)
        self._real_folder = cache(os.path.realpath)
        self._real_path = cache(self._find_real_path)
        self._root = os.path.join(self._real_folder(folder), "")
        if format == "ark":
            self.refuse_to_replace(ARCHIVE, _TABLE, _FRAME_COUNTS)
        self._archived = archive_index(folder / ARCHIVE) if format == "ark" else {}
        self._earlier = EarlierResults(folder, self.private, format, settings) if rank == 0 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._journal.close()

    def refuse_to_replace(self, *names: str) -> None:
        """These files describe the whole folder. They are ours only if an earlier run left a journal."""
        for name in () if self._journal.existed else names:
            if (self.folder / name).exists():
                cause = f"it exists and was not written with --format {self.format}: choose another --out"
                raise FileFormatError(self.folder / name, cause)

    def written(self) -> set[str]:
        """The real paths of what earlier runs wrote, in any format."""
        names = [f"{name}.{format}" for format in _FILE_FORMATS for name in read_records(self.private, format)]
        names += [ARCHIVE, _TABLE] if read_records(self.private, "ark") else []
        names += ["wav.scp"] if self.format in ("wav", "flac") and "wav.scp" in self.own_tables() else []
        return {os.path.normpath(os.path.join(self._root, name)) for name in names}

    def _find_real_path(self, path: PathLike) -> str:
        """Many files share a folder, which is looked up only once."""
        if os.path.islink(path):
            return os.path.realpath(path)
        folder, name = os.path.split(path)
        return os.path.join(self._real_folder(folder), name)

    def _path(self, name: str) -> str:
        if self.format == "ark":
            return str(waiting_entry(self.private, name))
        return os.path.join(self.folder, f"{name}.{self.format}")

    def _source(self, entry: Entry) -> list[str]:
        return [entry.key, self._real_path(entry.path)]

    def _stamp(self, entry: Entry) -> str:
        status = os.stat(entry.path)
        made_from = (self._settings, status.st_size, status.st_mtime_ns, entry.selection, entry.speaker, entry.warp)
        return hashlib.sha256(ascii(made_from).encode()).hexdigest()[:32]

    def assign(self, entries: Sequence[Entry]) -> None:
        """Give each entry a name: the one it had in an earlier run, or its key, numbered if that is taken."""
        earlier: dict[tuple[str, ...], list[str]] = {}
        for name, record in self._journal.earlier.items():
            earlier.setdefault(tuple(record["source"]), []).append(name)
        taken = {name.casefold() for name in self._journal.earlier}  # some file systems ignore case
        tried: dict[str, int] = {}
        for entry in entries:
            if entry.problem or not os.path.exists(entry.path):
                continue
            if known := earlier.get(tuple(self._source(entry))):
                self.names[entry] = known.pop(0)
                continue
            name = base = (tables.as_key if self.format == "ark" else _file_name)(entry.key)
            while name.casefold() in taken or (self.format != "ark" and os.path.lexists(self._path(name))):
                tried[base] = tried.get(base, 1) + 1
                name = f"{base}-{tried[base]}"
            if name != entry.key and self._rank == 0:
                say("notice", f"{entry.path}: the name {entry.key} is taken or not usable; writing {name}")
            taken.add(name.casefold())
            self.names[entry] = name

    def is_done(self, entry: Entry) -> bool:
        record = self._journal.earlier.get(self.names.get(entry, ""))
        if record is None or record["stamp"] != self._stamp(entry):
            return False
        return os.path.exists(self._path(record["name"])) or record["name"] in self._archived

    def prepare(self) -> None:
        """All ranks call this once they have seen the folder as it was, and before any of them writes."""
        wait_for_all_ranks()
        if self._earlier is not None:
            self._earlier.move({self._real_path(entry.path) for entry in self.names}, self.names.values())
            self._archived = self._archived if (self.folder / ARCHIVE).exists() else {}
            self._journal.open()
            for leftover in self.private.glob(f".*{PARTIAL_SUFFIX}"):
                leftover.unlink()
        wait_for_all_ranks()

    def details(self) -> dict[str, Record]:
        """What was noted with each finished file, by this run or an earlier one."""
        records = sorted(read_records(self.private, self.format).items())
        finished = ((name, record) for name, record in records if record["stamp"] and os.path.exists(self._path(name)))
        return {name: record["details"] for name, record in finished}

    def write_features(self, entry: Entry, features: Tensor, kind: str, shift_ms: float, speaker: str | None) -> None:
        data = htk_bytes(features, kind, shift_ms) if self.format == "htk" else npy_bytes(as_matrix(features))
        self.write(entry, data, {"speaker": speaker} if speaker else None)

    def write(self, entry: Entry, data: bytes, details: Record | None = None) -> None:
        name = self.names[entry]
        path = self._path(name)
        if not self._find_real_path(path).startswith(self._root):
            raise FileFormatError(path, "a link would lead it outside --out")
        self._journal.note(name, self._source(entry), None)
        try:
            write_bytes(path, data, self.private)
        except OSError as error:
            if error.errno in _OF_THE_WHOLE_DISK:
                raise
            raise FileFormatError(path, f"the file system refuses this name ({error.strerror or error})") from None
        self._journal.note(name, self._source(entry), self._stamp(entry), details)

    def _claim(self, name: str) -> Path:
        return self.private / f"wrote-{name}"

    def is_the_users(self, name: str) -> bool:
        """Whether the folder has such a table that we did not write, as a data directory does."""
        return os.path.lexists(self.folder / name) and not self._claim(name).exists()

    def write_table(self, name: str, data: bytes) -> None:
        self._claim(name).touch()
        write_bytes(self.folder / name, data, self.private)

    def remove_table(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)
        self._claim(name).unlink(missing_ok=True)

    def own_tables(self) -> list[str]:
        return [claim.name.removeprefix("wrote-") for claim in self.private.glob("wrote-*")]

    def _write_speakers(self, speakers: dict[str, str | None]) -> None:
        known = {key: tables.as_key(speaker) for key, speaker in speakers.items() if speaker}
        for name, data in tables.speaker_tables(known).items():
            if self.is_the_users(name) or "wav.scp" in self.own_tables():  # those of ``augment`` stay too
                continue
            if known and len(known) == len(speakers):
                self.write_table(name, data)
            else:
                self.remove_table(name)

    def finish(self) -> None:
        """For the first rank, when all have written."""
        assert self._earlier is not None
        self._join_archive()
        self._earlier.delete_replaced()

    def _join_archive(self) -> None:
        """Join the waiting entries and those of an earlier archive, in Kaldi's sorted order."""
        has_tables = all((self.folder / name).exists() for name in (_TABLE, _FRAME_COUNTS))
        if self.format != "ark" or not ((self.private / "entries").exists() or (self._archived and not has_tables)):
            return
        records = read_records(self.private, "ark")
        frame_counts: dict[str, object] = {}

        def sorted_matrices() -> Iterator[tuple[str, Tensor]]:
            for name in sorted(records):
                if os.path.exists(self._path(name)):
                    features = read_features(self._path(name))
                elif name in self._archived:
                    features = read_features(self.folder / ARCHIVE, self._archived[name])
                else:
                    continue
                frame_counts[name] = len(features)
                yield name, features

        for leftover in self.folder.glob(f".{'?' * 32}{PARTIAL_SUFFIX}"):
            leftover.unlink()
        for name in (_TABLE, _FRAME_COUNTS):  # they are about to be wrong
            (self.folder / name).unlink(missing_ok=True)
        write_ark(self.folder / ARCHIVE, sorted_matrices(), self.folder / _TABLE)
        self._write_speakers({name: records[name].get("details", {}).get("speaker") for name in frame_counts})
        write_bytes(self.folder / _FRAME_COUNTS, tables.table_bytes(frame_counts), self.private)
        shutil.rmtree(self.private / "entries", ignore_errors=True)
