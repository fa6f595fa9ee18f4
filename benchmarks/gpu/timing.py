"""The process of a GPU run that times each case in each way. Started again after a crash, it goes on with the next."""

import argparse
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

import torchnorm
from torchnorm._ops import first_use
from torchnorm._ops.triton import launch

from . import clock, records
from .cases import CASES, GpuCase, output_of
from .offline import name_of

LEADING = ("The README's chain", "kaldi_fbank", "whisper", "CMVN", "GlobalCMVN", "MAPCMN", "RASTA")
"""These come first, and are also compiled and profiled."""
EMULATED = 86
"""The compute capability of a rehearsal."""
COPY = "a copy of the batch"
_SHORTEST_ROW = 0.9  # of its padded length


class Setting(NamedTuple):
    device: torch.device
    rows: int
    frames: int
    padded_shares: tuple[float, ...]
    """The padded length of each batch, as a share of ``frames``."""


ON_A_GPU = Setting(torch.device("cuda"), 256, 1000, (1.0, 0.987, 0.961, 0.934))
REHEARSAL = Setting(torch.device("cpu"), 2, 12, (1.0,))


class Way(NamedTuple):
    """How a case is computed: by one of our back ends, or else by the copy or the peer of this name."""

    name: str
    backend: str | None = None
    is_compiled: bool = False
    with_backward: bool = False


KERNELS = Way("kernels", "triton")
_PLAIN = Way("plain", "plain")
_COMPILED = (Way("plain, compiled", "plain", is_compiled=True), Way("kernels, compiled", "triton", is_compiled=True))
_WITH_BACKWARD = [way._replace(name=f"{way.name}, with backward", with_backward=True) for way in (KERNELS, _PLAIN)]


def jobs() -> list[tuple[str, Way]]:
    """The most valuable first."""

    def usual(names: list[str]) -> list[tuple[str, Way]]:
        return [
            (name, way)
            for name in names
            for way in (KERNELS, Way(COPY), _PLAIN, *(Way(peer.name) for peer in CASES[name].peers))
        ]

    others = [name for name in CASES if name not in LEADING]
    compiled = [(name, way) for way in _COMPILED for name in LEADING]
    with_backward = [(name, way) for name in (*LEADING, *others) for way in _WITH_BACKWARD]
    return usual(list(LEADING)) + compiled + usual(others) + with_backward


def _batches(case: GpuCase, setting: Setting) -> Iterator[tuple[Tensor, Tensor]]:
    for share in setting.padded_shares:
        x = case.input(setting.device, setting.rows, round(share * setting.frames))
        shares = torch.linspace(1, _SHORTEST_ROW, setting.rows, device=setting.device)
        yield x, (shares * x.shape[1]).long()


def _forward_and_backward(layer: Any, x: Tensor, lengths: Tensor) -> Callable[[], Any]:
    leaves = [x.requires_grad_(), *layer.parameters()]
    grad = torch.randn_like(output_of(layer, x, lengths))
    return lambda: torch.autograd.grad(output_of(layer, x, lengths), leaves, grad)


def _calls(case: GpuCase, way: Way, setting: Setting) -> clock.Calls:
    batches = list(_batches(case, setting))
    if way.name == COPY:
        return [x.clone for x, _ in batches]
    if way.backend is None:
        (peer,) = (peer for peer in case.peers if peer.name == way.name)
        function = peer.build(batches[0][0])
        return [partial(function, x.cpu() if peer.takes_host_batch else x) for x, _ in batches]
    layer: Any = case.layer(setting.device)
    if way.with_backward:
        return [_forward_and_backward(layer, *batch) for batch in batches]
    if way.is_compiled:
        torch.compiler.reset()
        layer = torch.compile(layer, fullgraph=True, dynamic=True)
    return [partial(layer, *batch) for batch in batches]


def _launched_by(call: Callable[[], Any]) -> set[str]:
    found: set[str] = set()
    launch.observers.append(lambda request: found.add(name_of(request)))
    try:
        call()
    finally:
        launch.observers.pop()
    return found


def _caveat(case: GpuCase, way: Way, call: Callable[[], Any]) -> str | None:
    """Why this is not a time of the kernels. Meta tensors show which of them should run."""
    with torch.enable_grad():
        passes = case.traffic("triton")
    of_this_way = (passes.with_graph, passes.backward) if way.with_backward else (passes.forward,)
    expected = {name_of(request) for traffic in of_this_way if traffic for request in traffic.kernels}
    if way.is_compiled:  # the compiler makes its own code for the draws
        expected = {name for name in expected if not name.startswith("draws.")}
    if not expected:
        return "plain: it has no kernel"
    missing = expected - _launched_by(call)
    return f"fallback: without {', '.join(sorted(missing))}" if missing else None


@contextmanager
def _warm(name: str, way: Way, setting: Setting) -> Iterator[clock.Calls]:
    with torchnorm.use_backend(way.backend or "plain"), torch.set_grad_enabled(way.with_backward):
        calls = _calls(CASES[name], way, setting)
        clock.warm_up(calls, setting.device)
        yield calls


def measure(name: str, way: Way, setting: Setting) -> records.Record:
    with _warm(name, way, setting) as calls:
        result: records.Record = clock.times_of(calls, setting.device)._asdict()
        if way.backend == "triton":
            result["caveat"] = _caveat(CASES[name], way, calls[0])
    return result


def _profile(name: str, setting: Setting) -> records.Record:
    with _warm(name, KERNELS, setting) as calls:
        return {"microseconds": clock.profile_of(calls, setting.device)}


def _record(folder: Path, kind: str, name: str, way: Way, find: Callable[[], records.Record]) -> None:
    """The first of the two records stays alone if the process dies or runs out of time."""
    if any((each["case"], each["way"]) == (name, way.name) for each in records.read(folder, kind)):
        return
    records.add(folder, kind, case=name, way=way.name, problem="it did not finish")
    try:
        result = find()
    except ImportError as error:
        result = {"problem": f"left out: {error}"}
    except Exception as error:
        traceback.print_exc()
        result = {"problem": f"{type(error).__name__}: {error}", "has_failed": True}
    records.add(folder, kind, case=name, way=way.name, **result)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()  # this ends a process whose device has become unusable


def _run(folder: Path, setting: Setting, to_prepare: list[str] | None) -> None:
    if to_prepare:
        for name, way in jobs():
            if name in to_prepare and (way.backend == "triton" or way.is_compiled):
                # A failure is recorded when the case is timed.
                with suppress(Exception), _warm(name, way, setting):
                    torch.cuda.empty_cache()  # other processes share the device
        return
    for name, way in jobs():
        _record(folder, "time", name, way, partial(measure, name, way, setting))
    for name in LEADING:  # last, because the profiler slows all later launches
        _record(folder, "profile", name, KERNELS, partial(_profile, name, setting))


@contextmanager
def _in_the_emulator() -> Iterator[None]:
    """The compiled kernels run on the CPU, each after its check at first use."""
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    from emulator.launching import compiled_kernels

    with compiled_kernels(EMULATED), patch.object(first_use, "is_checked_on", lambda device: device.type == "cpu"):
        yield


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rehearse", action="store_true")
    parser.add_argument("--prepare", nargs="+", metavar="CASE", help="only fill the compilers' caches for these")
    arguments = parser.parse_args()
    with _in_the_emulator() if arguments.rehearse else nullcontext():
        _run(arguments.folder, REHEARSAL if arguments.rehearse else ON_A_GPU, arguments.prepare)


if __name__ == "__main__":
    main()
