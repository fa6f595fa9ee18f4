"""The choice of a back end, the first-use check, and the guard around PyTorch's private calls."""

import dataclasses
import importlib
import os
import re
import warnings
from pathlib import Path

import pytest
import torch
from kit import assert_close, python
from operations import CALLS
from torch.utils.checkpoint import checkpoint

import torchnorm as tn
from torchnorm._core import internals
from torchnorm._ops import backend, first_use


def test_use_backend_nests_and_restores(ran):
    x = torch.randn(5, 3)
    with pytest.raises(KeyError), tn.use_backend("plain"):
        tn.CMVN()(x)
        assert not ran
        with tn.use_backend("auto"):
            tn.CMVN()(x)
        assert ran == {("cmvn", "cpu", "forward")}
        raise KeyError
    tn.ARMA()(x)
    assert ("linear_filter", "cpu", "forward") in ran
    with pytest.raises(ValueError, match="name must be one of 'auto', 'plain', 'triton', got 'cuda'"):
        tn.use_backend("cuda")


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "auto"),
        ({"TORCHNORM_BACKEND": "plain"}, "plain"),
        ({"TORCHNORM_BACKEND": "triton"}, "triton"),
    ],
)
def test_the_environment_sets_the_default(environment, expected, monkeypatch):
    monkeypatch.setattr(os, "environ", environment)
    assert backend._name_from_environment() == expected
    environment["TORCHNORM_BACKEND"] = "gpu"
    with pytest.raises(ValueError, match="TORCHNORM_BACKEND must be one of"):
        backend._name_from_environment()


def test_triton_loads_late_is_not_needed_and_says_why_it_cannot_run():
    script = """
import sys, torch, torchnorm
x = torch.tensor([[1.0], [3.0]])
def refusal():
    try:
        torchnorm.CMVN()(x)
    except RuntimeError as error:
        return error
with torchnorm.use_backend("auto"):
    print(torchnorm.CMVN()(x).flatten().tolist(), "triton" in sys.modules)
sys.modules["triton"] = None
print(refusal())
del sys.modules["triton"]
print(refusal())
"""
    pytest.importorskip("triton")
    result, missing, on_cpu = python(script, TORCHNORM_BACKEND="triton").stdout.splitlines()
    assert result == "[-1.0, 1.0] False"
    assert "needs the package triton" in missing
    assert "TRITON_INTERPRET=1" in on_cpu


def test_layers_need_no_audio_library():
    script = """
import sys
sys.modules["soundfile"] = sys.modules["soxr"] = None
import torch, torchnorm
from torchnorm import adaptation, compat, functional
noise = torchnorm.AddNoise([torch.randn(900)])
chain = torchnorm.Sequential(noise, torchnorm.io.load_config("kaldi_fbank"), torchnorm.CMVN())
print(tuple(chain(0.1 * torch.randn(2, 1600))[0].shape))
try:
    torchnorm.io.write_audio("never.wav", torch.zeros(9), 16000)
except ImportError as error:
    print(error.name)
"""
    assert python(script, TORCHNORM_BACKEND="plain").stdout.splitlines() == ["(2, 8, 80)", "soundfile"]


def test_a_missing_private_call_means_the_plain_path(monkeypatch, ran):
    with monkeypatch.context() as patches:
        patches.delattr(torch._C, "_are_functorch_transforms_active")
        specification = importlib.util.spec_from_file_location("copy", internals.__file__)
        without = importlib.util.module_from_spec(specification)
        with pytest.warns(UserWarning, match="has no torch._C._are_functorch_transforms_active"):
            specification.loader.exec_module(without)
    monkeypatch.setattr(internals, "_transforms_active", without._transforms_active)
    assert_close(tn.CMVN()(torch.tensor([[1.0], [3.0]])), [[-1], [1]], 1e-7)
    assert not ran


def test_only_the_shim_calls_private_parts_of_pytorch():
    sources = Path(tn.__file__).parent.rglob("*.py")
    private = re.compile(r'(?<!")torch\._|forward_ad')  # a name in quotes is compared with a file's, not called
    users = [path.name for path in sources if private.search(path.read_text())]
    assert users == ["internals.py"]


@pytest.fixture
def first_use_on(triton_device, monkeypatch):
    """As on a GPU that has not been used yet."""
    monkeypatch.setattr(first_use, "is_checked_on", lambda device: True)
    monkeypatch.setattr(first_use, "_verdicts", {})
    monkeypatch.setattr(first_use, "_failed", set())
    return triton_device


ONE_FOR_EACH_OPERATION = {frozenset(call.operations): name for name, call in CALLS.items()}.values()


@pytest.mark.parametrize(
    ("name", "dtype"), [(name, torch.float16 if name in ONE_FOR_EACH_OPERATION else torch.float32) for name in CALLS]
)
def test_sound_kernels_pass_their_first_check(name, dtype, first_use_on):
    call = CALLS[name]
    if dtype == torch.float16 and call.takes == "complex":
        dtype = torch.float64
    call.results([30], 2, dtype, first_use_on)
    assert {variant[0] for variant, passed in first_use._verdicts.items() if passed} >= call.operations
    assert not first_use._failed


