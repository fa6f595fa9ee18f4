"""The kernels beside the plain path and the PyTorch peers: their traffic, and on a GPU their times."""

from functools import partial
from typing import Any

import torch

from recipes.markdown import table

from .cases import Run
from .gpu_cases import CASES, META, ROWS
from .measure import in_turns, with_backward
from .results import multiple
from .traffic import Passes, Traffic, count_passes


def ratio(time: float | None, base: float | None) -> str:
    return str(multiple(time, base) or "")


def _cells(traffic: Traffic | None, least_bytes: int) -> list[Any]:
    if traffic is None:
        return [None] * 3
    return [
        f"{traffic.on_data:,} of {traffic.launches:,}",
        f"{traffic.bytes / 1e6:,.0f}",
        f"{traffic.bytes / least_bytes:,.1f}x",
    ]


def launches() -> str:
    lines: list[list[Any]] = []
    for name, case in CASES.items():
        ways: dict[str, Passes] = {"Triton": case.traffic("triton"), "plain": case.traffic("plain")}
        if case.peer is not None:
            ways[case.peer.name] = count_passes(
                case.peer.build(META), case.input(META), (), case.peer.backward_rows != 0
            )
        for number, (way, passes) in enumerate(ways.items()):
            forward = _cells(passes.forward, passes.least_bytes)
            lines.append(["" if number else name, way, *forward, *_cells(passes.backward, passes.least_bytes)])
    header = ["Layer", "Way", "Launches on data", "MB", "Times the least"]
    header += ["Backward: launches on data", "MB", "Times the least"]
    return f"## Launches and bytes\n\nCounted on meta tensors for {ROWS} rows of 10 s; not times.\n\n" + table(
        header, lines
    )


def backends(run: Run) -> str:
    """The times of the device's kernels, the plain path and the peer, in one run."""
    lines: list[list[Any]] = []
    for name, case in CASES.items():
        x = case.input(run.device, run.rows)
        ways = {"kernels": case.on("auto", x)[0], "plain": case.on("plain", x)[0]}
        backward_rows: dict[str, int | None] = dict.fromkeys(ways)
        if case.peer is not None:
            ways[case.peer.name] = case.peer.build(run.device)
            backward_rows[case.peer.name] = case.peer.backward_rows
        with torch.no_grad():
            forward = in_turns([partial(function, x) for function in ways.values()], run.device, run.seconds)
        jobs = {way: job for way in ways if (job := with_backward(ways[way], x, backward_rows[way]))}
        both = dict(zip(jobs, in_turns(list(jobs.values()), run.device, run.seconds), strict=True))
        for way, time in zip(ways, forward, strict=True):
            times = [time, ratio(time, forward[0]), both.get(way), ratio(both.get(way), both["kernels"])]
            lines.append([name if way == "kernels" else "", way, *times])
    header = ["Layer", "Way", "ms", "Times the kernels", "With backward, ms", "Times the kernels"]
    return f"## The back ends, on {run.rows} rows of 10 s\n\n" + table(header, lines)
