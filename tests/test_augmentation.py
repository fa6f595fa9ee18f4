"""Rooms, speeds and masks against SciPy and against what they should measure; and ``torchnorm augment``."""

import json
import os

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import torch
from kit import assert_close, noise, resampled_by_scipy

import torchnorm as tn
from torchnorm import functional as F
from torchnorm.cli import main
from torchnorm.io import read_audio, write_audio


def tone(hertz, size=16000):
    return 0.1 * torch.sin(2 * torch.pi * hertz * torch.arange(size, dtype=torch.float64) / 16000)


def in_room(x, taps, delay):
    wet = scipy.signal.fftconvolve(np.asarray(x, float), np.asarray(taps, float))[delay : delay + len(x)]
    return wet * np.linalg.norm(x) / np.linalg.norm(wet)


def test_add_noise_on_tensors_draws_as_release_0_1_did(every_path):
    clips, x, lengths = [noise(70, seed=3), noise(400, seed=4)], 0.1 * noise(8, 200), [200, 150, 60, 5] * 2
    y = tn.AddNoise(clips, (0, 20), 0.8, generator=torch.Generator().manual_seed(1))(x, lengths)
    for row, (which, where, applied, snr) in enumerate(torch.rand(8, 4, generator=torch.Generator().manual_seed(1))):
        clip, speech = clips[int(2 * which)], x[row, : lengths[row]]
        start = int(where * (len(clip) - len(speech) + 1 if len(clip) >= len(speech) else len(clip)))
        stretch = clip.repeat(5)[start : start + len(speech)]
        expected = speech + (applied < 0.8) * stretch * speech.norm() / stretch.norm() / 10**snr
        assert_close(y[row, : len(speech)], expected, 1e-5)


def test_real_rooms_equal_scipy_and_keep_the_time_and_the_level(shared, path):
    bank = tn.SoundBank(shared / "rooms", 16000)
    speech = read_audio(sorted((shared / "speech").glob("*.wav"))[0])[0]
    click = torch.zeros(8000).index_fill(0, torch.tensor(4000), 1)
    for taps in bank:
        assert_close(tn.Reverb(taps, align="peak")(speech), in_room(speech, taps, int(taps.abs().argmax())), 1e-4)
        heard = tn.Reverb(taps)(click).abs()
        assert heard[:3984].max() < 0.5 * heard.max() <= heard[4000]
        assert abs(tn.Reverb(taps)(speech).norm() / speech.norm() - 1) < 1e-5


@pytest.mark.parametrize("size", [50, 5000, 60000])
def test_the_direct_sound_is_found_before_a_louder_reflection(size, path):
    taps = 0.01 * noise(900)
    taps[[98, 100, 500]] = torch.tensor([0.55, -0.7, 1.0])
    x = 0.1 * noise(size, seed=2)
    assert_close(F.reverb(x, impulse_response=taps), in_room(x, taps, 100), 1e-4)
    assert_close(F.reverb(x, impulse_response=taps, align="peak"), in_room(x, taps, 500), 1e-4)


def test_each_row_draws_its_room():
    rooms, x = [torch.tensor([1.0, 0.3]), torch.tensor([0.0, 1.0, 0.0, -0.4])], 0.1 * noise(30)
    y = tn.Reverb(rooms, p=0.5)(x.expand(400, -1))
    choices = [x.numpy(), in_room(x, rooms[0], 0), in_room(x, rooms[1], 1)]
    counts = [int(((y - torch.from_numpy(choice)).abs().amax(1) < 1e-6).sum()) for choice in choices]
    assert sum(counts) == 400 and scipy.stats.chisquare(counts, [200, 100, 100]).pvalue > 0.01


@pytest.mark.parametrize(("up", "down"), [(10, 9), (10, 11), (2, 1), (1, 2), (1000, 937)])
def test_speed_equals_scipys_resampling(up, down, every_path):
    x = 0.1 * noise(300).double()
    y, length = F.speed_perturb(x, factor=down / up)
    assert_close(y, resampled_by_scipy(x, up, down), 1e-9)
    assert length == len(y)


def test_a_tone_changes_its_frequency_and_does_not_alias():
    for factor in (0.9, 1.1):
        y = F.speed_perturb(tone(3000), factor=factor)[0]
        assert_close(y[100:-100], tone(3000 * factor, len(y))[100:-100], 1e-4)
    assert F.speed_perturb(tone(7500), factor=1.25)[0][100:-100].abs().max() < 0.1 * 1e-3
    assert torch.equal(F.speed_perturb(tone(7500), factor=1)[0], tone(7500))


