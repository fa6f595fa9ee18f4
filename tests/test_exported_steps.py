"""Exported steps and front ends in onnxruntime, on speech."""

import os
import random

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from kit import WIDTH, assert_close, noise, run
from test_steps import MORE, layer_and_input, serve
from torch.export import Dim
from zoo import STREAMING

import torchnorm as tn
from torchnorm._ops.plain.heq import quantile_magnitude

BOTH_AXES = {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}
ROWS = {0: Dim.DYNAMIC}
EXPORTED = [*STREAMING, *MORE] if os.environ.get("TORCHNORM_TEST_ALL_EXPORTS") else ["sliding_centred", "denoise_live"]


class Method(torch.nn.Module):
    def __init__(self, layer, name):
        super().__init__()
        self.layer, self.name = layer, name

    def forward(self, *arguments):
        return getattr(self.layer, self.name)(*arguments)


def session_of(module, inputs, shapes, path):
    torch.onnx.export(module.eval(), inputs, path, dynamic_shapes=shapes, dynamo=True, verbose=False)
    assert not {"DFT", "STFT"} & {node.op_type for node in onnx.load(path).graph.node}
    session = onnxruntime.InferenceSession(path)

    def call(*values):
        feed = {each.name: np.asarray(value) for each, value in zip(session.get_inputs(), values, strict=True)}
        return [torch.from_numpy(value) for value in session.run(None, feed)]

    return call


def exported_step(layer, chunk, path):
    state = layer.initial_state(2, chunk.shape[2] if chunk.ndim == 3 else None)
    inputs = (chunk, state, torch.tensor([chunk.shape[1], 3]), torch.tensor([False, True]))
    session = session_of(Method(layer, "step"), inputs, ((BOTH_AXES, dict.fromkeys(state, ROWS), ROWS, ROWS),), path)

    def step(chunk, state, lengths, final):
        if chunk.shape[1] == 0:
            chunk = chunk.new_zeros(len(chunk), 1, *chunk.shape[2:])
        y, counts, *values = session(chunk, *state.values(), lengths, final)
        return y, counts, dict(zip(state, values, strict=True))

    return step


@pytest.mark.parametrize("name", EXPORTED)
def test_one_exported_step_serves_all_calls(name, tmp_path):
    layer, new_input = layer_and_input(name)
    layer.float()
    inputs = [new_input(frames).float() for frames in (1, 5, 40, 230)]
    step = exported_step(layer, torch.stack([inputs[2]] * 2), tmp_path / "step.onnx")
    first_state = layer.initial_state(1, None if inputs[0].ndim == 1 else WIDTH)
    for call in serve(step, first_state, inputs, random.Random(name), len(inputs[-1]) // 4):
        assert_close(torch.cat(call.outputs), run(layer, call.x[None])[0], 2e-3)


def test_a_voice_detector_behind_an_exported_step_on_overlapping_calls(shared, tmp_path):
    folder = shared / "models" / "fireredvad"
    detector = onnxruntime.InferenceSession(folder / "fireredvad_vad.onnx")
    front = tn.KaldiFrontEnd(num_mel_bins=80, normalize=tn.GlobalCMVN.from_file(folder / "cmvn.ark"))
    speech = [tn.io.read_audio(path)[0] for path in sorted((shared / "speech").glob("*.wav"))[::2]]
    step = exported_step(front, noise(2, 1600) / 8, tmp_path / "step.onnx")
    for call in serve(step, front.initial_state(1), speech, random.Random(0), 4000):
        live, offline = torch.cat(call.outputs), front(call.x)[0]
        assert_close(live, offline, 1e-3)
        found, expected = (detector.run(None, {"feat": each.numpy()[None]})[0] for each in (live, offline))
        assert expected.min() < 0.1 and expected.max() > 0.9
        assert_close(found, expected, 1e-4)


def test_an_exported_log_mel_is_exact_on_real_and_on_band_limited_speech(shared, tmp_path):
    front = tn.LogMel()
    inputs = (noise(2, 8000) / 8, torch.tensor([8000, 5000]))
    session = session_of(front, inputs, (BOTH_AXES, ROWS), tmp_path / "front.onnx")
    paths = [sorted((shared / "speech").glob("*.wav"))[0], *sorted((shared / "fsdd").rglob("0_*_0.wav"))]
    errors = []
    for path in paths:
        x = tn.io.read_audio(path, 16000)[0][None]
        with tn.use_backend("plain"):
            exact = front(x.double())[0]
        errors.append([(y - exact).abs().max().item() for y in (session(x, [x.shape[1]])[0], front(x)[0])])
    exported, eager = torch.tensor(errors).T
    assert exported.max() <= eager.max() and exported[0] < 1e-4 and exported.max() < 0.05


def test_the_quantiles_for_runtimes_without_ndtri(monkeypatch):
    imbalance, count = torch.arange(0.0, 100_000), torch.tensor(100_000.0)
    exact = -torch.special.ndtri((count - imbalance).double() / (2 * count))
    monkeypatch.setattr(torch.onnx, "is_in_onnx_export", lambda: True)
    found = quantile_magnitude(imbalance, count)
    assert found[0] == 0 and (found - exact).abs().max() < 2e-6


@pytest.mark.parametrize("build", [tn.LogMel, tn.SlidingCMVN])
def test_a_stream_whose_state_changes_shape_refuses_to_be_exported(build):
    layer = build()
    x = noise(2, 1000) / 8 if build is tn.LogMel else noise(2, 7, WIDTH)
    with pytest.raises(RuntimeError, match=r"cannot be exported.*step"):
        torch.export.export(Method(layer, "stream"), (x, layer.stream(x[:, :0])[1]))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
def test_stack_can_be_traced():
    layer = tn.Stack(7, 6)
    traced = torch.jit.trace(layer, (noise(2, 30, WIDTH), torch.tensor([30, 9])))
    x, lengths = noise(3, 100, WIDTH), torch.tensor([100, 51, 0])
    assert all(torch.equal(*pair) for pair in zip(traced(x, lengths), layer(x, lengths), strict=True))
