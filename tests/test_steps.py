"""Live calls that begin and end at different times, in batches: ``initial_state`` and ``step``."""

import random

import pytest
import torch
from kit import WIDTH, assert_close, front_end, log_mel, noise, run, seeded
from zoo import CASES, STREAMING

import torchnorm as tn
from torchnorm._ops.cpu import live, live_denoise

MORE = {
    "gaps_between_frames": lambda: tn.LogMel(1000, 8, 13, n_mels=2, drop_last_frame=True, pad_mode="replicate"),
    "stack_with_gaps": lambda: tn.Sequential(front_end(), tn.Stack(2, 5, 1, drop_last=True), tn.ARMA(1)),
    "whole_chain": lambda: tn.Sequential(
        tn.RemoveDC(50),
        tn.Resample(1500, 1000),
        front_end("FBANK_E_N_D", mel=tn.SpectralSubtraction(noise_from="minimum")),
        torch.nn.Sequential(tn.SlidingCMVN(9, 4), torch.nn.Identity()),
        tn.SpecAugment().eval(),
    ),
}


def layer_and_input(name):
    if name in MORE:
        return MORE[name]().double(), lambda frames: noise(6 * frames).double() / 8
    return CASES[name].build().double(), lambda frames: CASES[name].input(1, frames, torch.float64)[0].detach()


class LiveCall:
    def __init__(self, x, state):
        self.x, self.state, self.sent, self.outputs = x, state, 0, []


def serve(step, first_state, inputs, rng, longest):
    """Calls join, pause, change their batch and end at random. An ended call's state serves the next that joins."""
    waiting, ongoing, free, done = list(inputs), [], [], []
    while waiting or ongoing:
        if waiting and rng.random() < 0.6:
            ongoing.append(LiveCall(waiting.pop(), free.pop() if free else first_state))
        batch = rng.sample(ongoing, rng.randint(0, len(ongoing)))
        if not batch:
            continue
        counts = [min(rng.choice([0, 1, 2, rng.randint(0, longest)]), len(call.x) - call.sent) for call in batch]
        final = [call.sent + n == len(call.x) and rng.random() < 0.6 for call, n in zip(batch, counts, strict=True)]
        chunk = batch[0].x.new_full((len(batch), max(counts) + rng.randint(0, 2), *batch[0].x.shape[1:]), torch.nan)
        for row, call in enumerate(batch):
            chunk[row, : counts[row]] = call.x[call.sent : call.sent + counts[row]]
        state = {key: torch.cat([call.state[key] for call in batch]) for key in first_state}
        y, ready, new = step(chunk, state, counts, final)
        chunk.fill_(torch.nan)  # callers reuse their buffers
        assert {key: value.shape for key, value in new.items()} == {key: value.shape for key, value in state.items()}
        for row, call in enumerate(batch):
            assert not y[row, ready[row] :].any()
            before, call.state = call.state, {key: value[row : row + 1] for key, value in new.items()}
            call.outputs.append(y[row, : ready[row]])
            call.sent += counts[row]
            if final[row]:
                ongoing.remove(call)
                done.append(call)
                free.append(call.state)
            elif not counts[row]:
                assert ready[row] == 0 and all((before[key] == value).all() for key, value in call.state.items())
    return done


