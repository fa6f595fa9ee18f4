"""``run``: its draws give the output by themselves, and replay it."""

import pytest
import scipy.signal
import torch
from augmented import Tremolo
from kit import ROOM, assert_close, front_end, noise
from torch import nn
from zoo import CASES

import torchnorm as tn
from torchnorm import functional as F

X = 0.1 * noise(8, 300)
LENGTHS = torch.tensor([300, 250, 0, 299, 120, 300, 1, 77])
NOISES = [noise(50, seed=2), noise(900, seed=3)]


def chain():
    return tn.Sequential(
        tn.SpeedPerturb(continuous=True, p=0.7),
        tn.Copies(tn.Gain(p=0.5), tn.Crop(200, p=0.6), p=0.8),
        tn.OneOf(tn.Reverb([ROOM, -ROOM[3:]], sample_rate=1000), tn.Sequential(Tremolo(), tn.Channel("random", 1000))),
        tn.AddNoise(NOISES, p=0.5),
        front_end(random_warp=(0.9, 1.1)),
        tn.SpecAugment(freq_width=2, time_warp=2, p=0.8),
    )


@pytest.mark.parametrize("name", CASES)
def test_run_gives_what_a_call_gives_and_always_the_lengths(name):
    case = CASES[name]
    layer, x, lengths = case.build(), case.input(2, 40), case.lengths([40, 30])
    torch.manual_seed(0)
    called = layer(x, lengths)
    torch.manual_seed(0)
    result = layer.run(x, lengths)
    y, counts = called if isinstance(called, tuple) else (called, torch.tensor(lengths))
    assert_close(result.x, y, 1e-6)
    assert torch.equal(result.lengths, counts) and result.rows.tolist() == [0, 1]
    with pytest.raises(TypeError, match="one record"):
        _, _ = result


def test_a_seed_gives_run_the_draws_of_a_call(every_path):
    layers = chain()
    torch.manual_seed(1)
    y, counts = layers(X, LENGTHS)
    torch.manual_seed(1)
    result = layers.run(X, LENGTHS)
    assert torch.equal(result.lengths, counts)
    assert_close(result.x, y, 1e-3)


def test_draws_are_named_as_the_modules_and_replay():
    layers = chain()
    first = layers.run(X, LENGTHS)
    assert list(first.draws) == ["0", "1", "1.0", "1.1", "2", "2.0", "2.1.0", "2.1.1", "3", "4", "5"]
    assert set(first.draws) <= dict(layers.named_modules()).keys()
    again = layers.run(X, LENGTHS, draws=first.draws)
    assert torch.equal(again.x, first.x) and not torch.equal(layers.run(X, LENGTHS).x, first.x)
    torch.testing.assert_close(again.draws, first.draws)
    as_lists = {name: {key: each.tolist() for key, each in own.items()} for name, own in first.draws.items()}
    assert torch.equal(layers.run(X, LENGTHS, draws=as_lists).x, first.x)


def test_the_draws_of_noise_are_in_real_units():
    result = tn.AddNoise(NOISES, p=0.6).run(X.double(), LENGTHS)
    draws = result.draws[""]
    assert draws["applied"].any() and not draws["applied"][2]  # that row is empty
    for row, length in enumerate(LENGTHS):
        expected = X[row, :length].double()
        if draws["applied"][row]:
            stretch = NOISES[draws["noise"][row]].repeat(9)[draws["start"][row] :][:length].double()
            expected = expected + stretch * expected.norm() / stretch.norm() * 10 ** (-draws["snr"][row] / 20)
        assert_close(result.x[row, :length], expected, 1e-9)


def test_the_draws_of_the_other_layers_go_into_their_functions():
    result = tn.SpeedPerturb(continuous=True, p=0.5).run(X, LENGTHS)
    expected = F.speed_perturb(X, LENGTHS, factor=result.draws[""]["factor"])[0]
    assert torch.equal(result.x[:, : expected.shape[1]], expected)
    result = tn.Gain(p=0.5).run(X)
    assert_close(20 * (result.x[:, 0] / X[:, 0]).log10(), result.draws[""]["db"], 1e-5)
    taps = noise(3, 5)
    result = tn.Channel(impulse_response=taps).run(X)
    for row, which in enumerate(result.draws[""]["impulse_response"]):
        assert_close(result.x[row], scipy.signal.lfilter(taps[which], 1, X[row]), 1e-5)
    frames = noise(8, 300, 20)
    result = tn.SpecAugment(p=0.5).run(frames, LENGTHS)
    drawn = {key: result.draws[""][key] for key in ("frames", "channels", "warp")}
    assert torch.equal(result.x, F.spec_augment(frames, LENGTHS, **drawn))


@pytest.mark.parametrize("tracked", [False, True])
def test_a_banks_draws_replay(tracked, tmp_path):
    for k, clip in enumerate(NOISES):
        tn.io.write_audio(tmp_path / f"{k}.wav", 0.1 * clip, 1000)
    bank = tn.SoundBank(tmp_path, 1000)
    x = X.clone().requires_grad_(tracked)  # with a gradient the bank sends windows, as it does to a GPU
    first = tn.AddNoise(bank).run(x, LENGTHS)
    for layer in (tn.AddNoise(bank), tn.AddNoise(list(bank))):
        assert_close(layer.run(x, LENGTHS, draws=first.draws).x, first.x, 1e-6)


