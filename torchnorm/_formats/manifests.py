"""Manifests in JSON lines. What a record means is its tool's business: see ``nemo`` and ``lhotse``."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

from .files import MAX_TABLE_BYTES, FileFormatError, read_text, require_unicode

Record = dict[str, Any]
_Value = TypeVar("_Value")
_LONGEST_SECONDS = 1e9


class BadRecord(ValueError):
    """The message goes on from "line 7"."""


def is_manifest(text: str) -> bool:
    return re.match(r"""\s*(\[\s*)?\{\s*["']""", text) is not None


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        return BadRecord(f"is not valid JSON ({error})")


def read_records(path: Path) -> Iterator[tuple[int, Record | BadRecord]]:
    """Each with its line. In a file that is one JSON array, that is its place in the array."""
    text = require_unicode(read_text(path, MAX_TABLE_BYTES), path)
    if text.lstrip().startswith("["):
        if isinstance(values := _parsed(text), BadRecord):
            raise FileFormatError(path, f"it {values}")
        numbered = list(enumerate(values, 1))
    else:
        numbered = [(number, _parsed(line)) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    for number, value in numbered:
        yield number, value if isinstance(value, (dict, BadRecord)) else BadRecord("is not a JSON object")


def field(record: Any, name: str, kind: type[_Value]) -> _Value:
    value = record.get(name) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool) or (kind is str and "\0" in str(value)):
        raise BadRecord(f"needs {name!r} as a {kind.__name__}, but has {str(value)[:40]}")
    return value


def seconds(record: Record, name: str) -> float | None:
    if (value := record.get(name)) is None:
        return None
    if isinstance(value, bool) or not isinstance(value, (int, float)) or not 0 <= value < _LONGEST_SECONDS:
        raise BadRecord(f"needs {name!r} as a number of seconds from 0, but has {repr(value)[:40]}")
    return float(value)


def label(record: Record, *names: str) -> str | None:
    """The first of these fields that is a word or a number."""
    return next((str(record[name]) for name in names if isinstance(record.get(name), (str, int))), None)
