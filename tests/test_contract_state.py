"""The layer contract under loaders, averagers, defaults and other devices, over every layer."""

import re
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pytest
import torch
import torchgen
from accelerator import DEVICE, accelerator
from averagers import OF_LAYERS
from kit import CORPUS, OTHER_CORPUS, assert_close, noise, run
from test_contract import every_layer, output_and_gradients, prepared
from zoo import CASES, STREAMING

import torchnorm as tn
from torchnorm._core import precision
from torchnorm.adaptation import DiagonalGMM, estimate_warp, pmc, vts

FITTED = [name for name, case in CASES.items() if case.fit]
STATEFUL = [name for name, case in CASES.items() if case.construct().state_dict()]


def assert_same_output(layer, name, tolerance=0.0):
    original, x, lengths = prepared(name, "cpu")
    assert_close(run(layer, x, lengths), run(original, x, lengths), tolerance)


@every_layer
@pytest.mark.parametrize("way", ["to_empty", "assign", "moved to meta"])
def test_a_layer_from_the_meta_device(name, way):
    case = CASES[name]
    with torch.device("cpu" if way == "moved to meta" else "meta"):
        layer = case.construct()
    if way == "moved to meta":
        layer.to("meta")
    if way != "assign":
        layer.to_empty(device="cpu")
    layer.load_state_dict(case.build().state_dict(), assign=way == "assign")
    assert_same_output(layer, name)


@every_layer
def test_only_stored_floats_of_a_fixed_shape_are_buffers(name):
    """Loaders empty other buffers, DDP broadcasts them, and averagers stumble over other dtypes and shapes."""
    layer, blank = CASES[name].build(), CASES[name].construct().state_dict()
    assert {key for key, _ in layer.named_buffers()} <= set(blank)
    assert all(
        value.is_floating_point() and value.shape == blank[key].shape for key, value in layer.state_dict().items()
    )
    assert all(parameter.ndim for parameter in layer.parameters())  # fully_shard needs an axis


@pytest.mark.parametrize(
    ("argument", "build"),
    [
        ("noise", lambda: tn.SpectralSubtraction(noise=torch.ones(5))),
        ("noises", lambda: tn.AddNoise(torch.ones(5))),
        ("impulse_response", lambda: tn.Channel(impulse_response=torch.ones(5))),
    ],
)
def test_a_constant_without_values_is_named(argument, build):
    with torch.device("meta"):
        layer = build()
        assert layer(torch.ones(4, 5)).is_meta
    with pytest.raises(RuntimeError, match=f"{argument} was given as a meta tensor"):
        layer.to_empty(device="cpu")(torch.ones(4, 5))


def test_statistics_from_a_file_survive_the_meta_device(tmp_path):
    CASES["global"].build().save(tmp_path / "cmvn.json", "wenet")
    with torch.device("meta"):
        layer = tn.GlobalCMVN.from_file(tmp_path / "cmvn.json")
    assert_same_output(layer.to_empty(device="cpu"), "global", 1e-6)


@pytest.mark.parametrize("averager", OF_LAYERS)
@pytest.mark.parametrize("name", STATEFUL)
def test_an_average_of_equal_states_is_that_state(name, averager):
    layer = CASES[name].build()
    averaged = OF_LAYERS[averager](CASES[name].construct(), [layer] * 5)
    for key, value in layer.state_dict().items():
        assert_close(averaged.state_dict()[key], value, 4 * torch.finfo(value.dtype).eps)
    assert_same_output(averaged, name, 1e-5)


@pytest.mark.parametrize("averager", ["espnet", "icefall", "swa"])
@pytest.mark.parametrize("name", FITTED)
def test_an_average_of_different_fits_lies_between_them(name, averager):
    one, other = (CASES[name].build(corpus) for corpus in (CORPUS, OTHER_CORPUS))
    averaged = OF_LAYERS[averager](CASES[name].construct(), [one, other])
    for key, value in averaged.state_dict().items():
        assert_close(value, (one.state_dict()[key] + other.state_dict()[key]) / 2, 1e-6)
    assert run(averaged, CASES[name].input(2, 30)).isfinite().all()


