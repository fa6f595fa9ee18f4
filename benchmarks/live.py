"""Live calls: ``step`` beside one of kaldi-native-fbank's ``OnlineFbank`` for each call."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torchnorm

from . import peers
from .cases import Run
from .installed import version_of
from .measure import in_fresh_process, in_turns
from .results import Cell, Table, speed_up

_SAMPLES_IN_A_MILLISECOND = 16
_CALLS_AND_MILLISECONDS = ((64, 100), (64, 10), (1, 100), (1, 10))


def our_calls(chunk: Tensor, layer: Any = None) -> Callable[[], Any]:
    layer = layer or torchnorm.io.load_config("kaldi_fbank")
    state = layer.initial_state(len(chunk))

    def advance() -> Tensor:
        nonlocal state
        y, _, state = layer.step(chunk, state)
        return y

    return advance


def live(run: Run) -> list[Table]:
    lines: list[list[Cell]] = []
    for calls, milliseconds in _CALLS_AND_MILLISECONDS:
        chunk = 0.1 * torch.randn(calls, milliseconds * _SAMPLES_IN_A_MILLISECOND)
        jobs = [our_calls(chunk), *([peers.kaldi_calls(chunk)] if version_of("kaldi-native-fbank") else [])]
        ours, *others = in_turns(jobs, chunk.device, run.seconds)
        theirs = others[0] if others else None
        lines.append([str(calls), str(milliseconds), ours, theirs, speed_up(ours, theirs)])
    header = ["Calls", "Chunk, ms", "torchnorm, ms", "kaldi-native-fbank, ms", "Speed-up"]
    return [Table("Live calls", "One step of the preset `kaldi_fbank`, for all calls.", header, lines)]


def live_denoising(run: Run) -> list[Table]:
    calls, milliseconds = 64, 20
    chunk = 0.1 * torch.randn(calls, milliseconds * _SAMPLES_IN_A_MILLISECOND)
    layers = {
        "SpectralSubtraction": torchnorm.SpectralSubtraction(noise_from="running"),
        "LogMMSE": torchnorm.LogMMSE(clean_snr_db=None, noise_from="running", steady_only=False),
    }
    jobs = [our_calls(chunk, torchnorm.Denoise(each)) for each in layers.values()]
    for job in 3 * jobs:  # the steps in which calls start take another path, so they are no warm-up
        job()
    times = in_turns(jobs, chunk.device, run.seconds)
    lines: list[list[Cell]] = [
        [name, time, speed_up(time, milliseconds)] for name, time in zip(layers, times, strict=True)
    ]
    remark = f"One step of `Denoise` with the running estimate, for {calls} ongoing calls, in {milliseconds} ms chunks."
    return [Table("Live denoising", remark, ["Spectral layer", "ms", "Times real time"], lines)]


def live_memory(run: Run) -> list[Table]:
    header = ["Peak MB in the first minute", "Peak MB in the rest of the hour"]
    remark = "For 8 calls in chunks of 100 ms, above the memory of the process before."
    return [Table("The memory of live calls", remark, header, [in_fresh_process("live memory", run.device, None)])]