def test_each_row_draws_its_speed_and_sequential_passes_the_lengths_on():
    x = 0.1 * noise(300, 990)
    lengths = tn.SpeedPerturb()(x)[1]
    assert lengths.unique().tolist() == [900, 990, 1100] and lengths.unique(return_counts=True)[1].min() > 75
    drawn = 990 / tn.SpeedPerturb(continuous=True)(x)[1]
    assert scipy.stats.kstest(drawn, "uniform", (0.9, 0.2)).pvalue > 0.01
    y, length = tn.SpeedPerturb()(x[0])
    assert len(y) == length
    chain = tn.Sequential(tn.SpeedPerturb(0.5), tn.AddNoise(noise(99)), tn.LogMel(), tn.SpecAugment())
    assert chain(x[:2], [990, 480])[1].tolist() == [13, 7]
    assert chain.eval()(x[:2], [990, 480])[1].tolist() == [7, 4]


def test_rows_that_draw_no_speed_stay_whole_beside_faster_ones():
    x = 0.1 * noise(40, 100)
    y, lengths = tn.SpeedPerturb([1.25], p=0.5)(x)
    assert lengths.unique().tolist() == [80, 100] and torch.equal(y[lengths == 100], x[lengths == 100])


@pytest.mark.filterwarnings("error")
def test_masks_that_cannot_cover_all_columns_are_allowed():
    for layer in (tn.SpecAugment(freq_width=12), tn.SpecAugment(2, 27, 0.3), tn.SpecAugment(0, 27)):
        assert layer(noise(2, 50, 13)).any()
    assert tn.SpecAugment(2, 27).eval()(noise(2, 50, 13)).all()


def test_a_trained_chain_streams_in_eval():
    chain = tn.Sequential(tn.SpeedPerturb(), tn.Reverb(noise(9)), tn.Channel(), tn.KaldiFrontEnd(), tn.SpecAugment())
    x = 0.1 * noise(1, 2000)
    assert chain.lookahead is None and chain.eval().lookahead == 0
    assert_close(chain.stream(x, final=True)[0], tn.KaldiFrontEnd()(x)[0], 1e-5)


@pytest.mark.parametrize(
    ("options", "length", "widest"),
    [({"time_width": 7}, 100, 7), ({"time_share": 0.29}, 100, 29), ({"time_width": None, "time_share": 1}, 6, 6)],
)
def test_time_masks_are_uniform_inside_each_row(options, length, widest):
    layer = tn.SpecAugment(freq_masks=0, time_masks=1, time_warp=0, fill=-1, **options)
    masked = layer(torch.ones(6000, 120, 1), [length] * 6000)[:, :, 0] < 0
    widths, starts = masked.sum(1), masked.int().argmax(1)
    assert widths.max() == widest and scipy.stats.chisquare(widths.bincount()).pvalue > 0.01
    assert (masked.int().diff().abs().sum(1) <= 2).all() and masked[:, length - 1].any()
    spread = (starts + torch.rand(6000)) / (length - widths + 1)
    assert scipy.stats.kstest(spread[widths > 0], "uniform").pvalue > 0.01


def test_frequency_masks_the_mean_fill_and_p():
    x = noise(4000, 3, 20) + 5
    y = tn.SpecAugment(1, 27, 0.25, time_masks=0, fill="mean", p=0.5)(x)
    masked = y != x
    assert torch.equal(masked.all(1), masked.any(1)) and masked[:, 0].any(0).all()
    assert scipy.stats.chisquare(masked[:, 0].sum(1).bincount(), np.array([7, 1, 1, 1, 1, 1]) * 4000 / 12).pvalue > 0.01
    assert_close(y[masked], x.mean((1, 2), keepdim=True).expand_as(x)[masked], 1e-6)


def test_the_warp_is_piecewise_linear_and_moves_a_frame_by_at_most_its_limit():
    x = noise(30, 1).double()
    places = np.interp(np.arange(30), [0, 14, 29], [0, 10, 29])
    assert_close(F.spec_augment(x, warp=torch.tensor([10, 14]))[:, 0], np.interp(places, np.arange(30), x[:, 0]), 1e-12)
    ramp = torch.arange(40.0).expand(2000, -1)[:, :, None]
    moved = (tn.SpecAugment(0, time_masks=0, time_warp=3)(ramp, [30, 8] * 1000) - ramp)[:, :, 0]
    assert not moved[1::2, :8].any() and not moved[::2, [0, 29]].any()
    assert moved[::2, :30].abs().amax(1).round(decimals=4).unique().tolist() == [0, 1, 2, 3]


