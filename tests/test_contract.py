"""The layer contract, over every layer, on every path and device."""

import copy
import pickle

import pytest
import torch
from kit import assert_close, run
from zoo import CASES, ON_TRITON, ONLY_ON_THE_CPU

import torchnorm as tn

FRAMES = [24, 15, 0, 1, 2, 5]
every_layer = pytest.mark.parametrize("name", CASES)
every_layer_of_single_rows = pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if not getattr(case.construct(), "mixes_rows", False)]
)
slow_in_interpreter = pytest.mark.slow_in_interpreter


def prepared(name, device, dtype=torch.float32):
    case = CASES[name]
    return case.build().to(device), case.input(len(FRAMES), FRAMES[0], dtype).to(device), case.lengths(FRAMES)


def output_and_gradients(layer, x, lengths):
    x = x.clone().requires_grad_()
    y = run(layer, x, lengths)
    weights = torch.linspace(-1, 2, y.numel(), device=y.device).sin().reshape(y.shape).to(y.dtype)
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], weights)


def repeatability(device):
    """On a GPU the plain gradients add in an order that changes from run to run."""
    return 1e-4 if device.type == "cuda" else 1e-6


def test_every_public_layer_is_covered():
    covered = {type(case.build()).__name__ for case in CASES.values()}
    apart = {"SoundBank", "Augmentation", "Result", "Copies"}  # the batch of the last one grows
    assert covered >= {name for name in tn.__all__ if name[0].isupper()} - apart


@every_layer_of_single_rows
@slow_in_interpreter  # test_kernels.py shows that on rows with NaN for padding they equal the definitions
def test_a_row_is_what_it_gives_alone_and_padding_is_zero(name, device):
    layer, x, lengths = prepared(name, device, torch.float64)
    y = run(layer, x, lengths)
    for row, length in enumerate(lengths):
        alone = run(layer, x[row, :length])
        assert_close(y[row, : len(alone)], alone, 1e-8)
        assert not y[row, len(alone) :].any()


@every_layer
@slow_in_interpreter  # likewise
def test_padding_is_never_read(name, device):
    layer, x, lengths = prepared(name, device)
    poisoned = x.clone()
    for row, length in enumerate(lengths):
        poisoned[row, length:] = torch.nan
    results = output_and_gradients(layer, poisoned, lengths)
    for actual, expected in zip(results, output_and_gradients(layer, x, lengths), strict=True):
        assert_close(actual, expected, repeatability(device))
    assert not results[1][poisoned.isnan()].any()


@every_layer_of_single_rows
def test_nan_stays_in_its_row(name, device):
    layer, x, lengths = prepared(name, device)
    expected = run(layer, x, lengths)
    x[1, 7] = torch.nan
    y = run(layer, x, lengths)
    assert y[1].isnan().any()
    assert not y[1, layer.run(x, lengths).lengths[1] :].any()
    assert_close(y[[0, 2, 3, 4, 5]], expected[[0, 2, 3, 4, 5]], 1e-6)


@every_layer  # a kernel computes float16 in float32, so in the interpreter that stands for both
@pytest.mark.parametrize("dtype", [pytest.param(torch.float32, marks=slow_in_interpreter), torch.float16])
def test_silence_and_constants_give_finite_results(name, device, dtype):
    layer, x, lengths = prepared(name, device, dtype)
    for value in (0.0, 0.3):
        results = output_and_gradients(layer, torch.full_like(x, value), lengths)
        assert all(result.isfinite().all() for result in results)
        if CASES[name].zeroes_constants:
            assert not results[0].any()
    assert all(result.isfinite().all() for result in output_and_gradients(layer, x, lengths))


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.takes == "features" and name not in ("bias", "vts")]
)
@pytest.mark.parametrize("scale", [1e-30, 1e25])
def test_extreme_features_give_finite_results(name, device, scale):
    layer, x, lengths = prepared(name, device)
    assert all(result.isfinite().all() for result in output_and_gradients(layer, x * scale, lengths)[:2])


@every_layer
def test_no_rows_no_frames_and_one_frame(name, device):
    layer, x, _ = prepared(name, device)
    y = run(layer, x)
    assert run(layer, x[:0]).shape == y[:0].shape
    is_cropped = any(isinstance(part, tn.Crop) for part in layer.modules())  # its padded length is fixed
    of_nothing = run(layer, x[:, :0])
    assert not of_nothing.any() and (is_cropped or of_nothing.shape == y[:, :0].shape)
    assert run(layer, x[0, :1]).shape[1:] == y.shape[2:]


