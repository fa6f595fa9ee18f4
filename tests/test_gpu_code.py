"""What can be shown of the GPU's work without one: launches, traffic, no waiting, and that every kernel compiles."""

from contextlib import nullcontext

import pytest
import torch
from accelerator import DEVICE, accelerator
from kit import assert_close, noise, run
from zoo import CASES as LAYERS
from zoo import ON_TRITON

import torchnorm as tn
from torchnorm.adaptation import DiagonalGMM

pytest.importorskip("triton")
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.gpu.cases import CASES

WITHOUT_KERNELS = ["Reverb", "SimulatedReverb", "LowPass", "HighPass", "BandStop", "Equalizer", "Clip", "Distort"]
WITHOUT_KERNELS += ["DropChunk", "Shift", "Tempo"]
ONLY_FORWARD = ["SpecAugment", "AddNoise, active level", "Mix", "Codec"]


@pytest.mark.parametrize("name", CASES)
def test_launches(name):
    passes = CASES[name].traffic("triton")
    assert bool(passes.forward.kernels) == (name not in WITHOUT_KERNELS)
    assert bool(passes.backward.kernels) == (name not in WITHOUT_KERNELS + ONLY_FORWARD)
    # One is left for the copy that makes an input or a gradient contiguous.
    assert max(passes.forward.on_data, passes.backward.on_data) + 1 <= CASES[name].most_launches


ONE_LAUNCH = ["CMVN", "GlobalCMVN", "SlidingCMVN", "MAPCMN", "OnlineCMVN", "RASTA", "ARMA", "TemporalFilter"]
ONE_LAUNCH += ["SpectralSubtraction", "PCEN", "kaldi_fbank", "FrontEnd, MFCC_0"]
ALL_LAUNCHES = dict.fromkeys(ONE_LAUNCH, 1) | {"HOCMN": 2, "HOCMN, l=86": 2, "whisper": 2}
ALL_LAUNCHES["The README's chain"] = 9 + 3  # each augmentation draws once


@pytest.mark.parametrize("name", ALL_LAUNCHES)
def test_all_launches_without_a_gradient(name):
    assert CASES[name].traffic("triton").forward.launches == ALL_LAUNCHES[name]


@pytest.mark.parametrize("name", ["kaldi_fbank", "whisper", "FrontEnd, MFCC_0"])
def test_a_front_end_moves_little_more_than_its_input_and_output(name):
    passes = CASES[name].traffic("triton")
    assert passes.forward.bytes <= 2 * passes.least_bytes


@pytest.mark.parametrize(
    ("name", "forward", "backward"),
    [  # megabytes in release 0.1
        ("RASTA", 1447.5, 1762.7),
        ("RASTA, learnable", 1539.7, 2285.0),
        ("ARMA", 1620.7, 2008.0),
        ("Deltas", 1255.5, 1538.7),
        ("TemporalFilter", 1155.7, 1396.5),
        ("TemporalFilter, learnable", 1155.7, 2011.3),
    ],
)
def test_the_plain_filters_move_little(name, forward, backward):
    passes = CASES[name].traffic("plain")
    assert passes.forward.bytes <= 0.6e6 * forward
    assert passes.backward.bytes <= 0.6e6 * backward


