"""Measuring in fresh processes, and resuming. Each finished section is kept in a file until the whole run has ended."""

import hashlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from torchnorm._formats.files import write_bytes

from .augmentation import augmentation, bank_memory
from .cases import Run
from .effects import effect_memory, effects
from .footprint import cold_starts, memory
from .live import live, live_denoising, live_memory
from .model_inputs import inputs_of_models
from .results import Table, from_json, merged
from .sections import latency, scaling, throughput

_ROOT = Path(__file__).parents[1]
_STEAL_FIELD = 8
_MOST_STOLEN = 0.1  # of a core
Section = Callable[[Run], list[Table]]
REPEATED: dict[str, Section] = {
    "throughput": throughput,
    "latency": latency,
    "live": live,
    "live-denoising": live_denoising,
    "scaling": scaling,
    "augmentation": augmentation,
    "effects": effects,
    "model-inputs": inputs_of_models,
}
ONCE: dict[str, Section] = {
    "memory": memory,
    "effect-memory": effect_memory,
    "live-memory": live_memory,
    "cold-starts": cold_starts,
    "bank-memory": bank_memory,
}


def _described(run: Run) -> str:
    return json.dumps([run.names, str(run.device), run.rows, run.seconds, torch.get_num_threads()])


def folder_for(run: Run) -> Path:
    """Other settings or other sources get another folder, so that a run never resumes from their figures."""
    digest = hashlib.sha256((_described(run) + torch.__version__).encode())
    for package in ("torchnorm", "benchmarks"):
        for path in sorted((_ROOT / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return _ROOT / "runs" / "benchmarks" / digest.hexdigest()[:12]


def _file(folder: Path, section: str, repeat: int) -> Path:
    return folder / f"{section}.{repeat}.json"


def disturbed(folder: Path) -> list[Path]:
    """The files of the sections during which the host took the cores away for too long."""
    return [marker.with_suffix(".json") for marker in sorted(folder.glob("*.disturbed"))]


def _measure_elsewhere(run: Run, folder: Path, repeat: int, sections: Sequence[str]) -> None:
    command = [sys.executable, "-m", __name__, _described(run), str(folder), str(repeat), *sections]
    subprocess.run(command, cwd=_ROOT, check=True)


def measured(run: Run, sections: Sequence[str], repeats: int, folder: Path) -> list[Table]:
    """The tables of ``sections``. Only what ``folder`` lacks, or holds as disturbed, is measured."""
    for path in disturbed(folder):
        path.unlink(missing_ok=True)
        path.with_suffix(".disturbed").unlink()
    counts = {section: repeats if section in REPEATED else 1 for section in sections}
    for repeat in range(repeats):
        missing = [name for name in sections if repeat < counts[name] and not _file(folder, name, repeat).exists()]
        if missing:
            print(f"process {repeat + 1} of {repeats}: {', '.join(missing)}", file=sys.stderr, flush=True)
            _measure_elsewhere(run, folder, repeat, missing)
    tables = []
    for section, count in counts.items():
        of_each_process = [from_json(_file(folder, section, repeat).read_text()) for repeat in range(count)]
        tables += [merged(same) for same in zip(*of_each_process, strict=True)]
    return tables


def _stolen_seconds() -> float:
    """How long a virtual machine's cores have waited for their host. Times are worth little while this grows."""
    counters = Path("/proc/stat")
    return int(counters.read_text().split()[_STEAL_FIELD]) / os.sysconf("SC_CLK_TCK") if counters.exists() else 0.0


def _main(description: str, folder: str, repeat: str, *sections: str) -> None:
    names, device, rows, seconds, threads = json.loads(description)
    torch.set_num_threads(threads)
    for section in sections:
        stolen_before = _stolen_seconds()
        began = time.monotonic()
        tables = (REPEATED | ONCE)[section](Run(names, torch.device(device), rows, seconds))
        taken = time.monotonic() - began
        stolen = (_stolen_seconds() - stolen_before) / taken
        print(f"  {section}: {taken:.0f} s, {stolen:.0%} of a core stolen", file=sys.stderr)
        path = _file(Path(folder), section, int(repeat))
        if stolen > _MOST_STOLEN and section in REPEATED:
            write_bytes(path.with_suffix(".disturbed"), b"")
        write_bytes(path, json.dumps(tables).encode())


if __name__ == "__main__":
    _main(*sys.argv[1:])
