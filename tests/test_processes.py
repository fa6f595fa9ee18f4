"""Threads, forks and ranks."""

import multiprocessing
import os
import socket
import subprocess
import sys
import tarfile
import threading

import numba
import numpy as np
import pytest
import torch
import torch.distributed as dist
from kit import DATA, assert_close, noise

import torchnorm as tn
from torchnorm._ops.cpu.threads import spread
from torchnorm.adaptation import DiagonalGMM
from torchnorm.cli import main
from torchnorm.io import read_ark, read_speaker_statistics


@pytest.mark.parametrize("count", [1, 2])
def test_kernels_use_as_many_threads_as_pytorch(two_threads, count):
    torch.set_num_threads(count)
    together, seen, units = threading.Barrier(count, timeout=30), set(), []

    def kernel(first, stop):
        if stop > first:
            together.wait()
            seen.add(threading.get_ident())
            units.extend(range(first, stop))

    spread(kernel, (), 100, 10**9)
    assert (len(seen), sorted(units)) == (count, list(range(100)))


@numba.njit
def count_visits(visits, step, refused, first, stop):
    for unit in range(first, stop):
        if unit == refused:
            raise ValueError("this unit is refused")
        visits[unit] += step


def test_compiled_loops_visit_each_unit_once_and_pass_their_errors_on(two_threads):
    for units in (2, 3, 101):
        visits = np.zeros(units, np.int64)
        spread(count_visits, (visits, 3, -1), units, 10**9)
        assert visits.tolist() == [3] * units
    with pytest.raises(ValueError, match="this unit is refused"):
        spread(count_visits, (visits, 2, 99), 101, 10**9)


class Normalized(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        return tn.HOCMN(3, 100, 20, 20)(tn.CMVN()(noise(8, 1000, 40, seed=index)))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_after_the_parent_used_a_kernel(two_threads):
    expected = [Normalized()[index] for index in range(2)]
    loader = torch.utils.data.DataLoader(Normalized(), None, num_workers=2, multiprocessing_context="fork", timeout=60)
    assert all(torch.equal(*pair) for pair in zip(loader, expected, strict=True))

    def threaded_child():
        covered = []
        spread(lambda first, stop: covered.extend(range(first, stop)), (), 10, 10**9)
        os._exit(len(covered))

    child = multiprocessing.get_context("fork").Process(target=threaded_child, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 10


def fitted_states(rows):
    x, lengths, labels = (
        noise(5, 60, 3).cumsum(1)[rows],
        torch.tensor([60, 20, 45, 33, 50])[rows],
        (noise(5, 60) * 2).long().abs()[rows],
    )
    batches = [(x[k : k + 1], lengths[k : k + 1], labels[k : k + 1]) for k in range(len(x))]
    layers = [tn.GlobalCMVN(3), tn.MAPCMN(3, history=150)]
    for layer in layers * 2:
        layer.update(x, lengths)
    layers += [
        tn.GlobalCMVN(3).fit(batches),
        tn.TemporalFilter(3, 5).fit_pca(batches),
        tn.TemporalFilter(3, 5).fit_lda(batches),
        tn.TemporalFilter(3, 5).fit_mce(batches, steps=3),
        tn.MMSEEstimator().fit(batches),
        DiagonalGMM(2, 3).fit(batches, 2),
        tn.FrontEnd(filterbank="pca").fit_filterbank(list(noise(5, 3000)[rows] / 9)),
    ]
    return torch.nn.ModuleList(layers).state_dict()


def rank_main(rank, folder):
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    halves = tn.GlobalCMVN(1)
    halves.update(torch.full((4, 1), float(rank)))
    uneven, one_idle = (fitted_states(slice(cut, 5) if rank else slice(cut)) for cut in (4, 0))
    torch.save([halves.mean, uneven, one_idle], folder / f"{rank}.pt")
    dist.destroy_process_group()


def test_two_ranks_fit_what_one_process_fits(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
    torch.multiprocessing.spawn(rank_main, (tmp_path,), 2)
    expected = fitted_states(slice(5))
    for rank in range(2):
        mean, *states = torch.load(tmp_path / f"{rank}.pt")
        assert mean == 0.5
        for state in states:
            for key, value in expected.items():
                assert_close(state[key], value, 1e-9)


def test_torchrun_equals_one_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
    (tmp_path / "utt2spk").write_text("a x\nb x\nc y\nd x\nnoise z\n")

    def both(*words):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        launcher = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--nproc-per-node=2",
            "--master-addr=127.0.0.1",
            f"--master-port={port}",
        ]
        subprocess.run([*launcher, "-m", "torchnorm", *words, f"two-{words[0]}"], check=True, timeout=200)
        assert main([*words, f"one-{words[0]}"]) == 0

    both("stats", str(DATA / "julius"), "--utt2spk", "utt2spk", "--out")
    one, two = map(read_speaker_statistics, ("one-stats", "two-stats"))
    assert [(key, s.count) for key, s in one.items()] == [(key, s.count) for key, s in two.items()]
    assert all(np.allclose(one[key].var, two[key].var, 1e-5) for key in "xyz")
    with tarfile.open("shard.tar.gz", "w:gz") as shard:
        shard.add(DATA / "julius", ".")
    both("extract", "shard.tar.gz", "--config", "hocmn", "--format", "ark", "--out")
    one, two = (dict(read_ark(f"{name}-extract/feats.ark")) for name in ("one", "two"))
    assert list(one) == list(two) == ["a", "b", "c", "d", "noise"]
    assert all(b'"stamp"' in (tmp_path / f"two-extract/.torchnorm/ark.{rank}.jsonl").read_bytes() for rank in (0, 1))
    for key, value in one.items():
        assert_close(two[key], value, 1e-4)
