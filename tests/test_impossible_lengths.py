"""Lengths that Python cannot read are checked where they are: by the kernels, by PyTorch, and in exported graphs."""

import numpy as np
import pytest
import torch
from kit import run
from zoo import CASES

import torchnorm as tn
from torchnorm._core import batch

MESSAGE = "lengths must be from 0 to the padded length"


@pytest.mark.skipif(torch.cuda.is_available(), reason="it needs Triton's interpreter")
@pytest.mark.parametrize("backend", ["triton", "plain"])
@pytest.mark.parametrize("name", CASES)
def test_every_layer_asserts_on_a_device(name, backend, monkeypatch):
    """The CPU stands in for the device. Its lengths take the way of those on a GPU, and count as unreadable."""
    interpreter = pytest.importorskip("interpreter")
    layer, x = CASES[name].build(), CASES[name].input(2, 12)
    monkeypatch.setattr(batch, "is_readable", lambda lengths: False)
    if backend == "triton":
        monkeypatch.setattr(batch, "_are_for_kernels", lambda lengths, data: isinstance(lengths, torch.Tensor))
    for length in (x.shape[1] + 1, -1):
        for training in (True, False):
            with tn.use_backend(backend), interpreter.sped_up(), pytest.raises(Exception, match=MESSAGE):
                run(layer.train(training), x, torch.tensor([length, 3]))


def test_an_empty_batch_is_not_left_to_the_kernels():
    lengths = torch.ones(2, dtype=torch.int64, device="meta")
    assert batch.frames_for_kernels(torch.ones(2, 1, 3, device="meta"), lengths).is_for_kernels
    assert not batch.frames_for_kernels(torch.ones(2, 0, 3, device="meta"), lengths).is_for_kernels


def exported(layer, example, folder):
    return torch.export.export(layer, example).module(), MESSAGE


def compiled(layer, example, folder):
    return torch.compile(layer, fullgraph=True, backend="aot_eager"), MESSAGE


def traced(layer, example, folder):
    return torch.jit.trace(layer, example), "out of bounds"


def in_onnxruntime(layer, example, folder):
    import onnxruntime

    torch.onnx.export(layer.eval(), example, folder / "layer.onnx", dynamo=True, verbose=False)
    session = onnxruntime.InferenceSession(folder / "layer.onnx")
    names = [each.name for each in session.get_inputs()]
    return lambda *values: session.run(None, dict(zip(names, map(np.asarray, values), strict=True))), "Gather"


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("record", [exported, compiled, traced, in_onnxruntime])
def test_a_recorded_graph_refuses_them(record, tmp_path):
    x = torch.randn(2, 20, 3)
    graph, message = record(tn.CMVN(), (x, torch.tensor([20, 9])), tmp_path)
    graph(x, torch.tensor([0, 20]))
    for lengths in ([20, 21], [-1, 20]):
        with pytest.raises(Exception, match=message):
            graph(x, torch.tensor(lengths))


@pytest.mark.parametrize("record", [exported, in_onnxruntime])
def test_an_exported_graph_does_not_cut_a_row_that_is_longer_than_pad_to(record, tmp_path):
    x = 0.1 * torch.randn(2, 2000)
    graph, _ = record(tn.LogMel(pad_to=1600), (x, torch.tensor([1600, 900])), tmp_path)
    graph(x, torch.tensor([5, 1600]))
    with pytest.raises(Exception, match=r"more samples than pad_to|Gather"):
        graph(x, torch.tensor([5, 1601]))
