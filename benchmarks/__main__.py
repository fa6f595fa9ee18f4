"""``python -m benchmarks``. Run it on an idle machine."""

import argparse
import platform
import re
import shutil
from pathlib import Path

import torch

from torchnorm._formats.files import write_bytes

from .cases import NAMES, Run
from .installed import PEER_PACKAGES, described
from .repeats import ONCE, REPEATED, disturbed, folder_for, measured
from .results import Score, Table, with_the_fastest_peers
from .sections import EVERY_PEER

_USUAL_SECTIONS = [*REPEATED, "memory", "effect-memory", "live-memory", "cold-starts"]


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    return [*re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else ""), platform.machine()][0]


def _draw(peers: Table, path: Path) -> None:
    from matplotlib.figure import Figure

    from torchnorm.cli._figures import save

    speedups = {f"{work} / {peer}": score for work, _, peer, _, score in peers.rows if isinstance(score, Score)}
    figure = Figure(figsize=(8, 0.35 * len(speedups) + 1), layout="constrained")
    axes = figure.subplots()
    axes.barh(list(speedups), [score.value for score in speedups.values()])
    for row, score in enumerate(speedups.values()):
        axes.text(1.1 * score.value, row, str(score), verticalalignment="center")
    axes.axvline(1, color="grey", linewidth=1)
    highest = max(score.value for score in speedups.values())
    axes.set(xscale="log", xlabel="times as fast as the fastest peer, forward", xlim=(0.1, 3 * highest))
    axes.invert_yaxis()
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time the layers beside their peers.")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="LAYER")
    parser.add_argument("--rows", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=0.4, help="the least time spent on each comparison")
    parser.add_argument("--repeats", type=int, default=3, help="the number of fresh processes")
    parser.add_argument("--sections", nargs="+", choices=[*REPEATED, *ONCE], default=_USUAL_SECTIONS)
    parser.add_argument(
        "--out", type=Path, metavar="FILE.md", help="also write the tables here, and a figure beside them"
    )
    arguments = parser.parse_args()
    if arguments.repeats < 1:
        parser.error(f"--repeats must be at least 1, got {arguments.repeats}")
    torch.set_num_threads(arguments.threads)
    run = Run(arguments.only, arguments.device, arguments.rows, arguments.seconds)
    folder = folder_for(run)
    tables = measured(run, arguments.sections, arguments.repeats, folder)
    fastest = [with_the_fastest_peers(table) for table in tables if table.title == EVERY_PEER and table.rows]
    versions = described("torch", "numba", "scipy", *PEER_PACKAGES)
    parts = [f"# Benchmark results\n\n{_hardware(run.device)}, {arguments.threads} threads, float32; {versions}\n"]
    if REPEATED.keys() & arguments.sections:
        parts.append(
            f"Each ratio of times is the worst of {arguments.repeats} fresh processes, and each time their median.\n"
        )
    if disturbed(folder):
        parts.append(
            f"**The host of this virtual machine took its cores away during {len(disturbed(folder))} measurements.** "
            "The same command measures only those again.\n"
        )
    parts += [table.markdown() for table in fastest + tables if table.rows]
    print("\n".join(parts))
    if arguments.out:
        write_bytes(arguments.out, "\n".join(parts).encode())
        for table in fastest:
            _draw(table, arguments.out.with_suffix(".png"))
    if not disturbed(folder):
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
