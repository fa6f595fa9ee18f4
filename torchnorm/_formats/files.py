"""The one place where files are unpacked, where text is decoded, and where files are written."""

import codecs
import gzip
import math
import os
import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from .._core.storage import PathLike as PathLike
from .._core.storage import renamed_when_whole

MAX_CONFIG_BYTES = 1 << 20
MAX_TABLE_BYTES = 1 << 28
"""For statistics, lists and manifests."""
HEAD_BYTES = 8192
"""Enough to see past the longest key of an archive, or the first frames of an MP3."""

_GZIP = b"\x1f\x8b\x08"
_HIGHEST_PACKING = 100  # features and audio shrink far less, so a file that unpacks to more is an attack or a mistake
_KEPT_UNPACKED_BYTES = 1 << 32
_BLOCK = 1 << 20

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
        self.path = path
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        return f"{self.path}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


def suffix_of(path: PathLike) -> str:
    """In lower case, and before any ``.gz``."""
    return os.path.splitext(os.fspath(path).lower().removesuffix(".gz"))[1]


def without_suffix(name: str) -> str:
    return os.path.splitext(name.removesuffix(".gz"))[0]


def _too_large(path: PathLike, limit: int) -> FileFormatError:
    return FileFormatError(path, f"it is larger than the limit of {limit >> 20} MiB for this kind of file")


def unpacked_limit(packed_size: int) -> int:
    return max(MAX_TABLE_BYTES, _HIGHEST_PACKING * packed_size)


def is_gzipped(path: PathLike) -> bool:
    with open(path, "rb", buffering=0) as file:
        return file.read(len(_GZIP)) == _GZIP


@contextmanager
def gzip_errors_named(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise FileFormatError(path, f"it is a truncated or damaged gzip file ({error})") from None


@contextmanager
def unpacking(path: PathLike) -> Iterator[Any]:
    """A reader that goes forward through the file's content, unpacked if it is gzipped."""
    with open(path, "rb") as file, gzip_errors_named(path):
        yield gzip.GzipFile(fileobj=file) if file.peek(len(_GZIP)).startswith(_GZIP) else file


def _blocks(path: PathLike, limit: int) -> Iterator[bytes]:
    """Neither a pipe nor a gzipped file has a size that can be checked beforehand."""
    size = 0
    with unpacking(path) as file:
        while block := file.read(_BLOCK):
            size += len(block)
            if size > limit:
                raise _too_large(path, limit)
            yield block


def read_bytes(path: PathLike, limit: int) -> bytes:
    if os.stat(path).st_size > limit:
        raise _too_large(path, limit)
    if not (data := b"".join(_blocks(path, limit))):
        raise FileFormatError(path, "it is empty")
    return data


def read_head(path: PathLike, unpack: bool = True) -> bytes:
    with unpacking(path) if unpack else open(path, "rb") as file:
        return file.read(HEAD_BYTES)


@cache
def _folder_for_unpacked(process: int) -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="torchnorm-")


def _unpacked_copy(path: PathLike) -> Path:
    """Kept for the next call, since each matrix of an archive is read by a call of its own."""
    status = os.stat(path)
    folder = Path(_folder_for_unpacked(os.getpid()).name)
    copy = folder / f"{status.st_dev}-{status.st_ino}-{status.st_size}-{status.st_mtime_ns}-{status.st_ctime_ns}"
    if not copy.exists():
        earlier = list(folder.glob("[0-9]*"))
        if sum(map(os.path.getsize, earlier)) > _KEPT_UNPACKED_BYTES:
            for each in earlier:
                each.unlink(missing_ok=True)
        with replacing(copy) as file:
            file.writelines(_blocks(path, unpacked_limit(status.st_size)))
    return copy


@contextmanager
def open_data(path: PathLike, buffering: int = -1) -> Iterator[BinaryIO]:
    """The file's content, in which one can seek even if it is gzipped."""
    with open(path, "rb", buffering) as file:
        if file.read(len(_GZIP)) != _GZIP:
            file.seek(0)
            yield file
            return
    with open(_unpacked_copy(path), "rb", buffering) as file:
        yield file


def read_data(path: PathLike) -> bytes:
    with open_data(path) as file:
        return file.read()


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


def replacing(path: PathLike, scratch: PathLike | None = None) -> AbstractContextManager[BinaryIO]:
    """``renamed_when_whole``, for a path that a user gave. A link is followed, and a device is never replaced."""
    target = os.path.realpath(path) if os.path.lexists(path) else os.fspath(path)
    if os.path.exists(target) and not os.path.isfile(target):
        raise FileFormatError(path, "it is not a regular file, so it is not replaced")
    return renamed_when_whole(target, scratch)


def write_bytes(path: PathLike, data: bytes, scratch: PathLike | None = None) -> None:
    with replacing(path, scratch) as file:
        file.write(data)
