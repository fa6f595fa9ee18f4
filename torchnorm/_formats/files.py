"""The one place where text is decoded and where files are written."""

import codecs
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]

MAX_CONFIG_BYTES = 1 << 20
MAX_TABLE_BYTES = 1 << 28
"""For statistics, lists and manifests."""
PARTIAL_SUFFIX = ".partial"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_UNDECODED = re.compile("[\udc80-\udcff]")


class FileFormatError(ValueError):
    """A file cannot be used as it is. The message names the file and the cause."""

    def __init__(self, path: PathLike, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        return f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


def read_bytes(path: PathLike, limit: int) -> bytes:
    blocks, size = [], os.stat(path).st_size
    with open(path, "rb") as file:
        # In blocks, because a pipe has no size to check beforehand.
        while size <= limit and (block := file.read(1 << 20)):
            blocks.append(block)
            size = max(size, ((len(blocks) - 1) << 20) + len(block))
    if size > limit:
        raise FileFormatError(path, f"it is larger than the limit of {limit >> 20} MiB for this kind of file")
    if not blocks:
        raise FileFormatError(path, "it is empty")
    return b"".join(blocks)


def wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by the zero bytes that ASCII characters have in UTF-16."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    for pattern, encoding in ((rb"([\t-~]\0){2}", "utf-16-le"), (rb"(\0[\t-~]){2}", "utf-16-be")):
        if re.match(pattern, data):
            return encoding
    return None


def decode(data: bytes, path: PathLike) -> str:
    """Text with ``\\n`` line ends. Bytes that are not UTF-8 survive as surrogates, as they are harmless in comments."""
    encoding = wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except UnicodeError:
        raise FileFormatError(path, f"it starts as {encoding} text but is cut short or damaged") from None
    if "\0" in text:
        raise FileFormatError(path, "it is binary, where text was expected")
    # Joined files have marks in the middle, and DOS editors end with Ctrl-Z.
    return re.sub("\r\n?", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def read_text(path: PathLike, limit: int = MAX_CONFIG_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def require_unicode(text: str, path: PathLike, line: int | None = None) -> str:
    if found := _UNDECODED.search(text):
        line = line or text.count("\n", 0, found.start()) + 1
        raise FileFormatError(
            path, "it is neither UTF-8 nor UTF-16, and a code page is not guessed: save it as UTF-8", line
        )
    return text


def read_lines(path: PathLike, limit: int = MAX_TABLE_BYTES) -> list[tuple[int, str]]:
    """The numbered lines of a list, trimmed, without blank ones and ``#`` comment lines."""
    lines = enumerate((line.strip() for line in read_text(path, limit).split("\n")), 1)
    return [(n, require_unicode(line, path, n)) for n, line in lines if line and not line.startswith("#")]


def parse_number(token: str, path: PathLike, line: int | None = None) -> float:
    if not _NUMBER.fullmatch(token) or not math.isfinite(value := float(token)):
        hint = ": write it with a decimal point and no grouping" if re.search(r"\d,\d", token) else ""
        raise FileFormatError(path, f"{token[:40]!r} is not a finite number{hint}", line)
    return value


def unquote(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "\"'" else text


@contextmanager
def replacing(path: PathLike, scratch: Path | None = None) -> Iterator[BinaryIO]:
    """Write under a temporary name, in ``scratch`` or beside ``path``, and rename on success."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise FileFormatError(path, "it is not a regular file, so it is not replaced")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = (scratch or target.parent) / f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"
    try:
        with open(temporary, "xb") as file:
            yield file
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def write_bytes(path: PathLike, data: bytes, scratch: Path | None = None) -> None:
    with replacing(path, scratch) as file:
        file.write(data)