@pytest.mark.slow_in_interpreter
@pytest.mark.parametrize("name", [*STREAMING, *MORE])
def test_each_call_gets_what_forward_gives_it_alone(name, device):
    layer, new_input = layer_and_input(name)
    layer.to(device)
    inputs = [new_input(frames).to(device) for frames in (0, 1, 2, 5, 14, 40, 230)]
    first_state = layer.initial_state(1, None if inputs[0].ndim == 1 else WIDTH)
    with torch.no_grad():
        first_state = {key: value.to(device) for key, value in first_state.items()}
        for call in serve(layer.step, first_state, inputs, random.Random(name), len(inputs[-1]) // 4):
            assert_close(torch.cat(call.outputs), run(layer, call.x[None])[0], 1e-8)


def test_a_step_runs_on_the_kernels(every_path, ran):
    slots = {"spectral": tn.SpectralSubtraction(noise_frames=2), "normalize": tn.MAPCMN(4, 5, mean=torch.ones(4))}
    for layer, operations in [
        (tn.LogMel(1000, 128, 16, n_mels=4, normalize=tn.SlidingCMVN(9, 3)), {"features", "sliding_cmvn"}),
        (log_mel(**slots), {"analysis", "subtraction", "map_cmn_by_row"}),
    ]:
        x, lengths = noise(2, 100).double() / 8, [100, 40]
        with tn.use_backend("plain"):
            expected, expected_counts = layer(x, lengths)
            first, counts, state = layer.step(x[:, :60], layer.initial_state(2), [60, 25])
        ran.clear()
        rest, more, _ = layer.step(torch.stack([x[0, 60:], x[1, 25:65]]), state, [40, 15], True)
        assert {kernel.operation for kernel in ran} >= (set() if every_path == "plain" else operations)
        for row in range(2):
            y = torch.cat([first[row, : counts[row]], rest[row, : more[row]]])
            assert_close(y, expected[row, : expected_counts[row]], 1e-8)


@pytest.mark.parametrize("build", [lambda: tn.KaldiFrontEnd(1000), lambda: front_end("MFCC_E_N_D", static=tn.RASTA())])
def test_the_live_kernel_gives_the_states_and_the_features_of_the_plain_step(build, monkeypatch):
    layer, calls, advance = build(), [], live.LiveKernel.advance
    monkeypatch.setattr(live.LiveKernel, "advance", lambda *arguments: calls.append(1) or advance(*arguments))

    def both_ways(chunk, state, lengths, final):
        y, counts, new = layer.step(chunk, state, lengths, final)
        with tn.use_backend("plain"):
            expected, expected_counts, expected_state = layer.step(chunk, state, lengths, final)
        assert_close(y, expected, 1e-3)
        assert torch.equal(counts, expected_counts)
        assert all(torch.equal(new[key], expected_state[key]) for key in ("samples", "samples_count"))
        return y, counts, new

    serve(both_ways, layer.initial_state(1), [noise(n) / 8 for n in (0, 20, 99, 700)], random.Random(1), 90)
    assert calls
    with pytest.raises(ValueError, match="waveform reaches"):
        layer.step(torch.full((1, 200), 999.0), layer.initial_state(1))


@pytest.mark.parametrize("framing", [(16, 6), (9, 6), (8, 8)])
def test_the_live_denoiser_gives_the_states_and_the_samples_of_the_plain_step(framing, monkeypatch):
    layer = tn.Denoise(tn.SpectralSubtraction(1.5, 0.2, noise_from="running"), 1000, *framing, dry=0.1)
    calls, advance = [], live_denoise.advance
    monkeypatch.setattr(live_denoise, "advance", lambda *arguments: calls.append(1) or advance(*arguments))

    def both_ways(chunk, state, lengths, final):
        y, counts, new = layer.step(chunk, state, lengths, final)
        with tn.use_backend("plain"):
            expected, expected_counts, expected_state = layer.step(chunk, state, lengths, final)
        assert torch.equal(counts, expected_counts) and new.keys() == expected_state.keys()
        for key, value in {**new, "": y}.items():
            assert_close(value, expected_state[key] if key else expected, 1e-4)
        return y, counts, new

    inputs = [noise(n) / 8 for n in (0, 20, 99, 1500, 2000)]
    inputs[-1][900:1000] = 0
    for call in serve(both_ways, layer.initial_state(1), inputs, random.Random(1), 90):
        assert_close(torch.cat(call.outputs), layer(call.x), 1e-4)
    assert len(calls) > 20 and layer.lookahead == framing[0] - 1


def test_gradients_pass_through_the_state():
    layer = tn.Sequential(tn.RASTA(learnable=True), tn.Deltas(), tn.MAPCMN(3 * WIDTH)).double()
    x = noise(2, 20, WIDTH).double().requires_grad_()
    first, counts, state = layer.step(x[:, :9], layer.initial_state(2, WIDTH))
    rest, later_counts, _ = layer.step(x[:, 9:], state, final=True)
    y = torch.cat([first[:, : counts[0]], rest[:, : later_counts[0]]], 1)
    inputs = [x, *layer.parameters()]
    for found, expected in zip(*(torch.autograd.grad(z.cos().sum(), inputs) for z in (y, layer(x))), strict=True):
        assert_close(found, expected, 1e-9)


def test_padding_does_not_spoil_a_gradient():
    layer, x = tn.SpectralSubtraction(tracking=0.9, noise_frames=1, learnable=True), noise(2, 9, WIDTH).abs()
    x[1, 5:] = torch.nan
    y, _, _ = layer.step(x, layer.initial_state(2, WIDTH), [9, 5])
    gradients = (torch.autograd.grad(each.sum(), list(layer.parameters())) for each in (y, layer(x, [9, 5])))
    for found, expected in zip(*gradients, strict=True):
        assert_close(found, expected, 1e-4)


def test_a_complex_spectrum_keeps_its_phase():
    layer, x = tn.SpectralSubtraction(noise_frames=4, tracking=0.9), torch.complex(noise(30, 3), noise(30, 3, seed=2))
    (call,) = serve(layer.step, layer.initial_state(1, 3), [x], random.Random(0), 5)
    torch.testing.assert_close(torch.cat(call.outputs), layer(x))


def test_a_random_warp_lasts_for_a_call():
    front, x = front_end("FBANK", random_warp=(0.8, 1.2), generator=seeded()), noise(2, 200) / 8
    first, counts, state = front.step(x[:, :100], front.initial_state(2))
    rest, later_counts, _ = front.step(x[:, 100:], state)
    y = torch.cat([first[:, : counts[0]], rest[:, : later_counts[0]]], 1)
    assert state["warp"].unique().numel() == 2
    assert_close(y, front(x, warp=state["warp"][:, 0])[0], 1e-4)


def test_one_stream_needs_no_batch_axis():
    layer, x = tn.ARMA(), noise(9, WIDTH)
    y, count, _ = layer.step(x, layer.initial_state(1, WIDTH), final=True)
    assert_close(y[:count], layer(x), 1e-6)


def test_misuse_is_named():
    layer, x = tn.ARMA(), noise(2, 5, WIDTH)
    state = layer.initial_state(2, WIDTH)
    for call, error, message in [
        (lambda: layer.initial_state(2), ValueError, "features must be given"),
        (lambda: layer.step(x, layer.initial_state(3, WIDTH)), ValueError, "chunk must have the rows and columns"),
        (lambda: layer.step(x, layer.stream(x)[1]), ValueError, "initial_state"),
        (lambda: layer.step(x, None), TypeError, "initial_state"),
        (lambda: layer.step(x, state, final=[True]), ValueError, "final must hold a bool for each of the 2 rows"),
        (lambda: layer.step(x, state, final=[0.0, 1.0]), TypeError, "final must hold bools"),
        (lambda: layer.step(x, state, [6, 1]), ValueError, "lengths must be from 0"),
        (lambda: tn.Sequential(front_end(), tn.CMVN()).initial_state(1), RuntimeError, "CMVN needs the whole"),
        (lambda: tn.Sequential(layer, torch.nn.Tanh()).initial_state(1, 3), RuntimeError, "Tanh has no initial_state"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert tn.Sequential(tn.MAPCMN(7), layer).initial_state(4)["1.frames"].shape == (4, 4, 7)
