"""``Resample`` against tones and against SciPy, and the resampling of files."""

import pytest
import torch
from kit import assert_close, noise, resampled_by_scipy

import torchnorm as tn
from torchnorm import functional as F

PAIRS = [(44100, 16000), (48000, 8000), (8000, 16000), (16000, 22050), (16001, 16000)]
EDGE = 400  # samples, in which the filter sees a tone start or stop


def tones(hertz, rate, size):
    return torch.sin(2 * torch.pi * torch.as_tensor(hertz).double()[:, None] * torch.arange(size) / rate)


def decibels(y):
    return 20 * y[..., EDGE:-EDGE].abs().amax(-1).log10()


@pytest.mark.parametrize(("up", "down"), [(2, 1), (1, 3), (160, 441)])
def test_it_equals_scipy_and_its_gradient_is_the_transpose(up, down, every_path, ran):
    x = (0.1 * noise(300)).double().requires_grad_()
    y, length = F.resample(x, orig_freq=100 * down, new_freq=100 * up)
    assert_close(y, resampled_by_scipy(x.detach(), up, down), 1e-9)
    assert length == len(y)
    weights = noise(len(y), seed=2).double()
    assert_close(torch.autograd.grad(y, x, weights)[0], resampled_by_scipy(weights, down, up)[:300] * up / down, 1e-9)
    assert {kernel.direction for kernel in ran} == (set() if every_path == "plain" else {"forward", "backward"})


@pytest.mark.parametrize(("old", "new"), PAIRS)
def test_tones_pass_and_leave_no_alias_or_image(old, new):
    nyquist = min(old, new) / 2
    hertz = torch.linspace(0.01, 0.999, 60) * nyquist
    y = tn.Resample(old, new)(tones(hertz, old, old // 4).float())[0].double()
    exact = tones(hertz, new, y.shape[1])
    gains = (y * exact)[:, EDGE:-EDGE].sum(1) / exact[:, EDGE:-EDGE].square().sum(1)
    assert (20 * gains[hertz < 0.91 * nyquist].log10()).abs().max() < 0.1
    assert decibels(y - gains[:, None] * exact).max() < -80
    above = torch.linspace(nyquist, old / 2, 200)
    assert new > old or decibels(tn.Resample(old, new)(tones(above, old, old // 4).float())[0]).max() < -80


def test_equal_rates_change_nothing(every_path):
    x = 0.1 * noise(2, 50)
    assert torch.equal(tn.Resample(8000, 8000)(x)[0], x) and tn.Resample(8000, 8000).lookahead == 0


@pytest.mark.parametrize(("old", "new"), [(3, 2), (2, 3), (441, 160), (1, 1)])
def test_sample_by_sample_it_waits_for_its_lookahead_and_keeps_little(old, new):
    layer, x = tn.Resample(old, new), 0.1 * noise(1000)
    state, outputs, waits = None, [], []
    for place, sample in enumerate(x.split(1)):
        y, state = layer.stream(sample, state)
        done = sum(map(len, outputs))
        waits += [place - n * old // new for n in range(done, done + len(y))]
        outputs.append(y)
        assert state["samples"].shape[1] < 2 * layer.lookahead + old
    assert set(waits) == {layer.lookahead}
    assert_close(torch.cat([*outputs, layer.stream(x[:0], state, final=True)[0]]), layer(x)[0], 1e-5)


def test_speed_perturb_does_not_alias():
    above_nyquist = torch.tensor([0.001, 0.05, 0.12, 0.2])
    y = F.speed_perturb(tones((1 + above_nyquist) * 8000 / 1.25, 16000, 4000), factor=1.25)[0]
    assert decibels(y).max() < -80


def test_files_do_not_alias(tmp_path):
    tn.io.write_audio(tmp_path / "tone.wav", 0.9 * tones([8400], 44100, 44100)[0], 44100)
    assert decibels(tn.io.read_audio(tmp_path / "tone.wav", 16000)[0]) < -80


@pytest.mark.parametrize(("old", "new"), PAIRS)
def test_files_and_the_layer_give_the_same_length_and_timing(old, new):
    for size in (0, 1, 2, 1001, 9002):
        x = tones([700], old, size)[0].float()
        of_file, of_layer = tn.io.resample(x, old, new), tn.Resample(old, new)(x)[0]
        assert len(of_file) == len(of_layer) == -(-size * new // old)
    assert_close(of_file[EDGE:-EDGE], of_layer[EDGE:-EDGE], 2e-4)
