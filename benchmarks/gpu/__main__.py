"""Testing and timing everything on a GPU: ``python -m benchmarks.gpu --out DIR``. It installs and fetches nothing."""

import argparse
import os
import platform
import sys
import time
from pathlib import Path

import torch

from ..installed import described
from . import plugin, records, report
from .cases import CASES
from .stages import Command, State, run_stage
from .timing import EMULATED, LEADING, ON_A_GPU, REHEARSAL

_FIRST_TESTS = [f"tests/compiled/test_{name}.py" for name in ("training", "layers", "lengths")]
_LATER_TESTS = ["tests/compiled/test_layers.py"]
_LATER_TESTS += [f"tests/test_{name}.py" for name in ("kernels", "backends", "contract", "deployment")]
# The shares of the whole time by which the stages must have ended. The rest is for starting and stopping.
_TESTS_END = 0.45
_TIMES_END = 0.8
_ALL_END = 0.95


def _tests(stage: str, folder: Path, workers: int, *selection: str, **environment: str) -> Command:
    options = ["-q", "--tb=short", "-p", plugin.__name__, "-n", str(workers), "--dist=worksteal"]
    environment |= {plugin.FOLDER_VARIABLE: str(folder), plugin.STAGE_VARIABLE: stage}
    return Command(["-m", "pytest", *options, *selection], environment)


def _timing(folder: Path, is_rehearsal: bool, *options: str) -> Command:
    environment = {"TORCHINDUCTOR_COMPILE_THREADS": "2"}  # each of many processes would otherwise take every core
    if is_rehearsal:
        options += ("--rehearse",)
    return Command(["-m", f"{__package__}.timing", str(folder), *options], environment)


def _preparations(folder: Path, is_rehearsal: bool, count: int) -> list[Command]:
    """They compile while the tests run, so that the timing process finds everything in the caches."""
    chain, *names = [*LEADING, *(name for name in CASES if name not in LEADING)]
    shares = [[chain], *(names[first :: count - 1] for first in range(count - 1))]  # the chain takes the longest
    return [_timing(folder, is_rehearsal, "--prepare", *share) for share in shares]


def _describe_the_run(folder: Path, is_rehearsal: bool, cores: int) -> None:
    setting = REHEARSAL if is_rehearsal else ON_A_GPU
    packages = described("torch", "triton", "numba", "lightning", "torchaudio", "transformers", "speechbrain")
    records.add(
        folder,
        "run",
        title="A rehearsal on the CPU, whose times mean nothing" if is_rehearsal else torch.cuda.get_device_name(),
        description=f"{cores} cores, Python {platform.python_version()}, {packages} "
        f"Each batch has {setting.rows} rows of up to {setting.frames / 100:g} s.",
    )


def main() -> None:
    began = time.monotonic()
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description="Test and time the layers on a GPU.")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="for report.md, its data and its log")
    parser.add_argument("--minutes", type=float, help="the longest that it may take; 8, or 60 for a rehearsal")
    parser.add_argument("--rehearse", action="store_true", help="run it on the CPU, with small batches")
    parser.add_argument("--stages", nargs="+", choices=("tests", "times", "contract"), help="by default all")
    arguments = parser.parse_args()
    folder = arguments.out.resolve()
    is_rehearsal = arguments.rehearse
    if not (is_rehearsal or torch.cuda.is_available()):
        parser.error("PyTorch finds no CUDA device; --rehearse runs the same steps on the CPU")
    if (folder / records.RESULTS).exists():
        parser.error(f"--out {folder} holds an earlier run: give another folder")
    folder.mkdir(parents=True, exist_ok=True)
    cores = len(os.sched_getaffinity(0))
    _describe_the_run(folder, is_rehearsal, cores)
    seconds = 60 * (arguments.minutes or (60 if is_rehearsal else 8))
    wanted = arguments.stages or ("tests", "times", "contract")
    preparing = max(cores // 3, 2)
    succeeded = True

    emulator = {"TORCHNORM_TEST_SM": str(EMULATED)} if is_rehearsal else {}

    first = []
    if "tests" in wanted:
        first.append(_tests("tests", folder, max(cores - preparing, 2), *_FIRST_TESTS, **emulator))
    if "times" in wanted:
        first += _preparations(folder, is_rehearsal, preparing)
    if first:
        name = "tests" if "tests" in wanted else "compiling"
        succeeded &= run_stage(name, first, began + _TESTS_END * seconds, folder) is State.DONE
    if "times" in wanted:
        timing = _timing(folder, is_rehearsal)
        succeeded &= run_stage("times", [timing], began + _TIMES_END * seconds, folder, resumes=True) is State.DONE
    if "contract" in wanted:
        only_collect = ["--collect-only"] if is_rehearsal else []  # the emulator would take hours
        selection = [*_LATER_TESTS, "-m", "on_gpu", *only_collect]
        tests = _tests("contract", folder, cores, *selection, TORCHNORM_TEST_ALL_KERNELS="1", **emulator)
        # These take whatever time is left, so they need not finish.
        succeeded &= run_stage("contract", [tests], began + _ALL_END * seconds, folder) is not State.FAILED
    print((folder / "report.md").read_text(encoding="utf-8"))
    sys.exit(not succeeded or report.has_faults(folder))


if __name__ == "__main__":
    main()