def scaled(function, factor):
    def broken(*arguments):
        result = function(*arguments)
        arguments[3 if len(arguments) == 4 else 4].mul_(factor)
        return result

    return broken


def uncompilable(*arguments):
    raise RuntimeError("ptxas failed")


@pytest.mark.parametrize(
    ("part", "damage", "message"),
    [
        ("forward", lambda sound: scaled(sound, 1.01), "disagrees with its definition"),
        ("forward", lambda sound: scaled(sound, torch.nan), "disagrees with its definition"),
        ("backward", lambda sound: scaled(sound, 0.99), "disagrees with its definition"),
        ("backward", lambda sound: uncompilable, r"does not compile or run \(RuntimeError: ptxas failed\)"),
    ],
)
def test_a_broken_kernel_warns_once_and_is_replaced(part, damage, message, first_use_on, monkeypatch, ran):
    from torchnorm._ops.triton import cmvn

    monkeypatch.setattr(cmvn, "KERNEL", dataclasses.replace(cmvn.KERNEL, **{part: damage(getattr(cmvn.KERNEL, part))}))
    x = torch.randn(20, 3, device=first_use_on, requires_grad=True)
    weights = torch.randn_like(x)
    with pytest.warns(RuntimeWarning, match=f"kernel for cmvn {message}") as caught:
        results = [tn.CMVN()(x), tn.CMVN()(x), tn.CMVN(eps=1e-12, mean_dims=3)(x.double())]
    assert len(caught) == 1
    expected = (x - x.mean(0)) / x.std(0, correction=0)
    for y in results:
        assert_close(y, expected, 1e-5)
        assert_close(*(torch.autograd.grad(z, x, weights, retain_graph=True)[0] for z in (y, expected)), 1e-5)
    tn.ARMA()(x)
    assert ("linear_filter", "triton", "forward") in ran  # the other kernels are still used


def test_the_check_moves_a_long_window_on_a_few_rows(first_use_on, monkeypatch):
    from torchnorm._ops.triton import sliding

    shapes = []
    sound = sliding.KERNEL.forward

    def halved(x, lengths, window, y):
        shapes.append(x.shape)
        sound(x, lengths, window._replace(before=window.before // 2), y)

    monkeypatch.setattr(sliding, "KERNEL", dataclasses.replace(sliding.KERNEL, forward=halved))
    with pytest.warns(RuntimeWarning, match="kernel for sliding_cmvn disagrees"):
        tn.SlidingCMVN(600)(torch.randn(64, 20, 2, device=first_use_on))
    assert [shape[0] for shape in shapes] == [3]


def test_the_check_runs_once_compiles_what_is_needed_and_leaves_no_trace(first_use_on):
    import interpreter

    x = torch.randn(2, 20, 3, device=first_use_on, requires_grad=True)
    state = torch.get_rng_state()
    with interpreter.launches() as found:
        checkpoint(tn.RASTA(), x, use_reentrant=False).sum().backward()
        first = len(found)
        tn.RASTA(0.9)(x[:, :11]).sum().backward()
    assert len(found) - first == 3  # one launch forward and two backward, and no second check
    assert len({(launch.kernel, launch.arguments[-2:]) for launch in found}) == 3
    assert torch.equal(torch.get_rng_state(), state)


def test_the_check_under_autocast_is_of_the_kernel_that_then_runs(first_use_on):
    import interpreter

    x = torch.randn(2, 20, 3, device=first_use_on).bfloat16()
    with torch.library._scoped_library("aten", "IMPL") as library:
        # CUDA's autocast widens the result of exp. The CPU's is made to do the same.
        library.impl("exp", lambda x: torch.e ** x.float(), "AutocastCPU")
        with torch.autocast(first_use_on.type, torch.bfloat16), interpreter.launches() as found:
            assert x.exp().dtype == torch.float32
            tn.CMVN()(x)
    assert [launch.arguments[0].dtype for launch in found] == [torch.bfloat16] * 2


def test_the_check_takes_lengths_of_a_narrow_dtype(first_use_on, monkeypatch, ran):
    monkeypatch.setattr("torchnorm._core.batch.checked_lengths", lambda lengths, *_: lengths)  # as on a GPU
    tn.CMVN()(torch.randn(2, 20, 3, device=first_use_on), torch.tensor([20, 9], dtype=torch.int8, device=first_use_on))
    assert list(first_use._verdicts.values()) == [True]


def test_an_unchecked_kernel_is_not_captured_in_a_graph(first_use_on, monkeypatch, ran):
    x = torch.randn(20, 3, device=first_use_on)
    tn.CMVN()(x)
    ran.clear()
    monkeypatch.setattr(first_use, "_is_capturing", lambda x: True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tn.ARMA()(tn.CMVN()(x))
    assert ran == {("cmvn", "triton", "forward")}
