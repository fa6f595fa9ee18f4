"""A user's own corpus, from a table with the columns audio, text, speaker and perhaps split."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from torchnorm.io import FileFormatError, locate, read_audio, read_text

from .corpus import SPLITS, Utterance

_COLUMNS = ("audio", "text", "speaker")


class Item(NamedTuple):
    audio: Path
    words: tuple[str, ...]
    speaker: str
    split: str


def _json_rows(text: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                yield number, {key.lower(): str(value) for key, value in json.loads(line).items() if value is not None}
        except (ValueError, AttributeError, RecursionError):
            raise FileFormatError(path, "expected one JSON object on each line", number) from None


def _table_rows(text: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    """The delimiter is the one that makes a header of some line; what stands above that line is a title."""
    for delimiter in ",\t;|":
        reader = csv.reader(
            io.StringIO(re.sub(r"(?m) +$", "", text)), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        header = []
        try:
            for cells in ([cell.strip() for cell in row] for row in reader):
                names = [cell.lower() for cell in cells]
                if set(_COLUMNS) <= set(names):
                    if any(names.count(name) > 1 for name in (*_COLUMNS, "split")):
                        raise FileFormatError(path, "the header names a column twice", reader.line_num)
                    header = names
                elif header and any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
                    if any(cells[len(header) :]):
                        raise FileFormatError(
                            path,
                            f"it has more cells than the header: quote text that holds {delimiter!r}",
                            reader.line_num,
                        )
                    yield reader.line_num, dict(zip(header, cells, strict=False))
        except csv.Error as error:
            if not header:
                continue
            raise FileFormatError(path, f"it is not a valid table ({error})", reader.line_num) from None
        if header:
            return
    raise FileFormatError(path, "it has no header with the columns audio, text and speaker")


def read_items(path: Path) -> list[Item]:
    text = read_text(path)
    items = []
    for number, row in (_json_rows if text.lstrip().startswith("{") else _table_rows)(text, path):
        if missing := [name for name in _COLUMNS if not row.get(name, "").strip()]:
            raise FileFormatError(path, f"{' and '.join(missing)} must not be empty", number)
        if (split := row.get("split", "").lower()) not in ("", *SPLITS):
            raise FileFormatError(path, f"split must be train, dev or test, got {split!r}", number)
        words, speaker = (unicodedata.normalize("NFC", row[name]).casefold() for name in ("text", "speaker"))
        items.append(Item(locate(row["audio"], path), tuple(words.split()), speaker, split))
    if len({bool(item.split) for item in items}) != 1:
        raise FileFormatError(path, "split must be given in all rows or in none" if items else "it has no rows")
    return items


def read_manifest(path: Path, rate: int) -> dict[str, list[Utterance]]:
    """Without a split column, a fifth of the speakers (of the rows, if under three) go to test, and to dev."""
    items = read_items(path)
    speakers = {name: k for k, name in enumerate(sorted({item.speaker for item in items}))}
    splits: dict[str, list[Utterance]] = {split: [] for split in SPLITS}
    for number, item in enumerate(items):
        split = item.split or {1: "test", 2: "dev"}.get(
            (speakers[item.speaker] if len(speakers) >= 3 else number) % 5, "train"
        )
        splits[split].append(Utterance(str(number), item.speaker, item.words, read_audio(item.audio, rate, "mean")[0]))
    if empty := [split for split, utterances in splits.items() if not utterances]:
        raise FileFormatError(path, f"it leaves the {' and '.join(empty)} set empty")
    return splits
