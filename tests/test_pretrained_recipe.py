"""``recipes.pretrained``, and the preset ``denoise``."""

import json

import pytest
import torch
from kit import DATA, assert_close, noise

import torchnorm as tn
from recipes.pretrained.__main__ import main as measure
from recipes.pretrained.corpus import half_of, read_split, sample_of, words_of
from recipes.pretrained.recognizer import treatment
from recipes.pretrained.report import fewer_errors
from torchnorm.cli import main
from torchnorm.io import read_audio, write_audio

MODEL = "facebook/wav2vec2-base-960h"


def snr(x, clean):
    return float(20 * (clean.norm() / (x - clean).norm()).log10())


def test_the_preset_cleans_a_noisy_row_and_leaves_a_clean_one_beside_it():
    words = read_audio(DATA / "julius" / "b.wav")[0][:40000]
    clean = torch.nn.functional.pad(words, (4000, 4000)) + 1e-4 * noise(48000)
    noisy = tn.functional.add_noise(clean, noise=noise(48000, seed=2), snr=5)
    y = tn.io.load_config("denoise")(torch.stack([noisy, clean]), [40000, 48000])
    assert snr(y[0, :40000], clean[:40000]) > snr(noisy[:40000], clean[:40000]) + 5
    assert_close(y[1], clean, 1e-5)


def test_the_preset_leaves_babble_alone(shared):
    words, babble = read_audio(DATA / "julius" / "b.wav")[0], read_audio(shared / "noise" / "babble.flac")[0]
    noisy = tn.functional.add_noise(words, noise=babble[: len(words)], snr=5)
    assert_close(tn.io.load_config("denoise")(noisy), noisy, 1e-5)


def test_the_command_runs_the_preset_at_the_files_rate_and_a_file_at_its_own(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_audio("in.wav", 0.1 * noise(8000), 8000)
    x, layer = read_audio("in.wav")[0], tn.io.load_config("denoise")
    tn.io.save_config("own.yaml", layer)
    assert main(["denoise", "in.wav", "own.wav", "--config", "own.yaml"]) == 0
    assert_close(read_audio("own.wav")[0], layer(tn.io.resample(x, 8000, 16000)), 1e-3)
    assert main(["denoise", "in.wav", "out.wav", "--config", "denoise"]) == 0
    layer.sample_rate = 8000
    assert read_audio("out.wav")[1] == 8000
    assert_close(read_audio("out.wav")[0], layer(x), 1e-3)
    for flags, message in ((["denoise", "--alpha", "3"], "--alpha cannot"), (["cmvn"], "no layer for waveforms")):
        assert main(["denoise", "in.wav", "bad.wav", "--config", *flags]) == 1 and message in capsys.readouterr().err


def test_the_splits_share_no_speaker_and_no_noise_in_librispeechs_own_layout(tmp_path):
    for speaker in range(6):
        names = [f"{speaker}-9-{k}" for k in range(4)]
        for name in names:
            write_audio(tmp_path / f"{speaker}/9/{name}.flac", 0.1 * noise(400), 16000)
        (tmp_path / f"{speaker}/9/{speaker}-9.trans.txt").write_text("".join(f"{n} IT'S {n[-1]}\n" for n in names))
    dev, test = (read_split(tmp_path, 16000, split, 2) for split in ("dev", "test"))
    assert [{each.speaker for each in part} for part in (dev, test)] == [set("03"), set("1245")]
    assert [each.words for each in sample_of(dev, 2, 1)] == [["it's", "2"], ["it's", "3"]] * 2
    assert [half_of(torch.arange(4), split).tolist() for split in ("dev", "test")] == [[0, 1], [2, 3]]
    assert words_of(' "It\N{RIGHT SINGLE QUOTATION MARK}s well-known," he said.') == [
        "it's",
        "well",
        "known",
        "he",
        "said",
    ]
    with pytest.raises(ValueError, match="takes waveforms"):
        treatment("mfcc", 16000)


def test_the_intervals_are_paired():
    """The speakers differ widely, but each loses just half of the errors. Then one of two does."""
    before = [{"errors": [2, 40, 8, 100]}]
    assert fewer_errors([{"errors": [1, 20, 4, 50]}], before) == (50, 50, 50)
    assert fewer_errors([{"errors": [5, 10]}], [{"errors": [10, 10]}]) == (25, 0, 50)


def test_the_preset_helps_wav2vec2_in_rain_and_a_run_resumes(shared, downloadable, tmp_path, capsys):
    downloadable(MODEL)
    folder = shared / "librispeech" / "test-clean"
    chosen = sorted(read_split(folder, 16000, "dev", 10), key=lambda each: len(each.audio))[:4]
    lines = [{"audio_filepath": str(folder / f"{each.key}.flac"), "text": " ".join(each.words)} for each in chosen]
    (tmp_path / "corpus.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))
    flags = ["--model", MODEL, "--data", str(tmp_path / "corpus.jsonl"), "--out", str(tmp_path / "out.md")]
    flags += ["--noise", str(shared / "noise" / "rain.flac"), "--snrs", "5", "--split", "test", "--dev-speakers", "0"]
    assert measure(flags) == 0
    records = [json.loads(line) for line in (tmp_path / "out.jsonl").read_text().splitlines()]
    clean, clean_treated, noisy, treated = (sum(record["errors"]) for record in records)
    assert clean == clean_treated <= 1 and treated < noisy
    page = (tmp_path / "out.md").read_text()
    capsys.readouterr()
    assert measure(flags) == 0 and capsys.readouterr().out == page + "\n"
