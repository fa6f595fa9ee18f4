"""Audio files."""

import os
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
from torch import Tensor

from .._core import checks
from .._core.batch import as_waveforms, to_int16
from .._formats.files import FileFormatError, PathLike, replacing
from ._containers import check_whole, is_audio

MAX_SAMPLES = 1 << 30  # 18 hours at 16 kHz
_RATES = (1000, 768000)
_BLOCK_VALUES = 1 << 20
_WRITTEN_AS = {".wav": "WAV", ".flac": "FLAC", ".ogg": "OGG", ".sph": "NIST"}


def resample(waveform: Tensor, rate: int, target: int) -> Tensor:
    if rate == target:
        return waveform
    from scipy.signal import resample_poly

    ratio = Fraction(target, rate)
    return torch.from_numpy(resample_poly(waveform.numpy(), ratio.numerator, ratio.denominator, window=("kaiser", 8.0)))


def _decode(file: soundfile.SoundFile, path: PathLike, channel: int | str | None) -> np.ndarray:
    if not _RATES[0] <= file.samplerate <= _RATES[1]:
        raise FileFormatError(path, f"its sample rate, {file.samplerate} Hz, is outside {_RATES[0]} to {_RATES[1]} Hz")
    if (channel is None and file.channels > 1) or (isinstance(channel, int) and channel >= file.channels):
        raise FileFormatError(
            path,
            f"it has {file.channels} channel(s): choose a channel from 0 to {file.channels - 1}, or 'mean' (--channel)",
        )
    if file.frames > MAX_SAMPLES:
        raise FileFormatError(path, f"it claims {file.frames} samples, over the limit of {MAX_SAMPLES}")
    blocks = []  # a compressed file's header says nothing about what it really holds
    while len(block := file.read(min(_BLOCK_VALUES // file.channels, file.frames + 1), "float32", always_2d=True)):
        blocks.append(block.mean(1) if channel == "mean" else block[:, int(channel or 0)].copy())
    if not blocks:
        raise FileFormatError(path, "it holds no samples")
    samples = np.concatenate(blocks)
    if len(samples) < file.frames and file.format != "MP3":  # whose length is an estimate
        raise FileFormatError(
            path, f"it is truncated: the header claims {file.frames} samples, and {len(samples)} follow"
        )
    if not np.isfinite(samples).all():
        raise FileFormatError(path, "it holds samples that are NaN or infinite")
    return samples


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
    sample_rate, raw_rate = (
        checks.optional_integer(n, v, *_RATES) for n, v in (("sample_rate", sample_rate), ("raw_rate", raw_rate))
    )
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
                samples, rate = _decode(file, path, channel), file.samplerate
        except soundfile.LibsndfileError as error:
            cause = f"it is truncated or damaged ({error.error_string})"
            unknown = "unknown form; for headerless audio give the rate and the byte order (--raw-rate, --byte-order)"
            raise FileFormatError(path, cause if is_audio(head) else unknown) from None
    return resample(torch.from_numpy(samples), rate, sample_rate or rate), sample_rate or rate


def write_audio(path: PathLike, waveform: Tensor, sample_rate: int) -> None:
    """Write ``(samples,)`` as 16-bit .wav, .flac or .sph, or as .ogg. Samples beyond full scale are clipped."""
    form = _WRITTEN_AS.get(Path(path).suffix.lower())
    if form is None:
        raise FileFormatError(path, f"audio is written as {', '.join(_WRITTEN_AS)}")
    if waveform.ndim != 1:
        raise ValueError(f"waveform must be (samples,), got shape {tuple(waveform.shape)}")
    rate, samples = (
        checks.integer("sample_rate", sample_rate, *_RATES),
        to_int16(as_waveforms(waveform.detach().cpu()).data[0]),
    )
    with replacing(path) as stream, soundfile.SoundFile(stream, "w", rate, 1, format=form) as file:
        for block in samples.split(1 << 16):  # the Vorbis encoder overflows its stack on long writes
            file.write(block.numpy())
