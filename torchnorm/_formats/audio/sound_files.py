"""Audio files."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile
import torch
from torch import Tensor

from ..._core import checks
from ..._core.batch import as_waveforms, to_int16
from ..files import FileFormatError, PathLike, write_bytes
from .containers import check_whole, is_audio
from .resampling import resample

MAX_SAMPLES = 1 << 30  # 18 hours at 16 kHz
RATES = (1000, 768000)
_BLOCK_VALUES = 1 << 20
_WRITTEN_AS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".sph": "NIST"}


class Audio(NamedTuple):
    """An open file."""

    rate: int
    channels: int
    blocks: Iterator[np.ndarray]
    """float32 ``(samples, channels)``. If the file turns out to be cut short or damaged, iterating raises."""


def _blocks(file: soundfile.SoundFile, path: PathLike) -> Iterator[np.ndarray]:
    if file.frames > MAX_SAMPLES:
        raise FileFormatError(path, f"it claims {file.frames} samples, over the limit of {MAX_SAMPLES}")
    count = 0  # a compressed file's header says nothing about what it really holds
    while len(block := file.read(min(_BLOCK_VALUES // file.channels, file.frames + 1), "float32", always_2d=True)):
        count += len(block)
        yield block
    if not count:
        raise FileFormatError(path, "it holds no samples")
    if count < file.frames and file.format != "MP3":  # whose length is an estimate
        raise FileFormatError(path, f"it is truncated: the header claims {file.frames} samples, and {count} follow")


@contextmanager
def open_audio(path: PathLike, raw_rate: int | None = None, byte_order: str | None = None) -> Iterator[Audio]:
    options: dict[str, Any] = {}
    with open(path, "rb", buffering=0) as stream:
        if not (head := stream.read(16)):
            raise FileFormatError(path, "it is empty")
        if raw_rate is not None and not is_audio(head):
            endian = checks.choice("byte_order", byte_order, ("little", "big"))
            if os.stat(path).st_size % 2:
                raise FileFormatError(path, "it is truncated, or not 16-bit audio: its size is odd")
            options = {"samplerate": raw_rate, "channels": 1, "format": "RAW", "subtype": "PCM_16", "endian": endian}
        check_whole(path)
        stream.seek(0)
        try:
            # By descriptor, so that libsndfile does not go by the name. It closes the copy even when it fails.
            with soundfile.SoundFile(os.dup(stream.fileno()), **options) as file:
                if not RATES[0] <= file.samplerate <= RATES[1]:
                    raise FileFormatError(
                        path, f"its sample rate, {file.samplerate} Hz, is outside {RATES[0]} to {RATES[1]} Hz"
                    )
                yield Audio(file.samplerate, file.channels, _blocks(file, path))
        except soundfile.LibsndfileError as error:
            cause = f"it is truncated or damaged ({error.error_string})"
            unknown = "unknown form; for headerless audio give the rate and the byte order (--raw-rate, --byte-order)"
            raise FileFormatError(path, cause if is_audio(head) else unknown) from None


def channel_of(audio: Audio, channel: int | str | None, path: PathLike) -> Iterator[np.ndarray]:
    """The blocks of one channel, or of the ``"mean"`` of all."""
    if (channel is None and audio.channels > 1) or (isinstance(channel, int) and channel >= audio.channels):
        choices = f"a channel from 0 to {audio.channels - 1}, or 'mean' (--channel)"
        raise FileFormatError(path, f"it has {audio.channels} channel(s): choose {choices}")
    for block in audio.blocks:
        samples = block.mean(1) if channel == "mean" else np.ascontiguousarray(block[:, int(channel or 0)])
        if not np.isfinite(samples).all():
            raise FileFormatError(path, "it holds samples that are NaN or infinite")
        yield samples


def read_audio(
    path: PathLike,
    sample_rate: int | None = None,
    channel: int | str | None = None,
    raw_rate: int | None = None,
    byte_order: str | None = None,
) -> tuple[Tensor, int]:
    """Read WAV, FLAC, Ogg, SPHERE or headerless audio as float32 ``(samples,)`` in [-1, 1], with its rate.

    Args:
        path: The file; its form is recognized by content.
        sample_rate: Resample to this rate.
        channel: Counted from 0, or ``"mean"``. A file with several channels needs it.
        raw_rate: The rate of a headerless file, which holds 16-bit mono samples.
        byte_order: ``"little"`` or ``"big"``, for a headerless file.
    """
    if channel not in (None, "mean"):
        channel = checks.integer("channel", channel)
    sample_rate = checks.optional_integer("sample_rate", sample_rate, *RATES)
    raw_rate = checks.optional_integer("raw_rate", raw_rate, *RATES)
    with open_audio(path, raw_rate, byte_order) as audio:
        samples = torch.from_numpy(np.concatenate(list(channel_of(audio, channel, path))))
    return resample(samples, audio.rate, sample_rate or audio.rate), sample_rate or audio.rate


def audio_bytes(waveform: Tensor, sample_rate: int, suffix: str) -> bytes:
    if waveform.ndim != 1:
        raise ValueError(f"waveform must be (samples,), got shape {tuple(waveform.shape)}")
    rate = checks.integer("sample_rate", sample_rate, *RATES)
    samples = to_int16(as_waveforms(waveform.detach().cpu()).data[0])
    stream = io.BytesIO()
    with soundfile.SoundFile(stream, "w", rate, 1, format=_WRITTEN_AS[suffix]) as file:
        for block in samples.split(1 << 16):  # the Vorbis encoder overflows its stack on long writes
            file.write(block.numpy())
    return stream.getvalue()


def write_audio(path: PathLike, waveform: Tensor, sample_rate: int) -> None:
    """Write ``(samples,)`` as 16-bit .wav, .flac or .sph, or as .ogg. Samples beyond full scale are clipped."""
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITTEN_AS:
        raise FileFormatError(path, f"audio is written as {', '.join(_WRITTEN_AS)}")
    write_bytes(path, audio_bytes(waveform, sample_rate, suffix))
