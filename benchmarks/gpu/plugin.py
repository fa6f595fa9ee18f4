"""A plugin for pytest that adds each test's outcome to the results of a GPU run."""

import os
from pathlib import Path

import pytest
import torch

from . import records

FOLDER_VARIABLE = "TORCHNORM_GPU_RESULTS"
STAGE_VARIABLE = "TORCHNORM_GPU_STAGE"
_MOST_CHARACTERS = 6000


def _is_worker() -> bool:
    return bool(os.environ.get("PYTEST_XDIST_WORKER"))


def _add(report: pytest.TestReport | pytest.CollectReport) -> None:
    if not _is_worker():  # the workers' reports all reach the main process
        records.add(
            Path(os.environ[FOLDER_VARIABLE]),
            "test",
            stage=os.environ[STAGE_VARIABLE],
            name=report.nodeid,
            outcome=report.outcome,
            details=report.longreprtext[-_MOST_CHARACTERS:],
        )


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    if report.when == "call" or not report.passed:
        _add(report)


def pytest_collectreport(report: pytest.CollectReport) -> None:
    if report.failed:
        _add(report)


def pytest_runtest_logfinish() -> None:
    """After a wrong address, CUDA fails for the rest of the process. xdist replaces a worker that has ended."""
    if _is_worker() and torch.cuda.is_initialized():
        try:
            torch.cuda.synchronize()
        except RuntimeError:
            os._exit(1)
