"""The times. Each section is measured in several fresh processes."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchnorm import CMVN, Sequential, use_backend

from .cases import FRONT_ENDS, Case, Run, build
from .measure import backward_alone, in_turns, with_backward
from .results import Cell, Table, multiple, speed_up

EVERY_PEER = "Beside every peer"
_AGREEMENT = 2e-3
_ALSO_PLAIN = ("CMVN", "FrontEnd", "SpectralSubtraction", "HEQ")
_NOT_SCALED = ("GlobalCMVN.fit", "FrontEnd with MMSEEstimator", "LogMel, padded to 30 s", "The README's chain")


def _check_and_warm_up(name: str, run: Run) -> None:
    case = build(name, 2, 400, run.device)
    if not case.measures_fit and (job := with_backward(case.ours, case.x)):
        job()
    for peer in case.peers:
        if peer.comparable is not None:
            ours, theirs = peer.comparable(case.ours(case.x), peer.function(case.x))
            if not (error := float(((ours - theirs).abs() / theirs.abs().clamp_min(1)).max())) <= _AGREEMENT:
                raise RuntimeError(f"{name} and {peer.name} differ by {error:.2g}, so their times cannot be compared")


def _times(jobs: dict[Any, Any], run: Run, seconds: float) -> dict[Any, float]:
    """The times of those jobs that are not None."""
    present = {key: job for key, job in jobs.items() if job is not None}
    return dict(zip(present, in_turns(list(present.values()), run.device, seconds), strict=True))


def _alone(name: str, case: Case, run: Run) -> list[Cell]:
    jobs = {
        "forward": partial(case.ours, case.x),
        "backward": None if case.measures_fit else backward_alone(case.ours, case.x),
    }
    times = _times(jobs, run, run.seconds)
    return [name, times["forward"], times.get("backward")]


def _beside_the_peers(name: str, case: Case, run: Run) -> list[list[Cell]]:
    jobs: dict[Any, Any] = {"ours": partial(case.ours, case.x)}
    jobs |= {peer.name: partial(peer.function, case.x) for peer in case.peers}
    trainable = [peer for peer in case.peers if peer.in_torch and peer.backward_rows is None]
    if trainable:
        jobs["ours", "both"] = with_backward(case.ours, case.x)
        jobs |= {(peer.name, "both"): with_backward(peer.function, case.x) for peer in trainable}
    times = _times(jobs, run, run.seconds)
    return [
        [
            name,
            times["ours"],
            peer.name,
            times[peer.name],
            speed_up(times["ours"], times[peer.name]),
            speed_up(times.get(("ours", "both")), times.get((peer.name, "both"))),
        ]
        for peer in case.peers
    ]


def throughput(run: Run) -> list[Table]:
    alone: list[list[Cell]] = []
    peers: list[list[Cell]] = []
    for name in run.names:
        _check_and_warm_up(name, run)
        case = build(name, run.rows, 1000, run.device)
        alone.append(_alone(name, case, run))
        if case.peers:
            peers += _beside_the_peers(name, case, run)
    remark = f"The batch has {run.rows} rows of 10 s."
    header = ["Work", "torchnorm, ms", "Peer", "Peer, ms", "Speed-up", "Speed-up with backward"]
    return [
        Table(EVERY_PEER, remark, header, peers),
        Table("Forward and backward", remark, ["Work", "Forward, ms", "Backward, ms"], alone),
    ]


def _chains(run: Run) -> Table:
    norm, linear, relu, dropout = layers = [CMVN(), nn.Linear(80, 80), nn.ReLU(), nn.Dropout()]
    chain = Sequential(*layers).to(run.device)

    def by_hand(x: Tensor, lengths: list[int]) -> Tensor:
        return dropout(relu(linear(norm(x, lengths))))

    lines: list[list[Cell]] = []
    for lengths in ([20, 11], [100, 60], [300] * 7 + [100]):
        x = torch.randn(len(lengths), lengths[0], 80, device=run.device)
        ours, alone = in_turns([partial(chain, x, lengths), partial(by_hand, x, lengths)], run.device, run.seconds)
        lines.append([f"{len(x)} x {x.shape[1]} x 80", ours, alone, multiple(ours, alone)])
    remark = "`CMVN`, `Linear`, `ReLU` and `Dropout` in training, on one thread. Only the chain zeroes its padding."
    return Table("The cost of a chain", remark, ["Batch", "Chain, ms", "By hand, ms", "Times as long"], lines)


def latency(run: Run) -> list[Table]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    lines: list[list[Cell]] = []
    for name in run.names:
        case = build(name, 1, 300, run.device)
        layer: Any = case.layer
        if case.measures_fit:
            continue
        peer = case.peers[0] if case.peers else None
        jobs = {"row": partial(case.ours, case.x), "peer": peer and partial(peer.function, case.x)}
        if layer.lookahead is not None:
            chunk = case.x[:, : 160 if name in FRONT_ENDS else 1]
            jobs["chunk"] = partial(layer.stream, chunk, layer.stream(case.x)[1])
        times = _times(jobs, run, run.seconds / 2)
        beside = [peer.name if peer else None, speed_up(times["row"], times.get("peer"))]
        lines.append([name, times["row"], *beside, times.get("chunk")])
    chains = _chains(run)
    torch.set_num_threads(threads)
    header = ["Work", "One row of 3 s, ms", "Peer", "Speed-up", "A chunk of 10 ms, ms"]
    return [Table("Short inputs", "On one thread.", header, lines), chains]


def scaled_ways(run: Run) -> list[tuple[str, str]]:
    """The layers and paths that are measured at two lengths."""
    names = [name for name in run.names if name not in _NOT_SCALED]
    return [(name, path) for name in names for path in ("fused", "plain") if path == "fused" or name in _ALSO_PLAIN]


def scaling(run: Run) -> list[Table]:
    lines: list[list[Cell]] = []
    for name, path in scaled_ways(run):
        cases = [build(name, run.few_rows, size, run.device, with_peers=False) for size in (1000, 10000)]
        with use_backend("plain") if path == "plain" else nullcontext():
            times = _times(dict(enumerate(with_backward(case.ours, case.x) for case in cases)), run, run.seconds / 2)
        lines.append([name, path, times[0], multiple(times[1], times[0])])
    remark = f"Forward and backward, on {run.few_rows} rows."
    return [Table("Time at ten times the length", remark, ["Layer", "Path", "10 s, ms", "100 s"], lines)]
