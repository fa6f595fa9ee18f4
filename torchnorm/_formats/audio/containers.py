"""Noticing truncated audio files, which libsndfile reads as shorter ones without a word."""

import os
import re
from typing import BinaryIO, Literal

from ..files import FileFormatError, PathLike

_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"fLaC", b"OggS", b"NIST_1A", b"FORM", b".snd", b"caff", b"ID3")
_UNKNOWN_SIZES = (0xFFFFFFFF, 0x7FFFFFFF, 0x7FFFF000, 0x80000000)  # what writers to a pipe leave in the header
_LARGEST_OGG_PAGE = 65307


def is_audio(head: bytes) -> bool:
    return head.startswith(_MAGIC)


def _chunk_end(file: BinaryIO, name: bytes, order: Literal["little", "big"]) -> int:
    file.seek(12)
    while len(header := file.read(8)) == 8:
        size = int.from_bytes(header[4:], order)
        if header[:4] == name:
            return 0 if size in _UNKNOWN_SIZES else file.tell() + size
        file.seek(size + size % 2, os.SEEK_CUR)
    return 0


def _sphere_end(head: bytes) -> int:
    def field(name: bytes) -> int:
        found = re.search(name + rb" -i (\d{1,18})", head)
        return int(found[1]) if found else 1

    header = re.match(rb"NIST_1A\s+(\d{1,9})", head)
    return int(header[1]) + field(b"sample_count") * field(b"sample_n_bytes") * field(b"channel_count") if header else 0


def _ogg_is_whole(file: BinaryIO, size: int) -> bool:
    file.seek(max(size - _LARGEST_OGG_PAGE, 0))
    tail = file.read()
    for found in re.finditer(b"OggS\0", tail):
        page = tail[found.start() :]
        if len(page) > 27 and page[5] & 4 and 27 + page[26] + sum(page[27 : 27 + page[26]]) <= len(page):
            return True  # a complete page that is marked as the last
    return False


def check_whole(path: PathLike) -> None:
    size, claimed = os.stat(path).st_size, 0
    with open(path, "rb") as file:
        head = file.read(1024)
        if head.startswith((b"RIFF", b"RIFX")):
            claimed = _chunk_end(file, b"data", "little" if head.startswith(b"RIFF") else "big")
        elif head.startswith(b"FORM"):
            claimed = _chunk_end(file, b"SSND", "big")
        elif head.startswith(b"RF64"):
            claimed = int.from_bytes(head[20:28], "little")
        elif head.startswith(b"NIST_1A"):
            if b"shorten" in head:
                raise FileFormatError(path, "it is shorten-compressed SPHERE: convert it with sph2pipe first")
            claimed = _sphere_end(head)
        elif head.startswith(b"OggS") and not _ogg_is_whole(file, size):
            raise FileFormatError(path, "it is truncated: its last Ogg page is missing")
    if claimed > size:
        raise FileFormatError(path, f"it is truncated: the header claims {claimed} bytes, and the file has {size}")
