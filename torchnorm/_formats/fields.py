"""The checked values of a manifest's record."""

from contextlib import suppress
from typing import Any, TypeVar

from .rows import BadRecord, Record

_Value = TypeVar("_Value")
_LARGEST = 1e9


def field(record: Any, name: str, kind: type[_Value]) -> _Value:
    value = record.get(name) if isinstance(record, dict) else None
    if not isinstance(value, kind) or isinstance(value, bool) or (kind is str and "\0" in str(value)):
        raise BadRecord(f"needs {name!r} as a {kind.__name__}, but has {str(value)[:40]}")
    return value


def number(record: Record, name: str | None) -> float | None:
    """A time or a factor. In a table it is text, and may be empty."""
    value: Any = record.get(name or "")
    if name is None or value in (None, ""):
        return None
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(value, bool) and 0 <= float(value) < _LARGEST:
            return float(value)
    raise BadRecord(f"needs {name!r} as a number from 0, with a decimal point if any, but has {repr(value)[:40]}")


def label(record: Record, *names: str) -> str | None:
    """The first of these fields that is a word or a number."""
    return next((str(record[name]) for name in names if isinstance(record.get(name), (str, int))), None)
