"""The README's chain in a training step, through its compiled kernels, against the plain path."""

import interpreter
import pytest
import torch
from cases import Input, batch_of, read_wav
from kit import assert_close, steady

import torchnorm as tn
from benchmarks.gpu.cases import readme_chain
from benchmarks.gpu.offline import name_of

ON_THE_DATA = {"speed._resample", "mixing._mix", "features._analyse", "cmvn._normalize", "masking._mask"}
TOLERANCE = 2e-3  # standard deviations; float32's rounding shows in the logarithm of a nearly empty channel
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def batch(device, longest=30):
    """The emulator is slow, so it gets less."""
    frames = tuple(range(8 * longest, 0, -7)) if device.type == "cuda" else (longest, longest - 9)
    x, lengths = batch_of(Input(frames, 80), "waveform")
    return x.to(device), lengths.to(device)


def seeded(chain, *inputs):
    torch.manual_seed(1)
    return chain(*inputs)


def assert_equals_the_plain_path(found, chain, x, lengths):
    with tn.use_backend("plain"):
        expected, counts = seeded(chain, x.double(), lengths)
    assert torch.equal(found[1], counts)
    assert found[0].dtype == x.dtype
    assert_close(found[0], expected, TOLERANCE)


def check(run, chain, x, lengths):
    with interpreter.launches() as launched:
        found = seeded(run, x, lengths)
    assert set(map(name_of, launched)) >= ON_THE_DATA
    assert_equals_the_plain_path(found, chain, x, lengths)


def test_under_torch_compile(triton_device):
    chain = readme_chain().to(triton_device)
    fixed = steady(readme_chain()).to(triton_device)  # the compiler may reorder the calls for random numbers
    compiled = torch.compile(fixed, fullgraph=True, dynamic=True)
    check(compiled, fixed, *batch(triton_device))
    with torch.compiler.set_stance("fail_on_recompile"):
        check(compiled, fixed, *batch(triton_device, 23))
    compiled = torch.compile(chain, fullgraph=True, dynamic=True)
    first, second = (compiled(*batch(triton_device, 12))[0] for _ in range(2))
    assert first.isfinite().all() and not torch.equal(first, second)


def test_in_lightning(triton_device):
    lightning = pytest.importorskip("lightning")

    class Model(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.features = readme_chain()
            self.net = torch.nn.Linear(80, 4)
            self.losses = []

        def training_step(self, batch):
            loss = self.net(self.features(*batch)[0]).float().square().mean()
            self.losses.append(loss.detach())
            return loss

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.05)

    def losses():
        torch.manual_seed(0)
        model = Model()
        batches = [[each.cpu() for each in batch(triton_device, longest)] for longest in (14, 12, 13)]
        trainer = lightning.Trainer(
            accelerator=triton_device.type, devices=1, precision="bf16-mixed", max_epochs=1, barebones=True
        )
        trainer.fit(model, torch.utils.data.DataLoader(batches, batch_size=None))
        return torch.stack(model.losses)

    with interpreter.launches() as launched:
        found = losses()
    assert set(map(name_of, launched)) >= ON_THE_DATA
    with tn.use_backend("plain"):
        assert_close(found, losses(), torch.finfo(torch.bfloat16).eps)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_under_autocast(dtype, triton_device):
    chain = readme_chain().to(triton_device)
    check(torch.autocast(triton_device.type, dtype)(chain), chain, *batch(triton_device, 12))


def test_on_real_speech(shared, triton_device):
    paths = sorted((shared / "speech").glob("*.wav"))
    rows = [read_wav(path).float() for path in (paths if triton_device.type == "cuda" else paths[:2])]
    x = torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan).to(triton_device)
    chain = readme_chain().to(triton_device)
    check(chain, chain, x, torch.tensor(list(map(len, rows)), device=triton_device))


@needs_a_gpu
@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.cpu, torch.Tensor.tolist], ids=lambda f: f.__name__)
def test_after_the_first_step_nothing_waits_for_the_device(form, triton_device):
    chain = readme_chain().to(triton_device)
    first, lengths = batch(triton_device)
    chain(first, form(lengths))
    x, lengths = batch(triton_device, 23)
    given = form(lengths)
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = seeded(chain, x, given)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert_equals_the_plain_path(found, chain, x, lengths)


def captured(step):
    """The graph of a step that has run once, the tensors that it fills, and the kernels in it."""
    stream = torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step()
    torch.cuda.current_stream().wait_stream(stream)
    graph = torch.cuda.CUDAGraph()
    with interpreter.launches() as launched, torch.cuda.graph(graph, stream=stream):
        results = step()
    return graph, results, set(map(name_of, launched))


@needs_a_gpu
def test_in_a_cuda_graph(triton_device):
    chain = readme_chain().to(triton_device)
    x, lengths = batch(triton_device)
    graph, results, kernels = captured(lambda: chain(x, lengths))
    assert kernels >= ON_THE_DATA
    lengths.sub_(500).clamp_min_(0)
    seeded(graph.replay)
    assert_equals_the_plain_path(results, chain, x, lengths)


@needs_a_gpu
def test_gradients_in_a_cuda_graph(triton_device):
    front = tn.FrontEnd(normalize=tn.Sequential(tn.HOCMN(3, 100, 86, 86), tn.RASTA(learnable=True))).to(triton_device)
    x = (0.1 * torch.randn(2, 16000, device=triton_device)).requires_grad_()
    lengths = torch.tensor([16000, 9000], device=triton_device)

    def step():
        y = front(x, lengths)[0]
        return y, *torch.autograd.grad(y.sin().sum(), [x, *front.parameters()])

    graph, results, kernels = captured(step)
    assert "analysis._apply_bank_backward" in kernels
    lengths -= 1000
    graph.replay()
    for replayed, fresh in zip(results, step(), strict=True):
        assert_close(replayed, fresh, 1e-4)