def test_some_draws_can_be_given_and_the_others_are_drawn():
    given = {"": {"snr": torch.arange(8.0), "applied": torch.arange(8) != 3}}
    result = tn.AddNoise(NOISES, p=0.1).run(X, draws=given)
    assert torch.equal(result.x[3], X[3])
    snr = 20 * (X.norm(dim=1) / (result.x - X).norm(dim=1)).log10()
    assert_close(snr[4:], torch.arange(4, 8), 1e-4)
    assert torch.equal(tn.Gain(6).run(X, draws={"": {"applied": [False] * 8}}).x, X)


@pytest.mark.parametrize(
    ("layer", "draws", "message"),
    [
        (tn.Gain(), {"": {"db": [1.0]}}, r"has the shape \(1,\), but this batch needs \(8,\)"),
        (tn.Gain(), {"": {"gain": [1.0] * 8}}, "has 'gain', but that layer draws applied, db"),
        (tn.Gain(), {"3": {"db": [1.0] * 8}}, "draws has '3', but the layers that drew are ''"),
        (tn.Gain().eval(), {"": {"db": [1.0] * 8}}, "none, as in eval"),
        (tn.Crop(100), {"": {"start": [160] * 8}}, "'start' do not fit .* row 1"),
        (tn.Crop(100), {"": {"start": [0.5] * 8}}, "must hold integers"),
        (tn.AddNoise(NOISES), {"": {"noise": [2] * 8}}, "'noise' do not fit"),
        (tn.AddNoise(NOISES), {"": {"noise": [1] * 8, "start": [800] * 8}}, "'start' do not fit"),
        (tn.Reverb(ROOM), {"": {"impulse_response": [-1] * 8}}, "'impulse_response' do not fit"),
        (tn.SpeedPerturb(), {"": {"factor": [3.0] * 8}}, "'factor' do not fit"),
        (tn.OneOf(tn.Gain()), {"": {"branch": [1] * 8}}, "'branch' do not fit"),
    ],
)
def test_draws_that_do_not_fit_are_refused(layer, draws, message):
    with pytest.raises((TypeError, ValueError), match=message):
        layer.run(X, LENGTHS, draws=draws)


def test_run_never_reads_the_device():
    """A meta tensor has no values, so whatever would wait for a GPU fails on it."""
    layers = chain().to("meta")
    x, lengths = X.to("meta"), LENGTHS.to("meta")
    result = layers.run(x, lengths)
    assert all(values.is_meta for draws in result.draws.values() for values in draws.values())
    assert layers.run(x, lengths, draws=result.draws).x.shape == result.x.shape
    assert len(result.follow(x)[0]) == len(result.rows) == 24
    assert result.follow_labels(torch.zeros(8, 50, device="meta"), hop=6)[0].shape == result.x.shape[:2]


def test_no_layer_keeps_its_draws():
    layer = tn.Gain()
    before = dict(vars(layer))
    layer.run(X)
    assert vars(layer) == before and not layer._source._recent_calls


def test_a_layer_that_stands_twice_has_draws_for_each_place():
    twice = tn.Gain()
    result = tn.Sequential(twice, twice).run(X)
    assert_close(result.x, F.gain(X, db=result.draws["0"]["db"] + result.draws["1"]["db"]), 1e-5)


class TestAUsersAugmentation:
    @pytest.mark.parametrize("dtype", [torch.float64, torch.int16])
    def test_the_base_owns_p_the_padding_and_the_dtype(self, dtype):
        x = (X * 20000).to(dtype) if dtype == torch.int16 else X.to(dtype)
        x[4, 120:] = 7 if dtype == torch.int16 else torch.nan
        torch.manual_seed(0)
        result = Tremolo(p=0.5).run(x, LENGTHS)
        assert result.x.dtype == dtype and not result.x[4, 120:].any()
        for row in (0, 1, 3, 5, 7):
            is_same = torch.equal(result.x[row, : LENGTHS[row]], x[row, : LENGTHS[row]])
            assert is_same != result.draws[""]["applied"][row]
        assert torch.equal(Tremolo().eval()(x[:2]), x[:2])

    def test_it_goes_through_a_configuration(self, tmp_path):
        tn.io.save_config(tmp_path / "a.yaml", tn.OneOf(Tremolo((0.2, 0.3), 0.5), nn.Identity(), weights=[3, 1]))
        loaded = tn.io.load_config(tmp_path / "a.yaml")
        assert (loaded.weights, loaded.layers[0].depth, loaded.layers[0].p) == ((3, 1), [0.2, 0.3], 0.5)

    def test_a_class_that_cannot_be_built_again_is_not_described(self):
        class Local(Tremolo):
            pass

        with pytest.raises(ValueError, match="define it at the top of a module"):
            tn.io.to_config(Local())
        layer = Tremolo()
        del layer.depth
        with pytest.raises(ValueError, match="must keep its argument depth"):
            tn.io.to_config(layer)

    def test_its_mistakes_are_named(self):
        layer = Tremolo()
        layer.transform = lambda x, lengths, draws: x[:, 1:]
        with pytest.raises(ValueError, match="set changes_length = True"):
            layer(X)
        layer.draw = lambda x, lengths: {"depth": 0.5}
        with pytest.raises(ValueError, match="must give 'depth' as a tensor with a value for each row"):
            layer(X)
