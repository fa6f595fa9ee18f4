"""Timing calls that only queue their work on a GPU."""

import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch.autograd import DeviceType
from torch.profiler import ProfilerActivity, profile

Calls = Sequence[Callable[[], Any]]
"""The same work on several batches. Taking them in turn also keeps each out of the GPU's cache."""

_CYCLES_IN_A_MILLISECOND = 2_500_000  # no GPU's clock is faster
_MILLISECONDS_FOR_EACH_FIGURE = 100
_MOST_ROUNDS = 25


class Times(NamedTuple):
    """The medians for one call, in milliseconds."""

    step: float
    """When calls follow each other, so that the slower of the host and the device sets the pace."""
    host: float
    """Until the call returns."""
    device: float
    """With all its work already queued. A call that waits for the device also has the host's time in this."""


def _wait(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def _on_host(calls: Calls, device: torch.device) -> float:
    _wait(device)
    start = time.perf_counter()
    for call in calls:
        call()
    return 1000 * (time.perf_counter() - start) / len(calls)


def _between_events(calls: Calls, device: torch.device, head_start: float = 0) -> float:
    """The device first idles for ``head_start`` milliseconds, in which the host can queue the calls."""
    if device.type != "cuda":
        return _on_host(calls, device)
    start = torch.cuda.Event(enable_timing=True)
    end = torch.cuda.Event(enable_timing=True)
    _wait(device)
    torch.cuda._sleep(int(head_start * _CYCLES_IN_A_MILLISECOND))
    start.record()
    for call in calls:
        call()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / len(calls)


def warm_up(calls: Calls, device: torch.device) -> None:
    """Compile, check and plan for every batch."""
    _on_host(calls, device)
    _wait(device)


def times_of(calls: Calls, device: torch.device) -> Times:
    """Of calls that have been warmed up."""
    one_round = _between_events(calls, device) * len(calls)
    rounds = range(min(max(round(_MILLISECONDS_FOR_EACH_FIGURE / one_round), 1), _MOST_ROUNDS))
    step = statistics.median(_between_events([*calls, *calls], device) for _ in rounds)
    host = statistics.median(_on_host([call], device) for _ in rounds for call in calls)
    on_device = statistics.median(_between_events([call], device, 2 * host + 1) for _ in rounds for call in calls)
    return Times(step, host, on_device)


def profile_of(calls: Calls, device: torch.device) -> dict[str, float]:
    """The microseconds that each of the device's kernels takes in one call, the longest first."""
    on_gpu = device.type == "cuda"
    with profile(activities=[ProfilerActivity.CUDA if on_gpu else ProfilerActivity.CPU]) as recorded:
        warm_up(calls, device)
    found = {
        event.key: (event.self_device_time_total if on_gpu else event.self_cpu_time_total) / len(calls)
        for event in recorded.key_averages()
        if event.device_type == (DeviceType.CUDA if on_gpu else DeviceType.CPU)
    }
    return dict(sorted(found.items(), key=lambda item: -item[1]))
