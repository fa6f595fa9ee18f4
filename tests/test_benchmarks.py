"""The benchmark compares like with like. Nothing is timed here."""

import pytest
import torch
from zoo import assert_close

from benchmarks.cases import NAMES, build


@pytest.mark.parametrize("name", [name for name in NAMES if name != "HEQ, window 86"])
def test_peers_compute_the_same_thing(name, forget_speechbrain):
    case = build(name, 2, 400, torch.device("cpu"))
    comparable = [peer for peer in case.peers if peer.comparable]
    assert comparable
    for peer in comparable:
        assert_close(*peer.comparable(case.ours(case.x), peer.function(case.x)), 2e-3)
