"""Each effect against its physics or another tool."""

import io
import json

import librosa
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.stats
import soundfile
import torch
from kit import assert_close, noise
from torch import nn

import torchnorm as tn
from torchnorm import functional as F
from torchnorm.cli import main
from torchnorm.io._config import presets

RATE = 16000
HERTZ = np.fft.rfftfreq(RATE, 1 / RATE)
NEW = ["ColoredNoise", "Mix", "LowPass", "HighPass", "BandStop", "Equalizer", "Clip", "Distort", "Codec", "DropChunk"]
NEW += ["Shift", "Tempo", "PitchShift", "SimulatedReverb"]


def voice(pitch=113, seconds=2):
    time = torch.arange(seconds * RATE) / RATE
    return 0.1 * sum(torch.sin(2 * torch.pi * pitch * k * time) / k for k in range(1, 20))


def decibels(ratio):
    return 20 * np.log10(np.abs(np.asarray(ratio)) + 1e-30)


def responses(layer, rows=4):
    """Each row's complex gains, at whole hertz, and its draws."""
    result = layer.run(torch.zeros(rows, RATE).index_fill(1, torch.tensor(8000), 1))
    return np.fft.rfft(np.roll(result.x.numpy(), -8000, 1)), result.draws[""]


@pytest.mark.parametrize(("kind", "cutoffs"), [(tn.LowPass, (500, 7000)), (tn.HighPass, (200, 3000))])
@pytest.mark.parametrize("order", [2, 4])
def test_low_and_high_pass_have_butterworths_gains_and_no_phase(kind, cutoffs, order):
    gains, draws = responses(kind(cutoffs, order))
    for own, cutoff in zip(gains, draws["cutoff"].tolist(), strict=True):
        analog = scipy.signal.butter(order, cutoff, kind.__name__.lower(), analog=True)
        assert np.abs(own - np.abs(scipy.signal.freqs(*analog, HERTZ)[1])).max() < 0.01
    assert len(draws["cutoff"].unique()) == 4


def test_a_stopped_band_has_its_edges_where_they_were_drawn():
    gains, draws = responses(tn.BandStop((1000, 4000), (0.3, 0.8), relative=True))
    for own, (center,), (width,) in zip(gains, draws["center"].tolist(), draws["width"].tolist(), strict=True):
        assert np.abs(HERTZ[decibels(own) < -3][[0, -1]] - [center - width / 2, center + width / 2]).max() < 5
        assert decibels(own[round(center)]) < -50 and np.abs(own[np.abs(HERTZ - center) > width] - 1).max() < 0.005
    counts = (responses(tn.BandStop(count=(1, 3)), 60)[1]["width"] > 0).sum(1)
    assert counts.unique().tolist() == [1, 2, 3]


def test_the_equalizers_bands_have_their_drawn_gains():
    gains, draws = responses(tn.Equalizer())
    assert np.abs(decibels(gains[:, 125 * 2 ** np.arange(7)]) - draws["db"].numpy()).max() < 0.4


@pytest.mark.parametrize(("taps", "delay"), [(1, 0), (2, 1), (300, 0), (300, 299), (1025, 512)])
def test_the_filter_in_blocks_equals_scipy(taps, delay):
    x, response = noise(5, 120001), noise(5, taps, seed=2)
    expected = scipy.signal.fftconvolve(x.double(), response.double(), axes=1)[:, delay : delay + x.shape[1]]
    assert (F.channel(x, impulse_response=response, delay=delay) - torch.tensor(expected)).abs().max() < 1e-4


def test_colored_noise_has_its_slope_and_snr_and_never_repeats():
    x = voice(seconds=10).expand(6, -1)
    result = tn.ColoredNoise(exponent=(-2, 3)).run(x)
    added, draws = result.x - x, result.draws[""]
    assert np.abs(decibels(x.norm(dim=1) / added.norm(dim=1)) - draws["snr"].numpy()).max() < 0.01
    hertz, powers = scipy.signal.welch(added.numpy(), RATE, nperseg=2048)
    slopes = np.polyfit(np.log(hertz[16:-16]), np.log(powers[:, 16:-16].T), 1)[0]
    assert np.abs(slopes + draws["exponent"].numpy()).max() < 0.04
    first, second = (tn.ColoredNoise(0, 0)(x[:2]) - x[:2]).numpy()
    assert scipy.stats.kstest(first[::40] / first.std(), "norm").pvalue > 0.01
    for other, skipped in ((first, len(first)), (second, 0)):
        assert np.abs(scipy.signal.correlate(first, other)[skipped:]).max() < 0.03 * np.sum(first**2)


