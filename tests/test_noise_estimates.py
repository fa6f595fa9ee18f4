"""The noise estimates that need no leading silence."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from kit import DATA, assert_close, noise
from torch.nn.functional import pad
from zoo import CASES

import torchnorm as tn
from recipes.noise_estimates import FORMS, gains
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
def test_the_default_does_no_harm_and_is_close_to_leading_where_that_is_right(name, shared):
    recording = read_audio(shared / "noise" / f"{name}.flac")[0]
    layers = [tn.SpectralSubtraction(), estimator(), tn.LogMMSE(), tn.SpectralSubtraction(noise_from="leading")]
    for snr in (0, 20):
        found = {form: gains(layers, real_speech(shared), form, recording, snr) for form in FORMS}
        assert min(each[:3].min() for each in found.values()) > -1
        assert found["whole"][0] > max(found["whole"][3] - 1, 0)
    assert found["cropped"][3] < -1  # at 20 dB


def real_speech(shared):
    return [read_audio(path)[0] for path in sorted((shared / "librispeech" / "test-clean").glob("*.flac"))[::48]]


@pytest.mark.parametrize("form", FORMS)
def test_the_default_leaves_clean_speech_nearly_alone(form, shared):
    assert gains([tn.SpectralSubtraction(), estimator(), tn.LogMMSE()], real_speech(shared), form, None).min() > 30


def test_auto_equals_the_mean_of_the_pauses_and_is_zero_without_enough_of_them(path):
    hiss = tn.FrontEnd().spectrum(0.01 * noise(32000))[0]
    loud = torch.arange(len(hiss))[:, None] % 50 < 30
    found = estimated(hiss * torch.where(loud, 30, 1))
    assert abs(decibels(found[0], hiss[~loud[:, 0]].mean(0))) < 0.2
    rising_and_falling = 10 ** ((torch.arange(40.0) - 20).abs() / -10)[:, None] * hiss[:40]
    assert not estimated(rising_and_falling).any()


@pytest.mark.parametrize("build", [lambda: tn.Denoise(tn.SpectralSubtraction()), lambda: tn.io.load_config("denoise")])
@pytest.mark.parametrize("edit", ["zeros", "dither", "fades", "fades and zeros"])
def test_an_editors_silences_and_fades_do_not_switch_it_off(build, edit):
    clean = read_audio(DATA / "julius" / "b.wav")[0][:40000]
    x = tn.functional.add_noise(clean, noise=noise(40000), snr=10)
    places = torch.arange(40000)
    fade = (torch.minimum(places, places.flip(0)) / 4000).clamp_max(1) if "fades" in edit else 1
    ends = 0 if edit == "fades" else 5600
    edited = pad(x * fade, (ends, ends)) + (edit == "dither") * noise(40000 + 2 * ends, seed=2) / 65536
    inner = slice(4000, 36000)
    plain, found = (
        decibels((y - clean)[inner], (x - clean)[inner]) for y in (build()(x), build()(edited)[ends:][:40000])
    )
    assert plain < -2 and found < plain + 0.5


def test_giving_noise_frames_means_that_they_hold_the_noise():
    x = noise(53, 4).abs() + 0.1
    assert_close(estimated(x, noise_frames=7)[20], x[:7].mean(0), 1e-6)


@pytest.mark.parametrize("layer", [tn.SpectralSubtraction(), tn.MMSEEstimator(snr_db=5), tn.LogMMSE()])
def test_the_default_names_the_estimate_for_streams(layer):
    for call in (lambda: layer.stream(torch.ones(9, 4)), lambda: tn.Denoise(layer).stream(torch.zeros(999))):
        with pytest.raises(RuntimeError, match="noise_from='running'"):
            call()


def test_running_equals_a_slow_loop(path):
    x = (noise(700, 3).abs() + 0.1).double()
    x[300:320] = 0
    x[450:] *= 5
    power, floor, age, expected = 0, torch.full((3,), torch.inf), 0, []
    for frame in x:
        power = 0.7 * power + 0.3 * frame**2
        age = age + 1 if frame.any() else 0
        floor = torch.minimum(floor * 10**0.003, power) if age > 8 else floor * 10**0.003
        share = min(max(age - 8, 0) / 120, 1)
        expected.append(share * 1.56 * (np.pi / 4) ** 0.5 * floor.sqrt() if share else 0 * frame)
    assert_close(estimated(x, noise_from="running"), torch.stack(expected), 1e-5)


def test_running_is_unbiased_and_follows_a_step():
    hiss = 0.01 * noise(4, 12 * 16000)
    hiss[:, 4 * 16000 :] *= 4
    x = tn.FrontEnd(preemphasis=0).spectrum(hiss)[0][:, :, 3:-3]
    found = estimated(x, noise_from="running")
    for part in (slice(150, 390), slice(950, None)):
        assert abs(20 * (found[:, part].mean() / x[:, part].mean()).log10()) < 0.4


def test_dry_mixes_the_input_back_in():
    x = 0.1 * noise(8000)
    wet, mixed = (tn.Denoise(tn.SpectralSubtraction(), dry=share)(x) for share in (0, 0.3))
    assert wet.norm() < 0.8 * x.norm()
    assert_close(mixed, 0.3 * x + 0.7 * wet, 1e-5)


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


def decibels(after, before):
    return float(20 * (after.norm() / before.norm()).log10())


@cache
def speech():
    """Two synthetic utterances in 5 s, with digital silence around them."""
    first, second = (read_audio(DATA / "julius" / name)[0] for name in ("a.wav", "c.wav"))
    return torch.cat([pad(first, (8000, 8000)), pad(second, (0, 64000 - len(first) - len(second)))])


@cache
def mmse_tables():
    return tn.MMSEEstimator().fit([tn.FrontEnd().spectrum(speech() + 1e-4 * noise(80000))]).state_dict()


def estimator(**options):
    layer = tn.MMSEEstimator(**options)
    layer.load_state_dict(mmse_tables())
    return layer


REDUCERS = {
    **{rule: partial(tn.SpectralSubtraction, 4, 0.1, rule) for rule in ("power", "julius")},
    "magnitude": partial(tn.SpectralSubtraction, 1.3, 0.1, "magnitude"),
    "log mmse": partial(tn.LogMMSE, noise_from="leading"),
    "mmse": estimator,
    "mmse with an snr": partial(estimator, snr_db=10),
}
SOURCES = {
    **{name: {"noise_from": name} for name in ("auto", "leading", "quietest", "minimum", "running")},
    "tracked": {"tracking": 0.95},
    "given": {"noise": tn.FrontEnd().spectrum(0.005 * noise(32000, seed=9))[0].mean(0)},
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("reducer", REDUCERS)
def test_each_layer_with_each_source_removes_noise_and_keeps_speech(reducer, source):
    """With and without digital zeros after it. The running minimum has the first 1.5 s to settle.

    An estimator that is told the SNR does less, since it expects speech in every bin.
    """
    layer, hiss = REDUCERS[reducer](**SOURCES[source]), 0.005 * noise(80000)
    of_noise_alone, in_pauses, of_speech = (-4, -4, 3) if "snr" in reducer else (-10, -6, 1)
    clean = tn.FrontEnd().spectrum(speech())[0][150:]
    late = slice(150, 150 + len(clean))
    for zeros in (0, 240000):
        alone, noisy = (tn.FrontEnd().spectrum(pad(x, (0, zeros)))[0] for x in (hiss, speech() + hiss))
        cleaned, is_pause, is_loud = layer(noisy)[late], clean.amax(1) == 0, clean > 5 * alone[late].mean(0)
        assert decibels(layer(alone)[late], alone[late]) < of_noise_alone
        assert decibels(cleaned[is_pause], noisy[late][is_pause]) < in_pauses
        assert abs(decibels(cleaned[is_loud], clean[is_loud])) < of_speech


def test_quietest_leaves_out_digital_silence_wherever_it_is(path):
    x, zeros = noise(53, 4).abs() + 0.1, torch.zeros(200, 4)
    expected = estimated(x, noise_from="quietest")[0]
    for parts in ((x, zeros), (zeros, x), (x[:9], 1e-7 + zeros, x[9:])):
        padded = torch.cat(parts)
        assert_close(estimated(padded, noise_from="quietest")[padded[:, 0] > 0.01][0], expected, 1e-6)
