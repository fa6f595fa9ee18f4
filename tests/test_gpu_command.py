"""The parts of ``python -m benchmarks.gpu`` that decide what its report says."""

import time

import pytest
import torch

pytest.importorskip("triton")
from benchmarks.gpu import clock, plugin, records, report, stages, timing
from torchnorm._ops import first_use

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="it rehearses in Triton's interpreter")
SMALL = timing.Setting(torch.device("cpu"), 1, 8, (1.0, 0.9))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(clock, "times_of", lambda calls, device: clock.Times(2.0, 1.0, 1.5))
    records.add(tmp_path, "run", title="A GPU", description="")
    return tmp_path


def measure(folder, name, way):
    timing._record(folder, "time", name, way, lambda: timing.measure(name, way, SMALL))


@pytest.mark.parametrize("way", [way for name, way in timing.jobs() if name == "GlobalCMVN" and not way.is_compiled])
def test_each_way_gets_a_line(way, folder):
    measure(folder, "GlobalCMVN", way)
    assert f"| GlobalCMVN | {way.name} | 2.000 | 1.000 | 1.500 |" in report.page(folder)
    assert not report.has_faults(folder)


def test_a_fallback_is_not_labelled_as_a_kernel(folder, monkeypatch):
    monkeypatch.setattr(first_use, "is_checked_on", lambda device: device.type == "cpu")
    monkeypatch.setattr(first_use, "_failed", {("cmvn", SMALL.device)})
    for way in (timing.KERNELS, timing.Way("plain", "plain")):
        measure(folder, "CMVN", way)
    page = report.page(folder)
    assert "| CMVN | fallback: without cmvn.\\_normalize |" in page
    assert "kernels" not in page
    assert report.has_faults(folder)


def test_a_layer_without_a_kernel_says_so(folder):
    measure(folder, "Reverb", timing.KERNELS)
    assert "| Reverb | plain: it has no kernel |" in report.page(folder)
    assert not report.has_faults(folder)


def test_a_stage_is_stopped_at_its_deadline_and_keeps_its_results(folder):
    (folder / "test_some.py").write_text("""
import time
def test_right(): assert 1 + 1 == 2
def test_wrong(): assert 1 + 1 == 3
def test_endless(): time.sleep(600)
""")
    environment = {plugin.FOLDER_VARIABLE: str(folder), plugin.STAGE_VARIABLE: "tests", "PYTEST_XDIST_WORKER": ""}
    tests = stages.Command(["-m", "pytest", "-p", plugin.__name__, str(folder / "test_some.py")], environment)

    class AfterTwoTests(float):
        """A deadline that does not depend on the machine's speed."""

        def __sub__(self, now):
            return 0.1 if len(records.read(folder, "test")) < 2 and now < self else 0

    assert stages.run_stage("tests", [tests], AfterTwoTests(time.monotonic() + 120), folder) == "out of time"
    page = (folder / "report.md").read_text()
    assert "| tests | out of time |" in page and "| 1 | 1 |" in page and "assert (1 + 1) == 3" in page


def test_a_crashed_stage_goes_on_after_what_it_had_begun(folder):
    script = """
import os, pathlib, sys
from benchmarks.gpu import timing
for name, find in [("CMVN", lambda: os._exit(1)), ("RASTA", lambda: {"step": 1, "host": 1, "device": 1})]:
    timing._record(pathlib.Path(sys.argv[1]), "time", name, timing.KERNELS, find)
"""
    command = stages.Command(["-c", script, str(folder)], {})
    stages.run_stage("times", [command], time.monotonic() + 120, folder, resumes=True)
    page = report.page(folder)
    assert "| CMVN | kernels | it did not finish |" in page and "| RASTA | kernels | 1.000 |" in page