@pytest.mark.parametrize("build", [lambda: tn.Mix(p=0.8), lambda: tn.OneOf(nn.Identity(), tn.Sequential(tn.Mix()))])
def test_mix_adds_another_row_at_its_snr(build):
    lengths = [900, 500, 20, 0, 700, 900, 300, 800]
    x = torch.where(torch.arange(900) < torch.tensor(lengths)[:, None], noise(8, 900), torch.nan).requires_grad_()
    result = build().run(x, lengths)
    draws = list(result.draws.values())[-1]
    assert draws["applied"].sum() >= 2
    for row, length in enumerate(lengths):
        expected, other = x[row, :length], draws["row"][row]
        if draws["applied"][row] and length:
            added = x[other, : lengths[other]].repeat(50)[draws["start"][row] :][:length]
            expected = expected + added * expected.norm() / added.norm() * 10 ** (-draws["snr"][row] / 20)
            assert other != row
        assert_close(result.x[row, :length], expected, 1e-5)
    assert torch.autograd.grad(result.x.sum(), x)[0].isfinite().all()
    assert torch.equal(build()(x[0]), x[0])


def test_the_gradient_of_mix_reaches_the_added_row():
    x = noise(3, 12).double().requires_grad_()
    draws = tn.Mix().run(x).draws
    assert torch.autograd.gradcheck(lambda x: tn.Mix().run(x, draws=draws).x, x)


def test_a_short_noise_can_sound_once():
    x, event = torch.ones(200, 100), 1 + noise(30).abs()
    result = tn.AddNoise(event, 20, repeat=False).run(x, [60] * 200)
    places = -result.draws[""]["start"]
    assert (places.min(), places.max()) == (0, 30)
    for row, place in zip(result.x[:, :60] - 1, places.tolist(), strict=True):
        expected = torch.nn.functional.pad(0.1 * event / event.square().mean().sqrt(), (place, 30 - place))
        assert_close(row, expected, 1e-5)


def test_clip_is_hard_and_distort_adds_the_odd_harmonics_of_tanh():
    tone = 0.3 * torch.sin(2 * torch.pi * 100 * torch.arange(RATE) / RATE).double()
    assert_close(tn.Clip(0.5)(tone), np.clip(tone, -0.15, 0.15), 1e-9)
    y = tn.Distort(0.1)(tone)
    harmonics = torch.fft.rfft(y).abs()[100:400:100]
    assert abs(y.norm() / tone.norm() - 1) < 1e-9 and harmonics[1] < 1e-6 * harmonics[0]
    assert abs(harmonics[2] / harmonics[0] / (0.1**2 * 2 / 12) - 1) < 0.01  # a^2 / 12 for a small amplitude a


@pytest.mark.parametrize(("kind", "subtype"), [("mulaw", "ULAW"), ("alaw", "ALAW")])
def test_the_laws_equal_libsndfiles_on_every_sample(kind, subtype):
    samples, stream = torch.arange(-32767, 32768).short(), io.BytesIO()
    soundfile.write(stream, samples.numpy(), 8000, subtype, format="WAV")
    stream.seek(0)
    assert np.array_equal(tn.Codec(kind, sample_rate=8000)(samples), soundfile.read(stream, dtype="int16")[0])


@pytest.mark.parametrize("kind", ["mulaw", "alaw", "gsm", "mp3", "vorbis", "opus"])
@pytest.mark.parametrize("rate", [8000, 16000, 22050])
def test_a_codec_changes_the_speech_but_not_its_time(kind, rate, shared):
    speech = tn.io.read_audio(min((shared / "speech").glob("*.wav")), rate)[0]
    x = torch.stack([speech, speech]).requires_grad_()
    y = tn.Codec(kind, 0.9, sample_rate=rate)(x, [len(speech), 5000])
    coded = y[0].detach()
    assert abs(scipy.signal.correlate(coded, speech).argmax() - len(speech) + 1) <= 1
    assert 8 < decibels(speech.norm() / (coded - speech).norm()) < 45 and not y[1, 5000:].any()
    assert torch.equal(torch.autograd.grad(y.sum(), x)[0].sum(1), torch.tensor([len(speech), 5000.0]))
    if kind in ("mulaw", "alaw", "gsm"):
        hertz, powers = scipy.signal.welch(coded, rate)
        assert powers[hertz > 4200].sum() < 1e-6 * powers.sum()