@pytest.mark.parametrize("averager", ["espnet", "swa"])
@pytest.mark.parametrize("name", sorted(set(FITTED) - {"map_updated", "fir_learnable"}))
def test_an_average_with_an_unfitted_state_is_refused(name, averager):
    case = CASES[name]
    averaged = OF_LAYERS[averager](case.construct(), [case.construct(), case.build(), case.build()])
    with pytest.raises(RuntimeError, match="average of fitted and unfitted states: fit it before"):
        run(averaged, case.input(2, 30))
    case.fit(averaged, CORPUS)
    assert_same_output(averaged, name)


@pytest.mark.parametrize("averager", ["espnet", "swa"])
def test_a_cold_map_cmn_in_an_average_only_lowers_the_weight(averager, tmp_path):
    case = CASES["map_updated"]
    warm, x = case.build(), case.input(2, 30)
    averaged = OF_LAYERS[averager](case.construct(), [case.construct(), warm])
    assert_close(averaged(x), tn.functional.map_cmn(x, None, warm.mean, warm.var, warm.weight / 2, 3), 1e-6)
    averaged.save(tmp_path / "stats", "espnet")
    assert_close(tn.io.read_statistics(tmp_path / "stats").mean, warm.mean, 1e-12)
    for layer in (averaged, warm):
        layer.update(x)
    assert_close(averaged(x), warm(x), 1e-6)


def test_histories_of_different_lengths_average_to_one_of_their_values():
    one, other = tn.MAPCMN(1), tn.MAPCMN(1)
    one.update(torch.full((1, 40, 1), 5.0))
    other.update(torch.full((3, 40, 1), 5.0))
    averaged = OF_LAYERS["espnet"](tn.MAPCMN(1), [one, other])
    averaged.update(torch.full((10, 1), 5.0))
    assert (averaged.count, averaged.mean, averaged.var) == (90, 5, 0)


def test_a_history_of_more_inputs_than_were_reserved():
    layer, x = tn.MAPCMN(1, history=10**9), torch.randn(1500, 1, 1)
    layer.update(x)
    fresh = tn.MAPCMN(1, history=10**9)
    fresh.load_state_dict(layer.state_dict())
    fresh.update(x[:1])
    assert_close(fresh.mean, (x.double().sum() + x[0, 0].double()) / 1501, 1e-12)


@every_layer
def test_backward_with_saved_tensors_on_the_host(name, path):
    layer, x, lengths = prepared(name, "cpu")
    with torch.autograd.graph.save_on_cpu():
        results = output_and_gradients(layer, x, lengths)
    for actual, expected in zip(results, output_and_gradients(layer, x, lengths), strict=True):
        assert torch.equal(actual, expected)


@every_layer
def test_a_first_call_in_inference_mode_does_not_spoil_training(name):
    case = CASES[name]
    layer, x = case.construct(), case.input(2, 20)
    with torch.inference_mode():
        case.fit and case.fit(layer, CORPUS)
        run(layer, x)
    assert output_and_gradients(layer, x, None)[1].any()


@contextmanager
def default(setting):
    """Meta stands for any default device: whatever lands on it has no values, and spoils the result."""
    if isinstance(setting, torch.dtype):
        torch.set_default_dtype(setting)
    else:
        torch.set_default_device(setting)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)
        torch.set_default_device(None)


def everything(layer, name, x, lengths):
    x = x.clone().requires_grad_()
    y = run(layer, x, lengths)
    streamed = [layer.stream(x, layer.stream(x)[1], final=True)[0]] if name in STREAMING else []
    return y, *torch.autograd.grad(y, x, y.detach().cos()), *streamed


@every_layer
@pytest.mark.parametrize("setting", ["meta", torch.bfloat16])
def test_the_default_device_and_dtype_do_not_matter(name, setting, path):
    original, x, lengths = prepared(name, "cpu")
    with default(setting):
        layer = original if list(original.parameters()) else CASES[name].build()  # parameters do follow them
        results = everything(layer, name, x, lengths)
    for actual, expected in zip(results, everything(original, name, x, lengths), strict=True):
        assert actual.dtype == expected.dtype and torch.equal(actual, expected)


