"""Running the processes of a GPU run, each stage until its deadline."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from recipes.markdown import write_page

from . import records, report

_ROOT = Path(__file__).parents[2]
_SECONDS_BETWEEN_REPORTS = 5


class State(StrEnum):
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    OUT_OF_TIME = "out of time"


class Command(NamedTuple):
    arguments: Sequence[str]
    """Those of Python."""
    environment: Mapping[str, str]


def _start(command: Command, folder: Path) -> subprocess.Popen:
    with open(folder / "log.txt", "ab") as log:
        return subprocess.Popen(
            [sys.executable, "-u", *command.arguments],
            env={**os.environ, **command.environment},
            cwd=_ROOT,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # so that its workers can be ended with it
        )


def write_report(folder: Path) -> None:
    write_page(folder / "report.md", report.page(folder))


def run_together(commands: Sequence[Command], deadline: float, folder: Path) -> int | None:
    """The exit status of the first command, or None if it was stopped at the deadline of ``time.monotonic``."""
    processes = [_start(command, folder) for command in commands]
    try:
        for process in processes:
            while process.poll() is None and (left := deadline - time.monotonic()) > 0:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(min(left, _SECONDS_BETWEEN_REPORTS))
                write_report(folder)
        return processes[0].poll()
    finally:
        for process in processes:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def run_stage(name: str, commands: Sequence[Command], deadline: float, folder: Path, resumes: bool = False) -> State:
    """How it ended. A stage that ``resumes`` is started again as long as it gets further."""
    began = time.monotonic()
    records.add(folder, "stage", name=name, state=State.RUNNING, seconds=0)
    while True:
        size_before = (folder / records.RESULTS).stat().st_size
        status = run_together(commands, deadline, folder)
        if not (resumes and status and (folder / records.RESULTS).stat().st_size > size_before):
            break
    state = State.OUT_OF_TIME if status is None else State.FAILED if status else State.DONE
    seconds = time.monotonic() - began
    records.add(folder, "stage", name=name, state=state, seconds=seconds)
    write_report(folder)
    print(f"{name}: {state} after {seconds:.0f} s", flush=True)
    return state
