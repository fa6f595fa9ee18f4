"""Every layer under DDP and FSDP, on two CPU ranks over loopback. One pair of processes does all the work."""

import socket
import warnings

import pytest
import torch
import torch.distributed as dist
from augmented import Augmented, X
from kit import assert_close, run
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from zoo import CASES

import torchnorm as tn


class Model(torch.nn.Module):
    def __init__(self, *layers):
        super().__init__()
        self.layers = torch.nn.ModuleList(layers)
        self.gain = torch.nn.Parameter(torch.ones(2))

    def forward(self, x):
        return [run(layer, x) * self.gain.mean() for layer in self.layers]


def step(model, x):
    outputs = model(x)
    sum(y.sin().sum() for y in outputs).backward()
    return [y.detach() for y in outputs]


def with_own_constants(rank):
    return Model(
        tn.AddNoise(torch.full((5000,), 1.0 - 2 * rank), 10),
        tn.Channel(impulse_response=[1.0, rank]),
        tn.Denoise(tn.SpectralSubtraction(noise=torch.full((9,), 999.0 * rank)), 1000, 16, 6),
    )


def sharded(name):
    """Built on the meta device, as large models are."""
    with torch.device("meta"):
        model = Model(CASES[name].construct())
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    model.to_empty(device="cpu")
    state = Model(CASES[name].build()).state_dict()
    for key, parameter in model.named_parameters():
        state[key] = torch.distributed.tensor.distribute_tensor(state[key], parameter.device_mesh, parameter.placements)
    model.load_state_dict(state)
    outputs = step(model, CASES[name].input(2, 20))
    return [*outputs, *(parameter.grad.full_tensor() for parameter in model.parameters())]


def local_mean(rank, **options):
    layer = tn.GlobalCMVN(1)
    layer.update(torch.full((4, 1), float(rank)), sync=False)
    with warnings.catch_warnings(action="ignore"):
        step(DistributedDataParallel(Model(layer), **options), torch.ones(2, 1))
    return float(layer.mean)


def drawn(**options):
    torch.manual_seed(0)  # the same on both ranks, as seed_everything has it
    return next(iter(DataLoader(Augmented(), None, **options)))


def rank_main(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    ddp = DistributedDataParallel(with_own_constants(rank))
    results = {
        "constants": [step(ddp, X) for _ in range(2)][-1],
        "buffers": len(list(ddp.buffers())),
        "sharded": {name: sharded(name) for name in CASES},
        "local": [local_mean(rank), local_mean(rank, broadcast_buffers=False)],
        "drawn": [drawn(), drawn()],
        "in workers": [drawn(num_workers=1, multiprocessing_context=way) for way in ("fork", "spawn")],
    }
    dist.destroy_process_group()
    # Like NCCL, this group has no back end for the host, and here no GPU either.
    dist.init_process_group("cuda:gloo", f"file://{folder}/second", rank=rank, world_size=2)
    layer = tn.GlobalCMVN(1)
    for _ in range(2):
        layer.update(torch.full((4, 1), float(rank)))
    dist.destroy_process_group()
    torch.save(results | {"without host": (float(layer.count), float(layer.mean))}, folder / f"{rank}.pt")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    with pytest.MonkeyPatch.context() as patches:
        patches.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))  # loopback
        torch.multiprocessing.spawn(rank_main, (folder,), 2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


pytestmark = pytest.mark.xdist_group("ranks")


def test_ddp_leaves_each_rank_its_own_constants(ranks):
    for rank, results in enumerate(ranks):
        assert results["buffers"] == 0
        for actual, expected in zip(results["constants"], with_own_constants(rank)(X), strict=True):
            assert_close(actual, expected, 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_fully_shard(name, ranks):
    model = Model(CASES[name].build())
    expected = [*step(model, CASES[name].input(2, 20)), *(parameter.grad for parameter in model.parameters())]
    for results in ranks:
        for actual, wanted in zip(results["sharded"][name], expected, strict=True):
            assert_close(actual, wanted, 1e-5)


def test_local_statistics_are_kept_as_the_manual_says(ranks):
    assert [results["local"] for results in ranks] == [[0, 0], [0, 1]]


def test_draws_differ_between_ranks_and_repeat(ranks):
    for kind in ("drawn", "in workers"):
        for results in ranks:
            assert all(map(torch.equal, *results[kind]))
        assert not any(map(torch.equal, *(results[kind][0] for results in ranks)))
    assert all(map(torch.equal, ranks[0]["drawn"][0], drawn()))  # rank 0 draws what a single process does


def test_statistics_are_shared_without_a_current_device(ranks):
    assert [results["without host"] for results in ranks] == [(16, 0.5)] * 2
