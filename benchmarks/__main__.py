"""``python -m benchmarks``. Run it on an idle machine."""

import argparse
import platform
import re
from importlib.metadata import version
from pathlib import Path

import torch
from matplotlib.figure import Figure

from torchnorm._formats.files import write_bytes
from torchnorm.cli._figures import save

from .augmentation import augmentation, bank_memory
from .cases import NAMES
from .sections import Run, latency, scaling, throughput


def _launches(run: Run) -> str:
    from .gpu_sections import launches  # it needs Triton, which the other sections do not

    return launches()


def _backends(run: Run) -> str:
    from .gpu_sections import backends

    return backends(run)


_OTHER_SECTIONS = {
    "latency": latency,
    "scaling": scaling,
    "launches": _launches,
    "backends": _backends,
    "augmentation": augmentation,
    "bank-memory": bank_memory,
}
_USUAL_SECTIONS = ["throughput", "latency", "scaling", "augmentation", "bank-memory"]


def _hardware(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    return [*re.findall(r"model name\s*: (.*)", info.read_text() if info.exists() else ""), platform.machine()][0]


def _draw(speedups: dict[str, tuple[float, float | None]], path: Path) -> None:
    figure = Figure(figsize=(8, 0.35 * len(speedups) + 1), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(speedups), [ratio for ratio, _ in speedups.values()]), fmt="%.1fx", padding=12)
    targets = {name: target for name, (_, target) in speedups.items() if target}
    axes.scatter(list(targets.values()), list(targets), marker="|", s=250, color="black", label="target")
    axes.axvline(1, color="grey", linewidth=1)
    axes.set(
        xscale="log", xlabel="times faster than the peer, forward", xlim=(0.5, 3 * max(r for r, _ in speedups.values()))
    )
    axes.invert_yaxis()
    axes.legend(loc="lower right")
    save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time the layers beside their peers.")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES, metavar="LAYER")
    parser.add_argument("--rows", type=int, default=32)
    parser.add_argument("--seconds", type=float, default=3, help="the least time spent on each comparison")
    sections = ["throughput", *_OTHER_SECTIONS]
    parser.add_argument("--sections", nargs="+", choices=sections, default=_USUAL_SECTIONS)
    parser.add_argument(
        "--out", type=Path, metavar="FILE.md", help="also write the tables here, and a figure beside them"
    )
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    run = Run(arguments.only, arguments.device, arguments.rows, arguments.seconds)
    versions = ", ".join(f"{name} {version(name)}" for name in ("torch", "numba", "torchaudio", "scipy", "speechbrain"))
    parts = [f"# Benchmark results\n\n{_hardware(run.device)}, {arguments.threads} threads, float32; {versions}.\n"]
    print(parts[0])
    for name in arguments.sections:
        text, speedups = throughput(run) if name == "throughput" else (_OTHER_SECTIONS[name](run), {})
        parts.append(text)
        print(text, flush=True)
        if arguments.out:
            write_bytes(arguments.out, "\n".join(parts).encode())
            if speedups:
                _draw(speedups, arguments.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
