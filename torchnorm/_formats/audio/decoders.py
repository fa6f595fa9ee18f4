"""The two decoders: libsndfile, and FFmpeg through the extra ``codecs``. Each is imported when it is first needed."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..files import FileFormatError, PathLike
from .containers import Container

_BLOCK_VALUES = 1 << 20
_UNKNOWN_FRAMES = 1 << 62  # libsndfile gives at least so many for a length that it does not know
_SEEKS_EXACTLY = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_SLACK_SECONDS = 0.25  # a stated duration may include a codec's delay and padding
_ESTIMATED_DURATIONS = (Container.AAC, Container.AC3, Container.AMR, Container.MPEG)


class Audio(NamedTuple):
    """An open file."""

    rate: int
    channels: int
    blocks: Iterator[np.ndarray]
    """float32 ``(samples, channels)``. If the file turns out to be cut short or damaged, iterating raises."""
    samples: int | None = None
    """How many there are, if that is known."""
    cut: Callable[[int, int], np.ndarray] | None = None
    """``cut(start, stop)`` reads one stretch, if the file can be entered at any sample."""
    subtype: str | None = None
    """The sample format as soundfile names it, if that is known."""


@cache
def _sequential_file() -> type:
    """soundfile seeks after each read. That disturbs the MP3 decoder, and fails in a FLAC file of unknown length."""
    import soundfile

    class SequentialFile(soundfile.SoundFile):
        def seekable(self) -> bool:
            return False

    return SequentialFile


@contextmanager
def by_libsndfile(source: Any, path: PathLike, **options: Any) -> Iterator[Audio]:
    with _sequential_file()(source, **options) as file:

        def blocks() -> Iterator[np.ndarray]:
            size = min(_BLOCK_VALUES // file.channels, file.frames + 1)
            is_last = False
            while not is_last and len(block := file.read(size, "float32", always_2d=True)):
                is_last = len(block) == file.frames
                yield block

        def cut(start: int, stop: int) -> np.ndarray:
            file.seek(start)
            if len(block := file.read(stop - start, "float32", always_2d=True)) < stop - start:
                raise FileFormatError(path, f"it is truncated before sample {stop}")
            return block

        is_known = file.frames < _UNKNOWN_FRAMES and file.format != "MP3"
        can_cut = is_known and file.subtype.startswith(_SEEKS_EXACTLY)
        yield Audio(
            file.samplerate,
            file.channels,
            blocks(),
            file.frames if is_known else None,
            cut if can_cut else None,
            file.subtype,
        )


def has_ffmpeg() -> bool:
    try:
        return importlib.util.find_spec("av") is not None
    except (ImportError, ValueError):
        return False


def _samples_of(frame: Any) -> np.ndarray:
    values = frame.to_ndarray()
    values = values.T if frame.format.is_planar else values.reshape(frame.samples, -1)
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    full_scale = 2.0 ** (8 * values.itemsize - 1)
    return (values / full_scale - (values.dtype.kind == "u")).astype(np.float32)


def _ffmpeg_blocks(frames: Iterator[Any], rate: int, least_seconds: float, path: PathLike) -> Iterator[np.ndarray]:
    count = 0
    for frame in frames:
        if frame.sample_rate != rate:
            raise FileFormatError(path, f"its sample rate changes from {rate} to {frame.sample_rate} Hz")
        if frame.format.name.startswith("s64"):
            raise FileFormatError(path, "it holds 64-bit integers, which cannot be decoded here")
        count += frame.samples
        yield _samples_of(frame)
    if count / rate < least_seconds - _SLACK_SECONDS:
        raise FileFormatError(
            path, f"it is truncated: it claims {least_seconds:.2f} s, and {count / rate:.2f} s follow"
        )


@contextmanager
def by_ffmpeg(source: Any, container: Container, name: str, path: PathLike) -> Iterator[Audio]:
    """FFmpeg gets an open file and the name of its reader, so that it never follows a playlist or an address."""
    try:
        import av
    except ImportError:
        cause = f"it is {name}, which needs the extra 'codecs': run pip install av, or install torchnorm[codecs]"
        raise FileFormatError(path, cause) from None

    def refuse(address: str, *_: Any) -> Any:
        raise FileFormatError(path, f"it refers to {address!r}, which is never opened")

    try:
        with av.open(source, "r", format=container.value, io_open=refuse, metadata_errors="ignore") as file:
            if not file.streams.audio:
                raise FileFormatError(path, "it has no audio track")
            track = file.streams.audio[0]
            frames = file.decode(track)
            if (first := next(frames, None)) is None:
                raise FileFormatError(path, "it is truncated, or holds no samples")
            seconds = 0.0
            if track.duration and track.time_base and container not in _ESTIMATED_DURATIONS:
                seconds = float(track.duration * track.time_base)
            blocks = _ffmpeg_blocks(chain([first], frames), first.sample_rate, seconds, path)
            subtype = "PCM_24" if first.format.name.startswith("s32") else None
            yield Audio(first.sample_rate, first.layout.nb_channels, blocks, subtype=subtype)
    except av.FFmpegError as error:
        cause = f"it is truncated or damaged, or {name} with a codec that FFmpeg lacks ({error.strerror})"
        raise FileFormatError(path, cause) from None
