"""The kernels, as Triton compiles them for a GPU, against the plain definitions in float64."""

import interpreter
import pytest
import torch
from cases import EVERYTHING, INPUTS, LAYERS, Input, batch_of
from kit import noise, run

import torchnorm as tn
from benchmarks.gpu.offline import declared_kernels, name_of

TOLERANCES = {torch.float64: 1e-9, torch.float32: 1e-4, torch.float16: 1e-3, torch.bfloat16: 8e-3}
ROUNDING_ALLOWANCE = 10  # times the error that the definition itself makes in the same precision
ZERO_CONSTANTS = (tn.CMVN, tn.SlidingCMVN, tn.RASTA, tn.HOCMN, tn.HEQ)
USUAL = [(name, layer.usual_input) for name, layer in LAYERS.items() if layer.usual_input]
OTHERS = [(name, given) for name in LAYERS for given in INPUTS if (name, given) not in USUAL]


def real(x):
    return torch.view_as_real(x).flatten(-2) if x.is_complex() else x


def results_of(layer, x, lengths):
    """The output without and with a graph, which may take different kernels, and then the gradients."""
    with torch.no_grad():
        inferred = run(layer, x, lengths)
    x = x.clone().requires_grad_()
    y = real(run(layer, x, lengths))
    weights = noise(*y.shape).mul(16).round() / 16  # exact in every dtype
    gradients = torch.autograd.grad(y, [x, *layer.parameters()], weights.to(y))
    return [real(result.detach()).cpu().double() for result in (inferred, y, *gradients)]


def errors_of(found, exact):
    """The largest error in each column of each row, relative to its own peak plus the usual one."""
    axis = 1 if exact.ndim > 1 else 0
    peaks = exact.abs().amax(axis)
    usual = peaks[peaks > 0].median() if peaks.any() else 1
    return (found - exact).abs().amax(axis) / (peaks + usual)


def assert_follows_its_definition(name, given, device):
    x, lengths = batch_of(given, LAYERS[name].takes)
    with tn.use_backend("plain"):
        layers = [LAYERS[name].build(given.width) for _ in range(3)]
        exact = results_of(layers[0], x.to(torch.promote_types(x.dtype, torch.float64)), lengths)
        rounded = results_of(layers[1], x, lengths)
    found = results_of(layers[2].to(device), x.to(device), lengths.to(device))
    assert not found[2][real(x).isnan()].any(), "the padding has a gradient"
    if isinstance(layers[0], tn.SpectralSubtraction) and not x.is_complex():
        found[2] = torch.where(x == 0, exact[2], found[2])  # a kink, at which the back ends take different slopes
    for place, (ours, plain, wanted) in enumerate(zip(found, rounded, exact, strict=True)):
        tolerance = TOLERANCES[x.dtype.to_real() if place < 3 else torch.float32]
        assert (errors_of(ours, wanted) <= tolerance + ROUNDING_ALLOWANCE * errors_of(plain, wanted)).all(), place
    if isinstance(layers[0], ZERO_CONSTANTS):
        assert not (found[0] * (exact[0] == 0).all(1, keepdim=True)).any(), "a constant column is not 0"


@pytest.mark.parametrize(("name", "given"), USUAL + OTHERS if EVERYTHING else USUAL)
def test_layer(name, given, triton_device):
    assert_follows_its_definition(name, INPUTS[given], triton_device)


def test_the_usual_cases_reach_every_kernel(triton_device):
    with interpreter.launches(run=False) as found:
        for name, given in USUAL:
            x, lengths = batch_of(INPUTS[given], LAYERS[name].takes)
            with tn.use_backend("plain"):
                layer = LAYERS[name].build(INPUTS[given].width).to("meta")
            x, lengths = x.to("meta"), lengths.to("meta")
            run(layer, x, lengths)
            real(run(layer, x.requires_grad_(), lengths)).sum().backward()
    assert set(map(name_of, found)) == declared_kernels()


@pytest.mark.parametrize(("rows", "strips"), [(8, 5), (16, 3), (32, 2)])
@pytest.mark.parametrize("name", ["CMVN", "RASTA"] if EVERYTHING else ["CMVN"])
def test_fewer_rows_get_narrower_strips(name, rows, strips, triton_device):
    with interpreter.launches() as found:
        assert_follows_its_definition(name, Input(tuple(range(80 - rows, 80)), 17), triton_device)
    assert found[0].programs == rows * strips


def test_streams_go_on_from_their_own_means(triton_device, ran):
    layer, x = tn.MAPCMN(5, 3, torch.ones(5)).to(triton_device), noise(3, 40, 5).to(triton_device)
    with tn.use_backend("plain"):
        expected = layer(x)
        _, _, state = layer.step(x, layer.initial_state(3), [0, 7, 20])
    y, _, _ = layer.step(torch.stack([x[0, :20], x[1, 7:27], x[2, 20:]]), state)
    assert ("map_cmn_by_row", "triton", "forward") in ran
    torch.testing.assert_close(y, torch.stack([expected[0, :20], expected[1, 7:27], expected[2, 20:]]))
