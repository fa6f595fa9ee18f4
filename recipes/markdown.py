"""Markdown tables in which names stay text."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from torchnorm.io import replacing


def escaped(text: str) -> str:
    flat = "".join(c if c.isprintable() else " " for c in text)
    # Brackets alone are harmless, and common in the methods' names; they make a link only before ( or [.
    return re.sub(r"[\\`*_<>|&$~#!]|(?<=\])[(\[]", lambda found: "\\" + found[0], flat)


def write_page(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def cell(value: str | float | None) -> str:
    return "" if value is None else escaped(value) if isinstance(value, str) else f"{value:.2f}"


def table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Columns with no value at all are left out."""
    body = [[cell(value) for value in row] for row in rows]
    used = [k for k in range(len(header)) if any(row[k] for row in body)]
    lines = [[escaped(name) for name in header], ["---", *["---:"] * (len(header) - 1)], *body]
    return "".join("| " + " | ".join(line[k] for k in used) + " |\n" for line in lines)
