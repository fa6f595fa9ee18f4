"""The benchmark compares like with like. Nothing is timed here."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from kit import assert_close

from benchmarks import cases, installed, measure, repeats
from benchmarks.cases import NAMES, Run, build
from benchmarks.live import our_calls
from benchmarks.peers import kaldi_calls
from benchmarks.results import Table, multiple, speed_up, with_the_fastest_peers

WITHOUT_PEER = (
    "GlobalCMVN.fit",
    "HOCMN, whole rows",
    "HOCMN, order 2",
    "FrontEnd with MMSEEstimator",
    "HEQ, window 86",
    "The README's chain",
)


@pytest.mark.parametrize("name", [name for name in NAMES if name not in WITHOUT_PEER])
def test_peers_compute_the_same_thing(name, forget_speechbrain):
    case = build(name, 2, 400, torch.device("cpu"))
    comparable = [peer for peer in case.peers if peer.comparable]
    assert comparable
    for peer in comparable:
        assert_close(*peer.comparable(case.ours(case.x), peer.function(case.x)), 2e-3)


def test_the_live_calls_compute_the_same_thing():
    chunk = 0.1 * torch.randn(2, 1600)
    ours, theirs = our_calls(chunk), kaldi_calls(chunk)
    for count in (8, 10):
        assert_close(ours()[:, :count], np.array(theirs()), 2e-3)


def test_a_stopped_run_resumes_and_publishes_the_worst_process(tmp_path, monkeypatch):
    times = [2.0, 4.0, 1.0]
    started = []

    def measure(run, folder, repeat, sections):
        started.append(repeat)
        if started == [0, 1]:
            raise KeyboardInterrupt
        row = ["CMVN", times[repeat], speed_up(times[repeat], 8.0), multiple(times[repeat], 0.5)]
        (folder / f"latency.{repeat}.json").write_text(json.dumps([Table("Title", "Remark.", list("abcd"), [row])]))

    monkeypatch.setattr(repeats, "_measure_elsewhere", measure)
    run = Run(["CMVN"], torch.device("cpu"), 1, 0.0)
    with pytest.raises(KeyboardInterrupt):
        repeats.measured(run, ["latency"], 3, tmp_path)
    (table,) = repeats.measured(run, ["latency"], 3, tmp_path)
    assert started == [0, 1, 1, 2]
    assert "| CMVN | 2.00 | 2.0x | 8.0x |" in table.markdown()
    (tmp_path / "latency.1.disturbed").touch()
    repeats.measured(run, ["latency"], 3, tmp_path)
    assert started[4:] == [1] and not repeats.disturbed(tmp_path)
    assert repeats.folder_for(run) != repeats.folder_for(run._replace(rows=2))


def test_the_leading_table_has_the_fastest_peer_whichever_way_it_falls():
    rows = [["b", 2.0, "slow", 9.0, "4.5x"], ["b", 2.0, "fast", 1.0, "0.5x"], ["a", 1.0, "only", 3.0, "3x"]]
    assert with_the_fastest_peers(Table("", "", list("abcde"), rows)).rows == [rows[1], rows[2]]


def test_a_first_call_that_compiles_for_long_is_not_the_time(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(measure, "time", SimpleNamespace(perf_counter=lambda: clock.now, sleep=lambda seconds: None))

    def job():
        clock.now += 0.002 if clock.now else 15.0

    assert measure.in_turns([job], torch.device("cpu"), 0.1) == [pytest.approx(2.0)]


def test_missing_peers_are_left_out_and_named(monkeypatch):
    def version_of(package):
        return None if package in ("asrfront", "speechbrain") else "1.0"

    monkeypatch.setattr(cases, "version_of", version_of)
    monkeypatch.setattr(installed, "version_of", version_of)
    assert not build("CMVN", 2, 40, torch.device("cpu")).peers
    names = [peer.name for peer in build("LogMel", 2, 40, torch.device("cpu")).peers]
    assert names == ["auvux-dsp", "transformers", "torchaudio"]
    assert installed.described("torch", "asrfront", "speechbrain") == (
        "torch 1.0. Left out, because they are not installed: asrfront, speechbrain."
    )
