"""The benchmark compares like with like. Nothing is timed here."""

import sys

import pytest
import torch
from zoo import assert_close

from benchmarks.cases import NAMES, build


@pytest.fixture(autouse=True)
def forget_speechbrain():
    """Its lazy modules raise when touched, and Hypothesis looks at every loaded module in later tests."""
    yield
    for name in [name for name in sys.modules if name.partition(".")[0] == "speechbrain"]:
        del sys.modules[name]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "HEQ, window 86"])
def test_peers_compute_the_same_thing(name):
    case = build(name, 2, 400, torch.device("cpu"))
    comparable = [peer for peer in case.peers if peer.comparable]
    assert comparable
    for peer in comparable:
        assert_close(*peer.comparable(case.ours(case.x), peer.function(case.x)), 2e-3)
