"""Clocks and memory gauges. ``python -m benchmarks.measure`` is the fresh process that some of them need."""

import ctypes
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchnorm import AddNoise, SoundBank, use_backend

from .cases import build
from .peers import Function

_TURN = 0.02  # seconds
_PAUSE = 0.02  # seconds; PyTorch's threads spin after a call, and would take a core from a peer with its own threads
_LEAST_ROUNDS = 3


def _clock(device: torch.device) -> float:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
    return time.perf_counter()


def in_turns(jobs: Sequence[Callable[[], Any]], device: torch.device, seconds: float) -> list[float]:
    """The lower quartile of each job's times, in ms. The jobs take turns, so that drift hits all alike.

    A job that has taken ``seconds`` sits out the later rounds. The first call may compile, so it never counts.
    """
    for job in jobs:
        job()
    times: list[list[float]] = [[] for _ in jobs]
    for _ in range(max(round(seconds / (_TURN * len(jobs))), _LEAST_ROUNDS)):
        for job, found in zip(jobs, times, strict=True):
            if found and sum(found) >= seconds:
                continue
            time.sleep(_PAUSE)
            turn_ends = _clock(device) + _TURN
            while (start := _clock(device)) < turn_ends:
                job()
                found.append(_clock(device) - start)
    return [1000 * sorted(found)[len(found) // 4] for found in times]  # other users of the machine only add time


def backward_alone(function: Function, x: Tensor) -> Callable[[], Any]:
    leaf = x.clone().requires_grad_()
    y = function(leaf)
    grad = torch.randn_like(y)
    return lambda: torch.autograd.grad(y, leaf, grad, retain_graph=True)


def with_backward(function: Function, x: Tensor, rows: int | None = None) -> Callable[[], Any] | None:
    """A job that runs forward and backward; None for a function that has no gradient."""
    if rows == 0:
        return None
    parts = [part.clone().requires_grad_() for part in x.split(rows or len(x))]
    if not (y := function(parts[0])).requires_grad:
        return None
    grad = torch.randn_like(y)
    return lambda: [torch.autograd.grad(function(part), part, grad[: len(part)]) for part in parts]


def _peak_megabytes(job: Callable[[], Any], device: torch.device) -> float | None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        job()
        return (torch.cuda.max_memory_allocated() - before) / 1e6
    if not Path("/proc/self/clear_refs").exists():
        return None

    def peak() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6

    ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse pages that already count
    Path("/proc/self/clear_refs").write_text("5")  # Linux resets the high-water mark
    resident = peak()
    job()
    return peak() - resident


def _memory(device: torch.device, requests: list[Any]) -> list[float | None]:
    def measure(name: str, rows: int, frames: int, who: str, backward: bool) -> float | None:
        case = build(name, rows, frames, device, with_peers=who == "peer")
        function = case.peers[0].function if who == "peer" else case.ours
        x = case.x.requires_grad_(backward)
        with use_backend("plain") if who == "plain" else nullcontext():
            return _peak_megabytes(lambda: function(x).sum().backward() if backward else function(x), device)

    for name, _, _, who, backward in requests:
        measure(name, 1, 100, who, backward)  # loads the code
    return [measure(*request) for request in requests]


def _bank_memory(device: torch.device, request: list[Any]) -> list[float | None]:
    folder, rows = request
    x = torch.randn(rows, 160000, device=device)
    AddNoise(x[0])(x)  # loads the code

    def bank() -> SoundBank:
        return SoundBank(Path(folder, "noises"), 16000, folder)

    def train() -> None:
        layer = AddNoise(bank())
        for _ in range(200):
            layer(x)

    return [_peak_megabytes(bank, device), _peak_megabytes(train, device), bank().path.stat().st_size / 1e6]


def _effect_memory(device: torch.device, rows: int) -> list[float | None]:
    from .effects import EFFECTS, our_layer

    x = 0.1 * torch.randn(rows, 160000)
    lengths = torch.linspace(160000, 80000, rows).long()
    layers = [our_layer(name) for name in EFFECTS]
    for layer in layers:
        layer(x[:2, :20000])  # loads the code
    return [_peak_megabytes(partial(layer, x, lengths), device) for layer in layers]


def _live_memory(device: torch.device, _: None) -> list[float | None]:
    from .live import our_calls

    advance = our_calls(0.1 * torch.randn(8, 1600, device=device))
    advance()

    def for_minutes(minutes: int) -> None:
        for _ in range(600 * minutes):
            advance()

    return [_peak_megabytes(partial(for_minutes, minutes), device) for minutes in (1, 59)]


def _first_call(device: torch.device, name: str) -> float:
    case = build(name, 1, 300, device, with_peers=False)
    start = _clock(device)
    case.ours(case.x)
    return _clock(device) - start


def in_fresh_process(task: str, device: torch.device, argument: Any, **environment: str) -> Any:
    if task.endswith("memory"):  # glibc then returns freed blocks at once, so that they do not hide later ones
        environment["MALLOC_MMAP_THRESHOLD_"] = "65536"
    command = [sys.executable, "-m", __name__, task, str(device), json.dumps(argument), str(torch.get_num_threads())]
    done = subprocess.run(
        command, env=os.environ | environment, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    torch.set_num_threads(int(sys.argv[4]))
    tasks: dict[str, Callable[..., Any]] = {
        "memory": _memory,
        "first call": _first_call,
        "bank memory": _bank_memory,
        "effect memory": _effect_memory,
        "live memory": _live_memory,
    }
    print(json.dumps(tasks[sys.argv[1]](torch.device(sys.argv[2]), json.loads(sys.argv[3]))))
