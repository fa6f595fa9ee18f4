"""The noise estimates that need no leading silence."""

import numpy as np
import pytest
import torch
from kit import assert_close, noise
from zoo import CASES

import torchnorm as tn
from recipes.noise_estimates import gains
from torchnorm.cli import main
from torchnorm.io import read_audio, write_audio


def estimated(x, lengths=None, **options):
    """The noise, read off what a small subtraction takes away."""
    x = x.double()
    return (x - tn.SpectralSubtraction(1e-6, 0, "magnitude", **options)(x, lengths)) * 1e6


def test_quietest_is_the_mean_of_the_quietest_fifth(path):
    x = noise(2, 53, 4).abs() + 0.1
    found = estimated(x, [53, 4], noise_from="quietest")
    assert_close(found[0, 9], x[0, x[0].mean(1).argsort()[:10]].mean(0), 1e-6)
    assert_close(found[1, 2], x[1, x[1, :4].mean(1).argmin()], 1e-6)


def test_minimum_equals_a_slow_loop(path):
    x = (noise(400, 3).abs() + 0.1).double().numpy()
    smoothed = [np.average(x[: t + 1] ** 2, 0, 0.7 ** np.arange(t, -1, -1)) for t in range(400)]
    found = estimated(torch.from_numpy(x), noise_from="minimum").numpy()
    assert not found[:5].any()
    scale = np.array([found[t] / np.min(smoothed[max(t - 149, 5) : t + 1], 0) ** 0.5 for t in range(5, 400)])
    assert np.ptp(scale, 1).max() < 1e-6 and np.ptp(scale[149:]) < 1e-6 and (np.diff(scale[:150, 0]) > 0).all()


@pytest.mark.parametrize("rate", [8000, 16000])
def test_minimum_is_unbiased_and_follows_a_step(rate):
    hiss = 0.01 * noise(6, 6 * rate)
    hiss[:, 3 * rate :] *= 4
    x = tn.FrontEnd(rate, preemphasis=0).spectrum(hiss)[0][:, :, 3:-3]
    found = estimated(x, noise_from="minimum")
    for part in (slice(70, 150), slice(160, 290), slice(460, None)):
        assert abs(20 * (found[:, part].mean() / x[:, part].mean()).log10()) < 0.4


@pytest.mark.parametrize(
    "name", ["babble", "boat", "rain", "restaurant", "stream", "street_city", "street_park", "train", "wind"]
)
def test_on_speech_that_starts_at_once(name, shared):
    noise = read_audio(shared / "noise" / f"{name}.flac")[0]
    known, leading, quietest, minimum = gains(tn.SoundBank(shared / "speech", 16000), noise, 10)
    assert quietest > known - 1 and minimum > 0
    assert name != "street_city" or leading < -3


def test_the_estimator_takes_both_and_streams_the_minimum():
    layer, x = CASES["mmse_fixed_snr"].build(), CASES["mmse"].input(2, 400)
    layer.noise_from = "minimum"
    first, state = layer.stream(x[:, :250])
    assert_close(torch.cat([first, layer.stream(x[:, 250:], state)[0]], 1), layer(x), 1e-4)
    rms = estimated(x, noise_from="minimum").float() / (np.pi / 4) ** 0.5
    assert_close(layer(x), tn.functional.mmse_estimate(x, noise_rms=rms.abs(), tables=layer.tables, snr_db=5)[0], 1e-4)
    with pytest.raises(ValueError, match="tracking cannot be used"):
        layer.tracking = 0.9
    layer.noise_from = "quietest"
    found = layer(x[0])
    layer.noise = x[0, x[0].mean(1).argsort()[:80]].mean(0)
    assert_close(found, layer(x[0]), 1e-5)


@pytest.mark.parametrize("source", ["quietest", "minimum"])
def test_denoise_keeps_a_tone_at_the_very_start(source, tmp_path):
    x = 0.01 * noise(48000)
    x[:4000] += 0.3 * torch.sin(torch.arange(4000.0))
    write_audio(tmp_path / "in.wav", x, 16000)
    assert main(["denoise", str(tmp_path / "in.wav"), str(tmp_path / "out.wav"), "--noise-from", source]) == 0
    y = read_audio(tmp_path / "out.wav")[0]
    assert y[:4000].norm() > 0.9 * x[:4000].norm() and y[32000:].norm() < 0.75 * x[32000:].norm()
