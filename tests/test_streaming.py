import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from zoo import CASES, STREAMING, assert_close, run

import torchnorm as tn


def streamed(layer, x, cuts):
    outputs, state, edges = [], None, [0, *sorted(cuts), x.shape[1]]
    for number, (start, stop) in enumerate(itertools.pairwise(edges), 2):
        chunk = x[:, start:stop].clone()
        y, state = layer.stream(chunk, state, final=number == len(edges))
        outputs.append(y.clone())
        chunk.fill_(torch.nan)  # callers reuse their buffers
    return torch.cat(outputs, 1)


@pytest.mark.slow_in_interpreter
@pytest.mark.parametrize("name", STREAMING)
def test_any_cut_equals_offline(name, device):
    case = CASES[name]
    layer = case.build().double().to(device)

    @settings(max_examples=15)
    @given(st.sampled_from([0, 1, 2, 3, 5, 9, 14, 40, 150]), st.lists(st.floats(0, 1), max_size=8))
    def check(frames, shares):
        x = case.input(2, frames, torch.float64).to(device)
        with torch.no_grad():
            assert_close(streamed(layer, x, [round(share * x.shape[1]) for share in shares]), run(layer, x), 1e-8)

    check()


@pytest.mark.parametrize("name", STREAMING)
def test_frame_by_frame_the_delay_is_the_lookahead_and_the_state_is_bounded(name):
    case = CASES[name]
    layer, x = case.build(), case.input(1, 330)[0]
    step = 6 if name.startswith("front_end") else 1
    state, emitted, delays, sizes = None, 0, [], []
    for count, chunk in enumerate(x[: 330 * step].split(step), 1):
        y, state = layer.stream(chunk, state)
        emitted += len(y)
        delays.append((max(count - 2, 0) if step > 1 else count) - emitted)
        sizes.append(sum(value.untyped_storage().nbytes() for value in state.values()))
    assert max(delays) == layer.lookahead or (
        name in ("sequential", "front_end_slots") and max(delays) < layer.lookahead
    )
    assert max(sizes[200:]) <= max(sizes[:200])


@pytest.mark.parametrize("name", sorted(set(CASES) - set(STREAMING)))
def test_whole_utterance_layers_say_what_to_use(name):
    case = CASES[name]
    with pytest.raises(RuntimeError, match=r"needs the whole utterance and cannot stream: \w+"):
        case.build().stream(case.input(1, 10))


def test_an_hour_of_audio_keeps_the_state_and_the_result():
    front = tn.FrontEnd(
        8000,
        "MFCC_E_D",
        spectral=tn.SpectralSubtraction(tracking=0.95),
        log_mel=tn.RASTA(),
        static=tn.Sequential(tn.MAPCMN(13), tn.SlidingCMVN(), tn.HOCMN(3, 100, 20, 20), tn.HEQ(20), tn.ARMA()),
    )
    minute, state, shapes, outputs = 0.1 * torch.randn(8000 * 60), None, [], []
    for _ in range(60):
        y, state = front.stream(minute, state)
        shapes.append({key: value.shape for key, value in state.items()})
        outputs.append(y)
    assert all(shape == shapes[0] for shape in shapes)  # a chunk's work follows from these shapes alone
    assert (outputs[-1] - outputs[-2]).abs().mean() < 0.01


def test_map_cmn_does_not_drift_in_float32():
    x = torch.randn(360_000, 2) + torch.tensor([60.0, -3.0])
    layer = tn.MAPCMN(2, mean=torch.zeros(2))
    expected = x.double() - x.double().cumsum(0) / (100 + torch.arange(1, len(x) + 1)[:, None])
    assert_close(streamed(layer, x[None], range(50, len(x), 50))[0], expected, 3e-5)


def test_sequential_streams_from_samples():
    chain = tn.Sequential(tn.RemoveDC(500), tn.FrontEnd(), tn.SlidingCMVN(20, 5))
    x = 0.1 * torch.randn(2, 8000, dtype=torch.float64)
    assert_close(streamed(chain, x, [0, 100, 777, 4000]), chain(x)[0], 1e-9)
    assert chain.lookahead == 8


def test_a_change_of_rows_is_refused():
    layer = tn.ARMA()
    with pytest.raises(ValueError, match="chunk must have the rows"):
        layer.stream(torch.zeros(3, 5, 4), layer.stream(torch.zeros(2, 5, 4))[1])
