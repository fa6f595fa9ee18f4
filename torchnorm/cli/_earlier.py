"""Results of another configuration, which leave the output folder before new ones are written to it."""

import os
from collections.abc import Collection
from pathlib import Path

from .._formats.files import FileFormatError
from .._formats.kaldi import matrices
from ._journal import Settings, read_records, waiting_entry
from ._report import say

ARCHIVE = "feats.ark"
ARCHIVE_TABLES = ("feats.scp", "utt2num_frames")
_FEATURE_FORMATS = ("npy", "htk", "ark")


def archive_index(path: Path) -> dict[str, int]:
    if not path.exists():
        return {}
    with open(path, "rb") as file:
        return dict(matrices.index(file, path))


class EarlierResults:
    """They are moved below the private folder, and deleted there only once they have been made again."""

    def __init__(self, folder: Path, private: Path, format: str, settings: Settings) -> None:
        self._folder = folder
        self._aside = private / "earlier"
        self._format = format
        self._places: dict[Path, Path] = {}
        """Each file that must leave, and where it goes."""
        self._of_other_releases: set[str] = set()
        for each in _FEATURE_FORMATS if format in _FEATURE_FORMATS else [format]:
            records = read_records(private, each)
            archived = archive_index(folder / ARCHIVE) if each == "ark" and records else {}
            for name, record in records.items():
                own = waiting_entry(private, name) if each == "ark" else folder / f"{name}.{each}"
                path = folder / ARCHIVE if name in archived and not own.exists() else own
                if record.get("release") != settings.release:  # releases describe one configuration differently
                    self._of_other_releases |= {f"{name}.{each}"} if path.exists() else set()
                elif record["configuration"] != settings.configuration and path.exists():
                    self._places[path] = self._aside / record["configuration"] / path.relative_to(folder)

    def move(self, inputs: Collection[str], names: Collection[str]) -> None:
        """``inputs`` are the real paths that this run reads, and ``names`` what it writes."""
        if needed := [path for path in self._places if os.path.realpath(path) in inputs]:
            cause = "it is an input, and a result of another configuration in the same folder: choose another --out"
            raise FileFormatError(needed[0], cause)
        if self._folder / ARCHIVE in self._places:
            for name in ARCHIVE_TABLES:
                (self._folder / name).unlink(missing_ok=True)
        if self._places:
            say("notice", f"{len(self._places)} file(s) of another configuration wait in {self._aside} until replaced")
        for path, place in self._places.items():
            place.parent.mkdir(parents=True, exist_ok=True)
            path.replace(place)
        if kept := sorted(self._of_other_releases - {f"{name}.{self._format}" for name in names}):
            cause = "they are from another release, so it is not known whether their configuration is this one"
            say("warning", f"{self._folder} also holds {len(kept)} result(s) such as {kept[0]}: {cause}")

    def delete_replaced(self) -> None:
        archived = archive_index(self._folder / ARCHIVE) if self._folder / ARCHIVE in self._places else {}
        for path, place in self._places.items():
            if path.exists() and (path.name != ARCHIVE or archive_index(place).keys() <= archived.keys()):
                place.unlink()
        if kept := [place for place in self._places.values() if place.exists()]:
            cause = "of another configuration were not made again, and have been moved out of the way"
            say("warning", f"{self._folder}: the results in {len(kept)} file(s) {cause}, such as to {kept[0]}")