@every_layer
@pytest.mark.parametrize("dtype", [torch.float16, pytest.param(torch.bfloat16, marks=slow_in_interpreter)])
def test_half_precision_is_computed_in_float32(name, device, dtype):
    layer, x, lengths = prepared(name, device, dtype)
    expected = run(layer, x.float(), lengths)
    with torch.autocast(device.type, dtype):
        assert_close(run(layer, x.float(), lengths), expected, 1e-6)
        y = run(layer, x, lengths)
    assert (y.dtype, y.device) == (dtype, x.device)
    assert_close(y, expected, torch.finfo(dtype).eps * (3 if name == "sequential" else 1))
    if not list(layer.parameters()):
        assert torch.equal(run(layer.to(dtype), x.float(), lengths), expected)


@every_layer
def test_forward_changes_neither_input_nor_state(name, device):
    layer, x, lengths = prepared(name, device)
    original, state = x.clone(), copy.deepcopy(layer.state_dict())
    first = run(layer, x, lengths)
    run(layer, x.flip(1) * 2)
    assert torch.equal(run(layer, x, lengths), first)
    first.detach().zero_()  # the output is no view of the input either
    assert torch.equal(x, original)
    assert all(torch.equal(value, state[key]) for key, value in layer.state_dict().items())


@every_layer
@slow_in_interpreter  # all kernels get their input made contiguous by the same code
def test_layout_and_form_of_lengths_do_not_matter(name, device):
    layer, x, lengths = prepared(name, device)
    expected = run(layer, x, lengths)
    assert_close(run(layer, x.mT.contiguous().mT, lengths), expected, 1e-4)
    for form in (torch.tensor(lengths), torch.tensor(lengths, dtype=torch.int32, device=device), tuple(lengths)):
        assert torch.equal(run(layer, x, form), expected)


@every_layer
def test_bad_lengths_are_refused(name):
    layer, x, lengths = prepared(name, "cpu")
    with pytest.raises(TypeError, match=r"lengths.*round\(\)\.long\(\)"):
        layer(x, torch.ones(len(x)))
    for bad in ([-1, *lengths[1:]], torch.tensor([x.shape[1] + 1, *lengths[1:]]), lengths[1:]):
        with pytest.raises(ValueError, match="lengths must"):
            layer(x, bad)


@every_layer
def test_pickles(name):
    layer, x, lengths = prepared(name, "cpu")
    assert torch.equal(run(pickle.loads(pickle.dumps(layer)), x, lengths), run(layer, x, lengths))
    assert type(layer).__name__ in repr(layer)


@every_layer
def test_kernels_equal_their_definitions(name, ran):
    layer, x, lengths = prepared(name, "cpu", torch.float64)
    ran.clear()
    with tn.use_backend("plain"):
        plain = output_and_gradients(layer.double(), x, lengths)
    assert not ran
    fused = output_and_gradients(layer, x, lengths)
    assert bool(ran) == (name in (*ONLY_ON_THE_CPU, *ON_TRITON) and name != "global")
    for actual, expected in zip(fused, plain, strict=True):
        assert_close(actual, expected, 1e-5)  # the slope of two-frame rows is near 1 / sqrt(eps)


@slow_in_interpreter  # test_kernels.py compares the first with the definition's, and the second is the definition's
@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(("heq", "codec"))])  # they are steps
def test_first_and_second_derivatives(name, device):
    case = CASES[name]
    layer, x = case.build().double().to(device), case.input(2, 14, torch.float64).to(device).requires_grad_()
    names = [name for name, _ in layer.named_parameters()]

    def function(x, *parameters):
        y = torch.func.functional_call(layer, dict(zip(names, parameters, strict=True)), (x, case.lengths([14, 9])))
        return y[0] if isinstance(y, tuple) else y

    options = {"fast_mode": True, "eps": 1e-7, "nondet_tol": 1e-9}
    assert torch.autograd.gradcheck(function, (x, *layer.parameters()), **options)
    assert torch.autograd.gradgradcheck(function, (x, *layer.parameters()), **options)


@pytest.mark.parametrize("name", ["cmvn", "sliding", "hocmn_windowed", "rasta", "front_end"])
def test_function_transforms(name):
    layer, x, _ = prepared(name, "cpu", torch.float64)
    assert_close(torch.func.vmap(lambda row: run(layer, row))(x), run(layer, x), 1e-9)
    expected = torch.autograd.grad(run(layer, x.requires_grad_()).sin().sum(), x)[0]
    assert_close(torch.func.grad(lambda x: run(layer, x).sin().sum())(x), expected, 1e-7)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if list(case.build().parameters())])
@pytest.mark.parametrize("step", [-1e4, 1e4])
def test_learnable_coefficients_stay_valid(name, step):
    layer, x, lengths = prepared(name, "cpu")
    assert all(gradient.any() for gradient in output_and_gradients(layer, x, lengths)[1:])
    for parameter in layer.parameters():
        parameter.data += step
    assert all(result.isfinite().all() for result in output_and_gradients(layer, x, lengths))
