"""What only the compiled code shows: its resources, its constants, and its arithmetic."""

import re

import interpreter
import numpy as np
import pytest
import torch
from cases import EVERYTHING, INPUTS, LAYERS, batch_of
from emulator.launching import compiled_for
from emulator.values import Fault
from kit import assert_close, noise, run, steady

import torchnorm as tn
from benchmarks.gpu import estimates, offline
from benchmarks.gpu.cases import CASES, FRAMES, ROWS
from torchnorm._ops import first_use


@pytest.mark.parametrize("name", CASES)
def test_no_kernel_is_compiled_again_for_another_length(name, capability):
    assert not offline.recompiled_for_other_lengths(name, f"sm_{capability}")


@pytest.mark.parametrize("name", estimates.FRONT_ENDS if EVERYTHING else ["kaldi_fbank"])
def test_the_fused_front_end_takes_few_instructions_and_no_tf32(name):
    launch = CASES[name].traffic("triton").forward.kernels[0]
    assert 500 < estimates.warp_instructions(launch) / (ROWS * FRAMES) <= 1500
    assert not offline.compile_for(launch, offline.TARGETS["sm_86"]).spilled_bytes
    assert "tf32" not in compiled_for(launch, 86).asm["ptx"]


def rounded_constants(ttir):
    """Numbers in float64 code that went through float32. Each has few bits, though not few decimal digits."""
    numbers = map(float, re.findall(r"arith.constant (?:dense<)?(-?\d\.\d+[eE][-+]\d+|-?\d+\.\d+)>? : \S*f64", ttir))
    with np.errstate(over="ignore"):
        return {each for each in numbers if float(np.float32(each)) == each and float(f"{each:.12g}") != each}


@pytest.mark.parametrize("name", LAYERS if EVERYTHING else [n for n in LAYERS if LAYERS[n].usual_input == "float64"])
def test_float64_kernels_have_no_constant_that_was_rounded_to_float32(name, triton_device, capability):
    x, lengths = batch_of(INPUTS["float64"], LAYERS[name].takes)
    with tn.use_backend("plain"):
        layer = LAYERS[name].build(INPUTS["float64"].width)
    with interpreter.launches(run=False) as found:
        layer, x, lengths = layer.to("meta"), x.to("meta"), lengths.to("meta")
        run(layer, x, lengths)
        run(layer, x.requires_grad_(), lengths).abs().sum().backward()
    constants = set().union(*(rounded_constants(compiled_for(launch, capability).asm["ttir"]) for launch in found))
    assert not constants - {float(torch.finfo(torch.float32).eps), float(torch.finfo(torch.float32).tiny)}


def test_a_flat_row_has_no_gradient_in_float64(triton_device):
    x = torch.ones(3, 13, dtype=torch.float64, requires_grad=True)
    tn.HOCMN()(x[None], [3])[0, 0].sum().backward()
    assert not x.grad.any()


def test_the_middle_rank_gives_exactly_0(triton_device):
    assert not tn.HEQ(86)(torch.ones(41, 1)).any()


@pytest.mark.parametrize("length", [2**32 + 5, -5, 21])
def test_compiled_kernels_assert_on_the_lengths_that_they_get_unchecked(length, triton_device, monkeypatch):
    monkeypatch.setattr("torchnorm._core.batch._are_for_kernels", lambda lengths, data: True)
    monkeypatch.setattr("torchnorm._core.batch.is_readable", lambda lengths: False)
    assert tn.CMVN()(noise(3, 20, 13), torch.tensor([20, 0, 20]))[2].all()
    with pytest.raises(Fault, match="an assertion fails"):
        tn.CMVN()(noise(3, 20, 13), torch.tensor([20, length, 20]))


def test_a_kernel_that_spills_is_left_out_in_that_variant(triton_device, monkeypatch, ran):
    from torchnorm._ops.triton import launch

    monkeypatch.setattr(first_use, "is_checked_on", lambda device: True)
    monkeypatch.setattr(first_use, "_verdicts", {})
    x = noise(1, 20, 7)
    with monkeypatch.context() as patches, pytest.warns(RuntimeWarning, match=r"cmvn spills \d+ bytes") as caught:
        patches.setattr("torchnorm._ops.triton.tiles.Tile.warps", lambda tile: 1)
        patches.setitem(launch.OPTIONS, "maxnreg", 24)
        tn.CMVN()(x.double())
        ran.clear()
        y = tn.CMVN()(x.double())
    assert len(caught) == 1 and not ran
    assert_close(y, (x - x.mean(1)) / x.std(1, correction=0), 1e-5)
    tn.CMVN()(x)
    ran.clear()
    tn.CMVN()(x)
    assert ran == {("cmvn", "triton", "forward")}


@pytest.mark.parametrize("name", ["LogMel", "PCEN", "SpecAugment"])
def test_torch_compile_keeps_the_kernels_that_have_no_gradient(name, triton_device):
    x, lengths = batch_of(INPUTS["awkward"], LAYERS[name].takes)
    layers = [steady(LAYERS[name].build(39)) if name == "SpecAugment" else LAYERS[name].build(39) for _ in range(2)]
    with interpreter.launches() as found:
        y = run(torch.compile(layers[0], backend="aot_eager", fullgraph=True, dynamic=True), x, lengths)
    assert offline.name_of(found[0]).partition(".")[0] in ("features", "pcen", "masking")
    assert_close(y, run(layers[1], x, lengths), 1e-6)


@pytest.mark.parametrize("preset", ["kaldi_fbank", "whisper", "hocmn_paper"] if EVERYTHING else ["kaldi_fbank"])
def test_presets_on_speech(preset, shared, triton_device, ran):
    front = tn.io.load_config(preset)
    paths = sorted((shared / "speech").glob("*.wav"))
    rows = [tn.io.read_audio(path, int(front.sample_rate))[0] for path in (paths if EVERYTHING else paths[:2])]
    x, lengths = torch.nn.utils.rnn.pad_sequence(rows, True, torch.nan), list(map(len, rows))
    found, counts = front(x, lengths)
    assert ("features", "triton", "forward") in ran
    with tn.use_backend("auto"):
        expected, expected_counts = front(x.double(), lengths)
        on_the_cpu = front(x, lengths)[0]
    errors = [float((y - expected).abs().max()) for y in (found, on_the_cpu)]
    print(f"{preset}: {int(counts.sum())} frames, error {errors[0]:.1e}; on the CPU in float32 {errors[1]:.1e}")
    assert torch.equal(counts, expected_counts)
    assert errors[0] <= 1e-4 + 4 * errors[1]