def test_each_row_goes_through_its_own_codec():
    kinds = ["opus", "alaw", "gsm"]
    x = voice(seconds=1)[:3000].expand(9, -1)
    result = tn.Codec(kinds, 0.9).run(x, draws={"": {"kind": [0, 1, 2] * 3}})
    for row, kind in zip(result.x, kinds * 3, strict=True):
        assert_close(row, tn.Codec(kind, 0.9)(x[0]), 1e-5)


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("wrap", [False, True])
def test_a_shift_moves_the_row_and_its_labels(wrap, tracked):
    ramp = torch.arange(1.0, 101).expand(20, 100)
    result = tn.Shift((-130, 130), wrap, sample_rate=1000).run(ramp.clone().requires_grad_(tracked), [80] * 20)
    for row, shift in zip(result.x[:, :80].detach(), result.draws[""]["samples"].tolist(), strict=True):
        assert np.array_equal(
            row, scipy.ndimage.shift(ramp[0, :80], shift, order=0, mode="grid-wrap" if wrap else "constant")
        )
    assert torch.equal(result.follow_labels(ramp, hop=1, fill=0)[0], result.x)


def test_dropped_chunks_have_their_count_and_duration():
    result = tn.DropChunk((1, 3), (5, 10)).run(torch.ones(300, 4000), [3000] * 300)
    chunks = result.draws[""]["chunks"]
    widths = chunks.diff().squeeze(2)
    assert (widths > 0).sum(1).unique().tolist() == [1, 2, 3] and (widths[widths > 0].min(), widths.max()) == (80, 160)
    expected = torch.ones(300, 3000)
    for row, own in zip(expected, chunks.tolist(), strict=True):
        for start, end in own:
            row[start:end] = 0
    assert torch.equal(result.x[:, :3000], expected)


def share_at_harmonics(y, pitch):
    hertz, powers = scipy.signal.periodogram(y[500:-800], RATE, "hann")
    return powers[np.abs(hertz / pitch - np.round(hertz / pitch)) < 0.08].sum() / powers.sum()


@pytest.mark.parametrize("pitch", [71, 113, 290])
@pytest.mark.parametrize("factor", [0.5, 0.87, 1.3, 2])
def test_tempo_keeps_the_pitch_and_the_level(pitch, factor):
    x = voice(pitch)
    y, length = tn.Tempo(factor)(x)
    assert length == np.ceil(len(x) / factor) and share_at_harmonics(y, pitch) > 0.99
    assert abs(y[500:-800].std() / x.std() - 1) < 0.02
    assert_close(tn.Tempo(1)(x)[0], x, 1e-6)


@pytest.mark.parametrize("semitones", [-12, -2.5, 0, 4, 12])
def test_pitch_shift_gives_its_interval_and_keeps_the_time(semitones):
    x = voice(140)
    assert share_at_harmonics(tn.PitchShift(semitones)(x), 140 * 2 ** (semitones / 12)) > 0.99
    burst = torch.nn.functional.pad(x[:4000], (20000, 8000))
    loud = (tn.PitchShift(semitones)(burst).abs() > 0.05).nonzero()
    assert abs(loud[0] - 20000) < 320 and abs(loud[-1] - 24000) < 320


def test_on_real_speech_librosa_finds_the_shifted_pitch(shared):
    speech = tn.io.read_audio(min((shared / "speech").glob("*.wav")))[0]
    before, after = (librosa.yin(x.numpy(), fmin=80, fmax=400, sr=RATE) for x in (speech, tn.PitchShift(3)(speech)))
    assert abs(np.median(12 * np.log2(after / before)) - 3) < 0.1


@pytest.mark.parametrize("layer", [tn.Tempo(continuous=True), tn.PitchShift(), tn.Shift(), tn.SimulatedReverb()])
def test_a_target_is_cut_and_joined_as_the_mixture_is(layer):
    speech, other = voice(seconds=1).expand(3, -1), 0.1 * noise(3, RATE)
    result = layer.run(speech + other, [16000, 9000, 100])
    assert_close(result.follow(speech, "full")[0] + result.follow(other, "full")[0], result.x, 1e-4)


