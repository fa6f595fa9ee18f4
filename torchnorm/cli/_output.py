"""The folder that ``extract`` or ``augment`` writes: unique names, whole files, and a journal to resume from."""

import hashlib
import json
import os
import re
import shutil
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .. import __version__
from .._core.constants import Constant
from .._formats.arrays import npy_bytes
from .._formats.features import read_features, write_ark
from .._formats.files import PARTIAL_SUFFIX, FileFormatError, write_bytes
from .._formats.htk.features import as_matrix, htk_bytes
from .._formats.kaldi import matrices as kaldi
from .._formats.lists import Entry
from ..io._config import find_config
from ..waveform._sounds import OnDisk
from ._report import say

_JOURNAL_VERSION = 1
_LONGEST_NAME = 200  # bytes; file systems allow 255
_FILE_FORMATS = ("npy", "htk", "wav", "flac")


def _is_plain(value: object) -> bool:
    """Whether its ``repr`` is the same in every process, unlike that of an object, which shows its address."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, (int, float, str))


def fingerprint(
    arguments: Namespace, flags: Sequence[str], layers: nn.Module, files: Sequence[Path | None] = ()
) -> str:
    """Everything but the input that an output depends on."""
    names = (*flags, "channel", "raw_rate", "byte_order")
    digest = hashlib.sha256(repr([__version__, *(getattr(arguments, name) for name in names)]).encode())
    for path in (arguments.config and find_config(arguments.config), *files):
        digest.update(path.read_bytes() if path else b"-")
    for module in layers.modules():  # covers the files that a configuration names
        attributes = vars(module)
        digest.update(repr([(name, value) for name, value in attributes.items() if _is_plain(value)]).encode())
        constants = [value.host for value in attributes.values() if isinstance(value, Constant)]
        for tensor in (*module.buffers(recurse=False), *constants):
            digest.update(tensor.cpu().float().numpy().tobytes())
        if isinstance(module, OnDisk):
            digest.update(module.bank._file.index.stamp.encode())
    return digest.hexdigest()[:16]


def _file_name(key: str) -> str:
    """A relative path that stays inside the folder and is not hidden, whatever the key."""
    parts = [re.sub(r"^\.|[\x00-\x1f:]", "_", part) for part in re.split(r"[/\\]", key) if part not in ("", ".", "..")]
    return "/".join(os.fsencode(part)[:_LONGEST_NAME].decode(errors="ignore") or "_" for part in parts[-16:]) or "_"


def _archive_key(key: str) -> str:
    return "".join(c if c.isprintable() and c != " " else "_" for c in key) or "_"


class Output:
    """The journal maps each name to its source, and to a stamp of that source and the settings once it is written.

    A name is claimed before its file is written, so a file that the journal does not know is someone else's and is
    never replaced. Entries of an archive wait as separate files until :meth:`finish` joins them.
    """

    def __init__(self, folder: Path, format: str, rank: int, settings: str) -> None:
        self.folder, self.format, self.rank, self.settings = folder, format, rank, settings
        self.private = folder / ".torchnorm"
        self.archive, self.table = folder / "feats.ark", folder / "feats.scp"
        self._journal = self.private / f"{format}.{rank}.jsonl"
        self.records = self._read_journals(format)
        if format == "ark":
            self.refuse_to_replace(self.archive.name, self.table.name)
        self.names: dict[Entry, str] = {}
        self.archived = self._index()
        self._run = 1 + max((record["run"] for record in self.records.values()), default=0)

    def refuse_to_replace(self, *names: str) -> None:
        """These files describe the whole folder. They are ours only if an earlier run left a journal."""
        for name in () if self._journal.with_name(f"{self.format}.0.jsonl").exists() or self.records else names:
            if (self.folder / name).exists():
                cause = f"it exists and was not written with --format {self.format}: choose another --out"
                raise FileFormatError(self.folder / name, cause)

    def _read_journals(self, format: str) -> dict[str, dict[str, Any]]:
        records: dict[str, dict[str, Any]] = {}
        for path in sorted(self.private.glob(f"{format}.*.jsonl")):
            for line in path.read_bytes().splitlines():
                try:
                    record = json.loads(line)
                except ValueError:  # the last line of a run that was killed
                    continue
                if record["version"] > _JOURNAL_VERSION:
                    raise FileFormatError(path, "it was written by a later torchnorm: upgrade, or choose another --out")
                if record["run"] >= records.get(record["name"], record)["run"]:
                    records[record["name"]] = record
        return records

    def _index(self) -> dict[str, int]:
        if self.format != "ark" or not self.archive.exists():
            return {}
        with open(self.archive, "rb") as file:
            return {key: offset for key, offset, _ in kaldi.read_entries(file, self.archive)}

    def written(self) -> set[str]:
        """The real paths of what earlier runs wrote, in any format."""
        root = os.path.realpath(self.folder)
        files = {
            os.path.join(root, f"{name}.{format}") for format in _FILE_FORMATS for name in self._read_journals(format)
        }
        return files | ({os.path.join(root, self.archive.name)} if self._read_journals("ark") else set())

    def _path(self, name: str) -> Path:
        if self.format == "ark":
            return self.private / "entries" / hashlib.sha256(name.encode()).hexdigest()
        return self.folder / f"{name}.{self.format}"

    @staticmethod
    def _source(entry: Entry) -> list[str]:
        return [entry.key, os.path.realpath(entry.path)]

    def _stamp(self, entry: Entry) -> str:
        status = os.stat(entry.path)
        return f"{self.settings} {status.st_size} {status.st_mtime_ns} {entry.offset}"

    def assign(self, entries: Sequence[Entry]) -> None:
        """Give each entry a name: the one it had in an earlier run, or its key, numbered if that is taken."""
        earlier: dict[tuple[str, ...], list[str]] = {}
        for name, record in self.records.items():
            earlier.setdefault(tuple(record["source"]), []).append(name)
        taken = {name.casefold() for name in self.records}  # some file systems ignore case
        tried: dict[str, int] = {}
        for entry in entries:
            if entry.problem or not os.path.exists(entry.path):
                continue
            if known := earlier.get(tuple(self._source(entry))):
                self.names[entry] = known.pop(0)
                continue
            name = base = (_archive_key if self.format == "ark" else _file_name)(entry.key)
            while name.casefold() in taken or (self.format != "ark" and os.path.lexists(self._path(name))):
                tried[base] = tried.get(base, 1) + 1
                name = f"{base}-{tried[base]}"
            if name != entry.key and self.rank == 0:
                say(
                    "notice",
                    f"{entry.path}: the name {entry.key} is taken or not usable; writing {name}",
                )
            taken.add(name.casefold())
            self.names[entry] = name

    def is_done(self, entry: Entry) -> bool:
        name = self.names.get(entry)
        if name not in self.records or self.records[name]["stamp"] != self._stamp(entry):
            return False
        return self._path(name).exists() or name in self.archived

    def prepare(self) -> None:
        self.private.mkdir(parents=True, exist_ok=True)
        self._journal.touch()
        for leftover in self.private.glob(f".*{PARTIAL_SUFFIX}"):
            leftover.unlink()

    def _note(self, entry: Entry, stamp: str | None, details: dict[str, Any] | None = None) -> None:
        record = {
            "version": _JOURNAL_VERSION,
            "run": self._run,
            "name": self.names[entry],
            "source": self._source(entry),
            "stamp": stamp,
        }
        if details is not None:
            record["details"] = details
        with open(self._journal, "a") as journal:
            journal.write("\n" + json.dumps(record))

    def details(self) -> list[tuple[str, dict[str, Any]]]:
        """What was noted with each finished file, by this run or an earlier one."""
        records = sorted(self._read_journals(self.format).items())
        return [(name, record["details"]) for name, record in records if record["stamp"] and self._path(name).exists()]

    def write_features(self, entry: Entry, features: Tensor, kind: str, shift_ms: float) -> None:
        self.write(
            entry, htk_bytes(features, kind, shift_ms) if self.format == "htk" else npy_bytes(as_matrix(features))
        )

    def write(self, entry: Entry, data: bytes, details: dict[str, Any] | None = None) -> None:
        path = self._path(self.names[entry])
        if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self.folder)):
            raise FileFormatError(path, "a link would lead it outside --out")
        self._note(entry, None)
        write_bytes(path, data, self.private)
        self._note(entry, self._stamp(entry), details)

    def finish(self) -> None:
        """Join the waiting entries and those of an earlier archive, in Kaldi's sorted order."""
        if self.format != "ark":
            return

        def matrices() -> Iterator[tuple[str, Tensor]]:
            for name in sorted(self._read_journals("ark")):
                if self._path(name).exists():
                    yield name, read_features(self._path(name))
                elif name in self.archived:
                    yield name, read_features(self.archive, self.archived[name])

        if (self.private / "entries").exists() or (self.archived and not self.table.exists()):
            for leftover in self.folder.glob(f".{'?' * 32}{PARTIAL_SUFFIX}"):
                leftover.unlink()
            self.table.unlink(missing_ok=True)  # its offsets are about to be wrong
            write_ark(self.archive, matrices(), self.table)
            shutil.rmtree(self.private / "entries", ignore_errors=True)