def other_methods(device):
    """What the zoo does not reach, as a function of nothing but tensors on ``device``."""
    x = CORPUS[0][0].to(device)
    labels = (x[..., 0] > 2).long()
    audio = (0.1 * noise(2, 2000)).to(device)
    front = tn.FrontEnd(8000, "MFCC_0", num_channels=6, num_ceps=4).to(device)
    estimator = tn.MMSEEstimator(noise=x[0, 0].abs(), effective_bins=x.new_ones(1)).to(device).fit([x])
    gmm = DiagonalGMM(2, 5, 2).to(device).fit([(x, None, labels)], 1)
    single = DiagonalGMM.from_parameters(x.new_ones(1), x[0, :1], x[0, :1].abs())
    return [
        tn.TemporalFilter(5, 3).to(device).fit_mce([(x, None, labels)], steps=2)(x),
        estimator(x.abs()),
        estimator.estimate(x[0, 0].abs(), 3.0)[0],
        gmm(x),
        estimate_warp(audio, front_end=front, gmm=single, speakers=["a", "a"]),
        front(audio, warp=[0.9, 1.1])[0],
        *(method(x[0], x[1].abs() / 9, x[2], x[1].abs() / 9, front_end=front)[0] for method in (pmc, vts)),
        tn.Channel(impulse_response=audio[0, :9]).to(device)(audio),
        tn.AddNoise(audio, generator=torch.Generator().manual_seed(0)).to(device)(audio),
        tn.MAPCMN(5, mean=x[0, 0], var=x[0, 0].abs(), norm_vars=True).to(device)(x),
        tn.functional.hocmn(x, None, [3, 3, 3, 4, 5], 8, [10] * 5),
    ]


@cache
def other_methods_on_the_cpu():
    return other_methods("cpu")


@pytest.mark.parametrize("setting", ["meta", torch.bfloat16])
def test_the_defaults_do_not_matter_to_the_other_methods(setting):
    with default(setting):
        results = other_methods("cpu")
    assert all(map(torch.equal, results, other_methods_on_the_cpu()))


@cache
def operators_missing_on_mps():
    """Those that PyTorch's own table gives a kernel for the CPU, and none for Apple's GPUs, in any overload."""
    table = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    on_cpu, on_mps = set(), set()
    for entry in table.split("\n- func: ")[1:]:
        name = re.match(r"\w+", entry).group()
        devices = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^    ([\w, ]+):", entry))))
        on_cpu |= {name} if "CPU" in devices else set()
        on_mps |= {name} if "MPS" in devices else set()
    return tuple(getattr(torch.ops.aten, name) for name in on_cpu - on_mps)


@pytest.fixture
def like_mps(monkeypatch):
    monkeypatch.setattr(precision, "_WITHOUT_FLOAT64", (DEVICE.type,))
    return accelerator(lacks=(torch.float64, torch.complex128, *operators_missing_on_mps()))


@every_layer
def test_on_a_device_like_apples(name, like_mps):
    original, x, lengths = prepared(name, "cpu")
    layer = CASES[name].construct()
    with like_mps:
        layer.to(DEVICE)
        if name in FITTED:
            CASES[name].fit(layer, [(x.to(DEVICE), counts) for x, counts in CORPUS] if "mmse" not in name else CORPUS)
        with torch.no_grad():
            y = run(layer, x.to(DEVICE), lengths)
            if name in STREAMING:
                assert layer.stream(x.to(DEVICE))[0].device == DEVICE
        assert y.device == DEVICE
        y = y.cpu()
    assert_close(y, run(original, x, lengths), 1e-4)


def test_the_other_methods_on_a_device_like_apples(like_mps):
    with like_mps:
        results = [result.cpu() for result in other_methods(DEVICE)]
    for actual, expected in zip(results, other_methods_on_the_cpu(), strict=True):
        assert_close(actual, expected, 1e-4)


def test_the_far_tail_of_heq_without_ndtri(like_mps):
    x = torch.arange(300_000.0)[:, None]
    with like_mps:
        y = tn.HEQ()(x.to(DEVICE)).cpu()
    assert_close(y, torch.special.ndtri((x.double() + 0.5) / len(x)), 1e-5)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.takes == "waveform"])
@pytest.mark.parametrize(("dtype", "bits"), [(torch.bfloat16, 8), (torch.float16, 11)])
def test_a_waveform_in_half_precision_gets_a_warning(name, dtype, bits):
    layer, x, lengths = prepared(name, "cpu", dtype)
    with pytest.warns(UserWarning, match=f"only {bits} bits.*int16"):
        layer(x, lengths)


def test_lengths_are_checked_on_a_device_without_assertions():
    with accelerator(), pytest.raises(IndexError, match="out of bounds"):
        tn.CMVN()(torch.ones(2, 5, 3).to(DEVICE), torch.tensor([5, 6]).to(DEVICE))