@pytest.fixture
def corpus(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k, name in enumerate(["speech/a.wav", "speech/deep/b.wav", "noise/n.wav", "noise/m.wav", "room.wav"]):
        write_audio(name, 0.2 * noise(300 if name == "room.wav" else 4000 + 900 * k, seed=k), 8000)
    (tmp_path / "chain.yaml").write_text("""
class_path: Sequential
init_args:
  layers:
    - {class_path: SpeedPerturb, init_args: {continuous: true}}
    - {class_path: Reverb, init_args: {impulse_responses: room.wav, sample_rate: 8000, align: peak}}
    - {class_path: AddNoise, init_args: {noises: noise, snr: [-10, 5], sample_rate: 8000}}
    - {class_path: KaldiFrontEnd, init_args: {sample_rate: 8000}}
""")
    return tmp_path


def augment(*flags, source="speech", out="out"):
    return main(["augment", source, "--config", "chain.yaml", "--out", out, *flags])


@pytest.mark.parametrize("silence", [0, 90000])
def test_the_recorded_draws_give_the_written_audio(corpus, silence):
    for name in ("noise/n.wav", "noise/m.wav"):
        write_audio(name, torch.nn.functional.pad(read_audio(name)[0], (silence, silence)), 8000)
    assert augment("--copies", "2") == 0
    records = [json.loads(line) for line in (corpus / "out/draws.jsonl").read_text().splitlines()]
    assert [record["output"] for record in records] == ["a-1.wav", "a-2.wav", "deep/b-1.wav", "deep/b-2.wav"]
    assert len({record["draws"][2]["snr"] for record in records}) == 4 and min(r["gain"] for r in records) < 1
    for record in records:
        speed, room, added = record["draws"]
        x = F.speed_perturb(read_audio(record["input"])[0], factor=speed["factor"])[0]
        taps = read_audio(room["impulse_response"])[0]
        x = in_room(x, taps, int(taps.abs().argmax()))
        stretch = np.tile(read_audio(added["noise"])[0], 3)[added["start"] :][: len(x)]
        x += stretch * np.linalg.norm(x) / np.linalg.norm(stretch) * 10 ** (-added["snr"] / 20)
        assert_close(read_audio(corpus / "out" / record["output"])[0], x * record["gain"], 1e-4)


def test_what_was_not_applied_is_recorded_so(corpus):
    write_audio("silent.wav", torch.zeros(900), 8000)
    config = corpus / "chain.yaml"
    config.write_text(config.read_text().replace("continuous: true", "p: 0"))
    assert augment(source="silent.wav") == 0
    speed, _, added = json.loads((corpus / "out/draws.jsonl").read_text())["draws"]
    assert (speed["applied"], speed["factor"], added) == (False, 1, {"layer": "AddNoise", "applied": False})


def test_an_input_that_is_replaced_by_one_of_its_size_is_done_again(corpus, capsys):
    assert augment() == 0
    written = os.stat("speech/a.wav")
    write_audio("speech/a.wav", 0.1 * noise(4000, seed=9), 8000)
    os.utime("speech/a.wav", ns=(written.st_atime_ns, written.st_mtime_ns + 10**9))
    assert os.stat("speech/a.wav").st_size == written.st_size
    assert augment() == 0 and "1 written to out, 1 already done" in capsys.readouterr().out


def test_augment_repeats_resumes_and_follows_the_seed_and_the_noises(corpus, capsys):
    def result(out):
        return (corpus / out / "a.wav").read_bytes()

    (corpus / "speech/bad.wav").write_text("no audio")
    assert augment() == 1 and "bad.wav" in capsys.readouterr().err
    assert augment(source="speech/a.wav", out="alone") == 0 and result("alone") == result("out")
    assert augment("--seed", "1", source="speech/a.wav", out="alone") == 0 and result("alone") != result("out")
    record = (corpus / "out/draws.jsonl").read_text()
    augment()
    assert "0 written to out, 2 already done" in capsys.readouterr().out
    assert (corpus / "out/draws.jsonl").read_text() == record
    (corpus / "noise/m.wav").unlink()
    augment()
    assert "2 written" in capsys.readouterr().out


def test_augment_draws_the_same_on_every_rank(corpus, monkeypatch):
    assert augment() == 0
    monkeypatch.setattr("torchnorm._core.processes.own_rank", lambda known=0: 1)
    assert augment(out="second") == 0
    assert (corpus / "second/a.wav").read_bytes() == (corpus / "out/a.wav").read_bytes()


def test_augment_refuses_what_it_cannot_do(corpus, capsys):
    assert main(["augment", "speech", "--config", "cmvn", "--out", "out"]) == 1
    assert "it would do nothing" in capsys.readouterr().err
    (corpus / "draws.jsonl").write_text("mine")
    assert augment(out=".") == 1 and (corpus / "draws.jsonl").read_text() == "mine"
    assert main(["extract", "speech", "--config", "chain.yaml", "--out", "features"]) == 0
    assert tn.io.read_features("features/a.npy").shape == (48, 23)
    config = corpus / "chain.yaml"
    config.write_text(config.read_text().replace("{sample_rate: 8000}", "{}"))
    assert augment() == 1 and "KaldiFrontEnd has 16000 Hz" in capsys.readouterr().err