@pytest.mark.parametrize("rt60", [0.2, 0.45, 1.2])
def test_a_simulated_room_has_its_rt60_and_no_delay(rt60):
    from pyroomacoustics.experimental import measure_rt60

    heard = tn.SimulatedReverb(rt60)(torch.zeros(40, 24000).index_fill(1, torch.tensor(100), 1))
    assert max(abs(measure_rt60(row.numpy(), RATE, decay_db=30) / rt60 - 1) for row in heard) < 0.15
    assert (heard[:, :80].abs().amax(1) < 0.1 * heard[:, 100]).all() and len(heard[:, 100].unique()) == 40


@pytest.mark.parametrize(
    ("size", "source", "microphone", "rt60"),
    [([6, 4, 3], [1, 1.2, 1.5], [4.4, 2.1, 1.1], 0.5), ([3, 2.2, 2.5], [2, 1, 2], [0.6, 1.7, 1], 0.3)],
)
def test_the_early_part_is_that_of_pyroomacoustics(size, source, microphone, rt60):
    import pyroomacoustics as pra

    volume, surface = np.prod(size), 2 * sum(np.prod(size) / np.array(size))
    absorption = 1 - np.exp(-0.1611 * volume / (surface * rt60))
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=20, air_absorption=False)
    room.add_source(source).add_microphone(microphone).compute_rir()
    end = round((np.linalg.norm(np.subtract(source, microphone)) / 343 + 0.045) * RATE)
    band = scipy.signal.butter(4, [500, 6500], "bandpass", fs=RATE, output="sos")
    theirs = scipy.signal.sosfilt(band, room.rir[0][0])[pra.constants.get("frac_delay_length") // 2 :][:end]
    ours = scipy.signal.sosfilt(band, F.simulate_rooms(size, source, microphone, rt60)[0])[:end]
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: F.simulate_rooms([4, 4, 3], [5, 1, 1], [1, 1, 1], 0.3), "inside the room"),
        (lambda: F.simulate_rooms([40, 4, 3], [2, 1, 1], [1, 1, 1], 0.3), "size"),
        (lambda: F.simulate_rooms([[4, 4, 3]] * 2, [2, 1, 1], [1, 1, 1], [0.3] * 3), "one for each room"),
        (lambda: tn.LowPass(5000, sample_rate=8000), "below half the sample_rate"),
        (lambda: tn.Codec("aac"), "kinds must be one of"),
        (lambda: tn.Sequential(tn.Tempo(), tn.KaldiFrontEnd(8000))(voice()), "16000 Hz"),
    ],
)
def test_what_cannot_be_done_is_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use()


def test_every_effect_works_in_augment(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for pitch in (100, 150, 200):
        tn.io.write_audio(f"speech/{pitch}.wav", voice(pitch, 1), RATE)
    tn.io.save_config("all.yaml", tn.Copies(*(getattr(tn, name)() for name in NEW)))
    assert main(["augment", "speech", "--config", "all.yaml", "--out", "out"]) == 0
    records = [json.loads(line) for line in (tmp_path / "out/draws.jsonl").read_text().splitlines()]
    assert len(records) == 45 and {record["draws"][-1]["layer"] for record in records} == {"Copies", *NEW}
    for record in records:
        drawn = record["draws"][-1]
        x, y = (tn.io.read_audio(path)[0] for path in (record["input"], f"out/{record['output']}"))
        assert torch.equal(x, y) == (drawn["layer"] == "Copies" or drawn.get("factor") == 1)
        if drawn["layer"] == "Mix":
            added = tn.io.read_audio(drawn["row"])[0]
            assert drawn["row"] != record["input"] and torch.cosine_similarity(y - x, added, 0) > 0.999


@pytest.mark.parametrize("name", presets("augment"))
def test_a_preset_runs_and_lets_labels_follow(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in () if name == "robust" else ("musan/noise", "musan/speech", "musan/music", "noises", "rirs"):
        tn.io.write_audio(f"{folder}/a.wav", 0.1 * noise(900), RATE)
    result = tn.io.load_config(name).run(voice().expand(8, -1), [32000] * 7 + [9000])
    labels, counts = result.follow_labels(torch.ones(8, 200))
    assert result.x.isfinite().all() and torch.equal((labels == 1).sum(1), counts)
    assert len(result.x) == (40 if name == "speechbrain_ecapa" else 8)


def test_a_chain_without_a_front_end_takes_a_sample_rate():
    chain = tn.io.load_config("robust", sample_rate=8000)
    assert {getattr(layer, "sample_rate", None) for layer in chain.modules()} == {None, 8000}
