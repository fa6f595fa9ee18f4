"""A corrected view of a file, which is itself left as it is."""

import io
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

Piece = bytes | range
"""New bytes, or a range of the file's."""


class Part(NamedTuple):
    """What a decoder should be given. A file that was joined from several has a part for each."""

    pieces: list[Piece]
    least_samples: int = 0
    extra_samples: int = 0
    """So many at the start come from new bytes among the pieces, and are dropped."""


def replaced(size: int, changes: dict[int, bytes]) -> list[Piece]:
    """A whole file, in which the bytes at some offsets are replaced."""
    pieces: list[Piece] = []
    done = 0
    for offset, new in sorted(changes.items()):
        pieces += [range(done, offset), new]
        done = offset + len(new)
    return [*pieces, range(done, size)]


class View(io.RawIOBase):
    """The pieces, one after another. It has no name, so no library can go by one or open a file beside it."""

    def __init__(self, file: BinaryIO, pieces: Sequence[Piece]) -> None:
        self._file = file
        self._pieces = pieces
        self._size = sum(map(len, pieces))
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(offset + (0, self._position, self._size)[whence], 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = bytearray()
        skipped = self._position
        for piece in self._pieces:
            part = piece[skipped : skipped + len(buffer) - len(data)]
            skipped = max(skipped - len(piece), 0)
            if isinstance(part, bytes):
                data += part
            elif part:
                self._file.seek(part.start)
                data += self._file.read(len(part))
        buffer[: len(data)] = bytes(data)
        self._position += len(data)
        return len(data)
