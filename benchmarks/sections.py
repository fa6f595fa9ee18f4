"""The measurements, each as a Markdown section."""

import tempfile
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch

from recipes.markdown import table
from torchnorm import use_backend

from .cases import FRONT_ENDS, Case, Peer, build
from .measure import in_fresh_process, in_turns, with_backward

_AGREEMENT = 2e-3


class Run(NamedTuple):
    names: Sequence[str]
    device: torch.device
    rows: int
    seconds: float


def ratio(a: float | None, b: float | None) -> str | None:
    return f"{a / b:.1f}x" if a and b else None


def _check(name: str, case: Case, peer: Peer) -> None:
    if peer.comparable is not None:
        ours, theirs = peer.comparable(case.ours(case.x), peer.function(case.x))
        if not (error := float(((ours - theirs).abs() / theirs.abs().clamp_min(1)).max())) <= _AGREEMENT:
            raise RuntimeError(f"{name} and {peer.name} differ by {error:.2g}, so their times cannot be compared")


def throughput(run: Run) -> tuple[str, dict[str, tuple[float, float | None]]]:
    """Also gives each comparison's speed-up and target."""
    lines: list[list[Any]] = []
    speedups = {}
    for name in run.names:
        case = build(name, run.rows, 1000, run.device)
        for peer in case.peers:
            _check(name, case, peer)
        functions = [lambda x: x * 2, case.ours, *(peer.function for peer in case.peers)]
        backward = [with_backward(torch.abs, case.x), with_backward(case.ours, case.x)]
        backward += [with_backward(p.function, case.x, p.backward_rows) if p.in_torch else None for p in case.peers]
        jobs: list[Any] = [*(partial(function, case.x) for function in functions), *filter(None, backward)]
        times = iter(in_turns(jobs, run.device, run.seconds))
        floor, ours, *theirs = (next(times) for _ in functions)
        floor_both, both, *their_both = (next(times) if job else None for job in backward)
        own = [name, ours, ratio(ours, floor), both, ratio(both, ours), ratio(both, floor_both)]
        lines += [[*own, *[None] * 5]] if not case.peers else []
        for peer, time, their_time in zip(case.peers, theirs, their_both, strict=True):
            target = peer.target and f"{peer.target:g}x{'' if time / ours >= peer.target else ', missed'}"
            lines.append([*own, peer.name, time, ratio(time, ours), target, ratio(their_time, both)])
            speedups[f"{name} / {peer.name}"], own = (time / ours, peer.target), [""] * len(own)
    header = [
        "Layer",
        "ms",
        "Times x * 2",
        "With backward, ms",
        "Times forward",
        "Times abs(x) with backward",
        "Peer",
        "Peer, ms",
        "Speed-up",
        "Target",
        "Speed-up with backward",
    ]
    return f"## A batch of {run.rows} rows of 10 s\n\n" + table(header, lines), speedups


def latency(run: Run) -> str:
    lines = []
    for name in run.names:
        case = build(name, 1, 300, run.device)
        layer: Any = case.layer
        jobs: list[Any] = [partial(function, case.x) for function in (case.ours, *(p.function for p in case.peers[:1]))]
        if layer.lookahead is not None:
            jobs.append(partial(layer.stream, case.x[:, : 160 if name in FRONT_ENDS else 1], layer.stream(case.x)[1]))
        times = in_turns(jobs, run.device, run.seconds / 4)
        with tempfile.TemporaryDirectory() as folder:
            first, cached = (in_fresh_process("first call", run.device, name, NUMBA_CACHE_DIR=folder) for _ in range(2))
        streamed = [None, None] if layer.lookahead is None else [times[-1], str(10 * layer.lookahead)]
        lines.append([name, times[0], ratio(times[1], times[0]) if case.peers else None, *streamed, first, cached])
    header = [
        "Layer",
        "One row of 3 s, ms",
        "Speed-up on the first peer",
        "A 10 ms chunk, ms",
        "Longest look-ahead, ms",
        "First call ever, s",
        "First call of a process, s",
    ]
    return "## Short inputs and cold starts\n\n" + table(header, lines)


def scaling(run: Run) -> str:
    paths = ("fused", "plain")
    lines: list[list[Any]] = []
    slow = {("HOCMN", "plain"), ("HEQ, window 86", "plain")}
    ways = [(n, who, 1 if (n, who) in slow else max(run.rows // 4, 1)) for n in run.names for who in paths]
    requests = [(name, rows, size, who, True) for name, who, rows in ways for size in (1000, 10000)]
    peaks = iter(in_fresh_process("memory", run.device, requests))
    for name, who, rows in ways:
        cases = [build(name, rows, size, run.device, with_peers=False) for size in (1000, 10000)]
        with use_backend("plain") if who == "plain" else nullcontext():
            short, long = in_turns(
                [job for c in cases if (job := with_backward(c.ours, c.x))], run.device, run.seconds / 4
            )
        small, large = next(peaks), next(peaks)
        lines.append([name, who, str(rows), short, ratio(long, short), small, ratio(large, small)])
    header = ["Layer", "Path", "Rows", "10 s, ms", "Time at 100 s", "10 s, peak MB", "Memory at 100 s"]
    text = "## Ten times the length\n\nForward and backward.\n\n" + table(header, lines)
    if "HOCMN" in run.names:
        peer, ours, plain = in_fresh_process(
            "memory", run.device, [("HOCMN", run.rows, 1000, who, False) for who in ("peer", "fused", "plain")]
        )
        text += f"\n## HOCMN's peak memory\n\nForward, {run.rows} rows of 10 s.\n\n"
        peaks_by_way = {"unfold": peer, "torchnorm": ours, "torchnorm, plain path": plain}
        text += table(
            ["Way", "Peak MB", "Times less than unfold"],
            [[n, p, ratio(peer, p)] for n, p in peaks_by_way.items()],
        )
    return text
