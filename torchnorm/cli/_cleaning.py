"""One recording through a chain, block by block, in memory that hardly grows with its length."""

import copy
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core.batch import SUSPICIOUS_PEAK
from .._core.sequential import Sequential
from .._formats.audio.decoders import Audio
from .._formats.audio.resampling import resample_blocks
from .._formats.audio.sound_files import audio_in, channel_of
from .._formats.files import FileFormatError, open_data
from ..spectral._survey import can_survey, surveyed
from ..waveform.denoise import Denoise, streamed_magnitudes

_CHUNK_VALUES = 1 << 18
_SURVEY_PASSES = 2
Chunks = Iterator[tuple[Tensor, bool]]
"""Each is ``(channels, samples)``, with whether it is the last."""


class Recording:
    """A file that is read from its start for each pass. ``on_progress`` gets each further share of all passes."""

    def __init__(self, path: Path, arguments: Namespace, on_progress: Callable[[float], Any]) -> None:
        self.path = path
        self.passes = 1
        self._arguments = arguments
        self._on_progress = on_progress
        with self._opened() as (audio, _):
            self.rate = audio.rate
            self.subtype = audio.subtype
            self.channels = audio.channels if arguments.channel is None else 1

    @contextmanager
    def _opened(self) -> Iterator[tuple[Audio, Callable[[], float]]]:
        """The audio, and a function that tells which share of the file has been read."""
        with open_data(self.path, buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            with audio_in(file, self.path, self._arguments.raw_rate, self._arguments.byte_order) as audio:
                yield audio, lambda: file.tell() / size

    def _checked(self, block: np.ndarray) -> np.ndarray:
        if block.shape[1] != self.channels:
            raise FileFormatError(self.path, f"its number of channels changes from {self.channels} to {block.shape[1]}")
        if not np.isfinite(peak := np.abs(block).max(initial=0)):
            raise FileFormatError(self.path, "it holds samples that are NaN or infinite")
        if peak > SUSPICIOUS_PEAK:
            cause = f"its float samples reach {peak:.0f}, but must be in [-1, 1]: are they on the 16-bit scale?"
            raise FileFormatError(self.path, cause)
        return block

    def _blocks(self) -> Iterator[np.ndarray]:
        channel = self._arguments.channel
        shown = 0.0
        with self._opened() as (audio, share_read):
            blocks = audio.blocks if channel is None else (x[:, None] for x in channel_of(audio, channel, self.path))
            for block in blocks:
                yield self._checked(block)
                self._on_progress((max(share_read(), shown) - shown) / self.passes)
                shown = max(share_read(), shown)

    def chunks(self, rate: int) -> Chunks:
        """The decoders' blocks may be far too short to be fast, or too long to be small."""
        size = max(_CHUNK_VALUES // self.channels, 1)
        waiting = np.empty((0, self.channels), np.float32)
        for block in resample_blocks(self._blocks(), self.rate, rate, self.channels):
            waiting = np.concatenate([waiting, block])
            while len(waiting) > size:
                yield torch.from_numpy(waiting[:size].T.copy()), False
                waiting = waiting[size:]
        yield torch.from_numpy(waiting.T.copy()), True


def _streamed(layers: list[Any], chunks: Chunks) -> Iterator[np.ndarray]:
    """Each channel has its own layer."""
    states = [None] * len(layers)
    for chunk, final in chunks:
        results = [layer.stream(row, state, final) for layer, row, state in zip(layers, chunk, states, strict=True)]
        rows, states = map(list, zip(*results, strict=True))
        yield torch.stack(rows, 1).numpy()


def _for_each_channel(layer: Denoise, recording: Recording, rate: int) -> list[Denoise]:
    """Copies that can stream, because they know what the layer would measure over the whole recording."""
    recording.passes += _SURVEY_PASSES
    bins = layer._resynthesis().fft_size // 2 + 1
    spectral: Any = layer.spectral_layer
    copies = []
    for found in surveyed(spectral, lambda: streamed_magnitudes(layer, recording.chunks(rate)), bins):
        own = copy.deepcopy(layer)
        own.spectral_layer = found.layer
        own.dry = 1 - found.strength * (1 - layer.dry)
        copies.append(own)
    return copies


def cleaned(chain: Sequential, recording: Recording, rate: int) -> Callable[[], Iterable[np.ndarray]]:
    """A function that gives the result in blocks of ``(samples, channels)``. The chain takes audio at ``rate``."""
    first = chain[0]
    layers: list[Any] = [chain] * recording.channels
    if chain.lookahead is None and len(chain) == 1 and isinstance(first, Denoise) and can_survey(first.spectral_layer):
        layers = _for_each_channel(first, recording, rate)
    if layers[0].lookahead is not None:
        return lambda: _streamed(layers, recording.chunks(rate))
    whole = torch.cat([chunk for chunk, _ in recording.chunks(rate)], 1)
    result = chain(whole, [whole.shape[1]] * len(whole))
    return lambda: [(result[0] if isinstance(result, tuple) else result).numpy().T]