class OnlyTheDevice(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        assert all(t.is_meta for t in tree_leaves([args, result]) if isinstance(t, torch.Tensor)), function
        return result


@pytest.mark.parametrize("name", ON_TRITON)
def test_after_the_first_step_nothing_crosses_to_or_from_the_host(name, ran, monkeypatch):
    """Meta tensors have no values, so reading one fails. That is what lets a CUDA graph capture a step."""
    layer = LAYERS[name].build().to("meta")
    x = LAYERS[name].input(2, 40).to("meta").requires_grad_()
    lengths = torch.empty(2, dtype=torch.int64, device="meta")
    ran.clear()
    with tn.use_backend("triton"):
        run(layer, x, lengths).sum().backward()
        monkeypatch.delattr(torch, "tensor")  # a dispatch mode does not see its copy to the device
        with OnlyTheDevice():
            run(layer, x, lengths).sum().backward()
    directions = ["forward"] if name == "codec" else ["forward", "backward"]  # its gradient passes straight through
    assert {(kernel.backend, kernel.direction) for kernel in ran} == {("triton", each) for each in directions}


class Transforms(TorchDispatchMode):
    """The shapes for which cuFFT would make plans."""

    def __init__(self):
        super().__init__()
        self.shapes = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.name().startswith("aten::_fft"):
            self.shapes.add((function, args[0].shape))
        return function(*args, **kwargs or {})


WITH_FFT = {
    "front end": lambda: tn.KaldiFrontEnd(spectral=tn.SpectralSubtraction()),
    "Reverb": lambda: tn.Reverb(noise(4000)),
    "Channel": tn.Channel,
    "Denoise": lambda: tn.Denoise(tn.SpectralSubtraction()),
}


@pytest.mark.parametrize("way", ["triton", "plain", "compiled"])
@pytest.mark.parametrize("name", WITH_FFT)
def test_a_new_padded_length_seldom_needs_a_new_fft_plan(name, way):
    transforms = Transforms()
    layer = WITH_FFT[name]().to("meta")
    if way == "compiled":
        torch.compiler.reset()

        def watched(graph, _):
            def call(*inputs):
                with transforms:
                    return graph(*inputs)

            return call

        layer = torch.compile(layer, fullgraph=True, dynamic=True, backend=watched)

    def step(samples):
        x = torch.empty(8, samples, device="meta", requires_grad=True)
        with nullcontext() if way == "compiled" else transforms:
            run(layer, x, torch.empty(8, dtype=torch.int64, device="meta")).sum().backward()

    with tn.use_backend("triton" if way == "triton" else "plain"):
        step(150_000)
        of_one_length = len(transforms.shapes)
        with torch.compiler.set_stance("fail_on_recompile"):
            for samples in range(150_333, 154_000, 333):
                step(samples)
    assert 0 < len(transforms.shapes) <= 2 * of_one_length


@pytest.mark.parametrize("name", ["front end", "Denoise"])
def test_the_frames_that_round_up_an_fft_change_nothing(name):
    layer, x = WITH_FFT[name](), 0.1 * noise(3, 3000).double()
    with accelerator():
        found = run(layer, x.to(DEVICE), [3000, 1700, 900]).cpu()
    assert_close(found, run(layer, x, [3000, 1700, 900]), 1e-9)


def updated(layer, x, lengths, labels):
    layer.update(x, lengths)
    return layer


FITS = {
    "global_update": lambda *batch: updated(tn.GlobalCMVN(3), *batch),
    "global_fit": lambda *batch: tn.GlobalCMVN(3).fit([batch]),
    "map_update": lambda *batch: updated(tn.MAPCMN(3), *batch),
    "pca": lambda *batch: tn.TemporalFilter(3, 5).fit_pca([batch]),
    "lda": lambda *batch: tn.TemporalFilter(3, 5).fit_lda([batch]),
    "mmse": lambda *batch: tn.MMSEEstimator().fit([batch]),
    "gmm": lambda *batch: DiagonalGMM(2, 3).fit([batch], 1),
    "gmm_set": lambda *batch: DiagonalGMM(1, 3, 2).fit([batch], 1),
    "filterbank": lambda x, lengths, _: tn.FrontEnd(1000, num_channels=4, num_ceps=3, filterbank="pca").fit_filterbank(
        [(x.flatten(1) / 9, lengths * 3)]
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_fitting_reduces_on_the_device(name):
    batch = (noise(2, 3000, 3).double(), torch.tensor([3000, 2000]), (noise(2, 3000, seed=2) > 0).long())
    expected = FITS[name](*batch).state_dict()
    with accelerator() as device:
        found = FITS[name](*(tensor.to(DEVICE) for tensor in batch)).state_dict()
    assert 0 < max(device.fetched) < 2000  # fewer values than one column of one row has
    for key, value in expected.items():
        assert_close(found[key], value, 1e-6)
