"""Writing audio without clipping it. soundfile is imported late, so that the layers work without it."""

import io
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np
from torch import Tensor

from ..._core import checks
from ..._core.batch import as_waveforms
from ..files import FileFormatError, PathLike, replacing
from .sound_files import RATES

CONTAINERS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".ogg": "OGG",
    ".sph": "NIST",
    ".w64": "W64",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
}
_BITS = {"PCM_U8": 8, "PCM_S8": 8, "ULAW": 16, "ALAW": 16, "PCM_16": 16, "PCM_24": 24, "PCM_32": 32}
_FLOATS = ("FLOAT", "DOUBLE")
_LONGEST_WRITE = 1 << 16  # samples; the Vorbis encoder overflows its stack on long writes
_LARGEST_FILES = {"WAV": (1 << 32) - 1, "AIFF": (1 << 32) - 1}  # their headers count bytes in 32 bits


class OverloadError(FileFormatError):
    """Samples are beyond what the file's sample format can hold."""


def container_for(path: PathLike) -> str:
    if (suffix := Path(path).suffix.lower()) not in CONTAINERS:
        raise FileFormatError(path, f"audio is written as {', '.join(CONTAINERS)}")
    return CONTAINERS[suffix]


def nearest_subtype(path: PathLike, subtype: str | None) -> str:
    """That sample format, if it is not compressed and the file can hold it; or else the nearest that it can."""
    import soundfile

    container = container_for(path)
    wanted = [subtype] if subtype in (*_BITS, *_FLOATS) else []
    wanted += ["PCM_24"] if subtype in ("PCM_32", *_FLOATS) else []
    held = (each for each in wanted if each and soundfile.check_format(container, each))
    return next(held, soundfile.default_subtype(container))


def _encodable(block: np.ndarray, subtype: str, path: PathLike) -> np.ndarray:
    if not np.isfinite(block).all():
        raise FileFormatError(path, "it is not written, because the samples hold NaN or infinity")
    if subtype in _FLOATS:
        return block
    if (peak := np.abs(block).max()) > 1:
        remedy = "scale them down, or write a .wav with subtype='FLOAT'"
        raise OverloadError(path, f"the samples reach {peak:.6g}, and {subtype} would clip them at 1: {remedy}")
    if subtype not in _BITS:
        return block
    full_scale = 2.0 ** (_BITS[subtype] - 1)
    steps = np.trunc(block.astype(np.float64) * full_scale + 0.5 * np.sign(block)).clip(max=full_scale - 1)
    return (steps * (2.0**31 / full_scale)).astype(np.int32)  # libsndfile keeps the leading bits


def encode(
    file: BinaryIO, path: PathLike, blocks: Iterable[np.ndarray], rate: int, channels: int, subtype: str
) -> None:
    """Write blocks of ``(samples, channels)``. The ``path`` gives the form, and the name for messages."""
    import soundfile

    container = container_for(path)
    if not soundfile.check_format(container, subtype):
        raise FileFormatError(path, f"its subtype must be one of {', '.join(soundfile.available_subtypes(container))}")
    # With a descriptor, a full disk or Ctrl-C does not end in a callback, where it would be lost.
    target = file if isinstance(file, io.BytesIO) else file.fileno()
    try:
        with soundfile.SoundFile(target, "w", rate, channels, subtype, format=container, closefd=False) as sound:
            for block in blocks:
                for start in range(0, len(block), _LONGEST_WRITE):
                    sound.write(_encodable(block[start : start + _LONGEST_WRITE], subtype, path))
    except soundfile.LibsndfileError as error:
        raise FileFormatError(path, f"it cannot be written ({error.error_string})") from None
    if file.seek(0, io.SEEK_END) > _LARGEST_FILES.get(container, np.inf):
        raise FileFormatError(path, "it would be over the 4 GiB that this form can hold: write .flac or .w64")


def _mono(waveform: Tensor) -> list[np.ndarray]:
    if checks.tensor("waveform", waveform).ndim != 1:
        raise ValueError(f"waveform must be (samples,), got shape {tuple(waveform.shape)}")
    return [as_waveforms(waveform.detach().cpu()).data[0].numpy()]


def audio_bytes(waveform: Tensor, sample_rate: int, name: str) -> bytes:
    """What ``write_audio`` would write to a file of that name."""
    stream = io.BytesIO()
    encode(stream, name, _mono(waveform), sample_rate, 1, nearest_subtype(name, None))
    return stream.getvalue()


def write_audio(path: PathLike, waveform: Tensor, sample_rate: int, subtype: str | None = None) -> None:
    """Write one waveform. NaN is an error, and so are samples beyond full scale unless the file holds floats.

    Args:
        path: The file. Its suffix chooses the form: .wav, .flac, .ogg, .sph, .w64, .aiff, .au or .caf.
        waveform: ``(samples,)``, as floats in [-1, 1] or as int16.
        sample_rate: The rate in Hz.
        subtype: The sample format as soundfile names it, such as ``"PCM_24"`` or ``"FLOAT"``. None is 16 bits, or
            Vorbis for .ogg.
    """
    usual = nearest_subtype(path, None)
    rate = checks.integer("sample_rate", sample_rate, *RATES)
    blocks = _mono(waveform)
    with replacing(path) as file:
        encode(file, path, blocks, rate, 1, subtype or usual)
