"""Every layer under DDP and FSDP, on two CPU ranks over loopback. One pair of processes does all the work."""

import socket

import pytest
import torch
import torch.distributed as dist
from augmented import Augmented, X
from kit import CORPUS, WIDTH, assert_close, noise, run
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader
from zoo import CASES

import torchnorm as tn
from torchnorm.adaptation import DiagonalGMM, SignalBiasRemoval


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


def own_statistics(rank):
    """Layers with statistics of that rank alone. The last has a speaker only on rank 0."""
    corpus = [(noise(2, 80, WIDTH, seed=rank).abs() + rank, [80, 70])]
    layers = [
        tn.GlobalCMVN(WIDTH).fit(corpus, sync=False),
        tn.GlobalCMVN(WIDTH),
        tn.MAPCMN(WIDTH),
        tn.TemporalFilter(WIDTH, 3).fit_pca(corpus, sync=False),
        tn.MMSEEstimator(noise_frames=3).fit(corpus, sync=False),
        SignalBiasRemoval(DiagonalGMM(2, WIDTH).fit(corpus, 1, sync=False)),
        *(tn.OnlineCMVN(WIDTH).fit(CORPUS) for _ in range(2)),
    ]
    for layer in layers[1:3]:
        layer.update(*corpus[0], sync=False)
    for layer in layers[-2 : None if rank == 0 else -1]:
        layer.update(*corpus[0])
    return Model(*layers)


def with_own_statistics(model):
    """Its outputs after two steps, and those of a new model that has loaded its state."""
    ddp = DistributedDataParallel(model) if dist.is_initialized() else model
    outputs = [step(ddp, CORPUS[0][0].abs()) for _ in range(2)][-1]
    loaded = own_statistics(7)
    loaded.load_state_dict(model.float().state_dict())
    return outputs + step(loaded, CORPUS[0][0].abs())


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
        "local": with_own_statistics(own_statistics(rank)),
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


def test_ddp_leaves_each_rank_its_own_statistics(ranks):
    for rank, results in enumerate(ranks):
        for actual, expected in zip(results["local"], with_own_statistics(own_statistics(rank)), strict=True):
            assert_close(actual, expected, 1e-6)


def test_draws_differ_between_ranks_and_repeat(ranks):
    for kind in ("drawn", "in workers"):
        for results in ranks:
            assert all(map(torch.equal, *results[kind]))
        assert not any(map(torch.equal, *(results[kind][0] for results in ranks)))
    assert all(map(torch.equal, ranks[0]["drawn"][0], drawn()))  # rank 0 draws what a single process does


def test_statistics_are_shared_without_a_current_device(ranks):
    assert [results["without host"] for results in ranks] == [(16, 0.5)] * 2
