"""``torchnorm denoise`` on any recording, and the writers of audio. soundfile is the independent reader."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from kit import DATA, assert_close, noise

import torchnorm as tn
from torchnorm._formats.audio import writing
from torchnorm.cli import _cleaning, main
from torchnorm.io import FileFormatError, read_audio, write_audio

WORDS = read_audio(DATA / "julius" / "b.wav")[0][:40000]
STEREO = torch.stack([WORDS + 0.02 * noise(40000), 0.5 * WORDS.flip(0) + 0.003 * noise(40000, seed=2)])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cleaning, "_CHUNK_VALUES", 9001)  # so that every file has many chunks


def written(name, x=STEREO, rate=16000, subtype="FLOAT"):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    soundfile.write(name, x.T.numpy(), rate, subtype)
    return read(name)


def read(name):
    return torch.from_numpy(soundfile.read(name, dtype="float32", always_2d=True)[0].T)


def denoise(words):
    return main(["denoise", *words.split()])


def subtraction(rate=16000, **options):
    return tn.Denoise(tn.SpectralSubtraction(**options), rate)


@pytest.mark.parametrize(
    ("flags", "build"),
    [
        ("", subtraction),
        ("--tracking 0.9", lambda: subtraction(tracking=0.9)),
        *((f"--noise-from {name}", lambda name=name: subtraction(noise_from=name)) for name in ("leading", "running")),
        *((f"--noise-from {name}", lambda name=name: subtraction(noise_from=name)) for name in ("quietest", "minimum")),
        ("--config denoise", lambda: tn.io.load_config("denoise")),
        ("--config own.yaml", lambda: tn.Denoise(tn.LogMMSE(clean_snr_db=25, noise_from="running"), dry=0.1)),
        ("--config own.yaml", lambda: tn.Sequential(tn.RemoveDC(), subtraction())),
    ],
)
def test_in_blocks_it_gives_what_the_whole_file_would(flags, build, monkeypatch):
    x, layer = written("in.wav"), build()
    expected = layer(x)
    assert (expected - x).norm() > 0.01 * x.norm()
    tn.io.save_config("own.yaml", layer)
    if isinstance(layer, tn.Denoise):
        monkeypatch.delattr(tn.Denoise, "forward")  # nothing may hold the whole file
    assert denoise(f"in.wav out.wav {flags}") == 0
    assert_close(read("out.wav"), expected, 1e-4)


@pytest.mark.parametrize(
    ("name", "subtype", "bits"),
    [
        *(("a.wav", "PCM_16", 16), ("a.wav", "PCM_24", 24), ("a.wav", "PCM_32", 24), ("a.wav", "DOUBLE", 24)),
        *(("a.flac", "PCM_24", 24), ("a.aiff", "PCM_16", 16), ("a.wav", "PCM_U8", 8), ("a.wav", "ULAW", 6)),
    ],
)
def test_the_channels_the_rate_and_the_sample_format_stay(name, subtype, bits):
    x = written(name, torch.cat([STEREO, STEREO[:1] / 3]), 44100, subtype)
    assert denoise(f"{name} out-{name}") == 0
    found = soundfile.info(f"out-{name}")
    assert (found.channels, found.samplerate, found.subtype, found.frames) == (3, 44100, subtype, 40000)
    assert (read(f"out-{name}") - subtraction(44100)(x)).abs().max() < 2.0**-bits + 1e-6


def test_one_channel_can_be_chosen():
    x = written("in.wav")
    assert denoise("in.wav out.wav --channel 1") == 0
    assert_close(read("out.wav"), subtraction()(x[1:]), 1e-4)


def test_nothing_is_clipped(capsys):
    x = written("loud.wav", 1.5 * STEREO / STEREO.abs().max())
    expected = subtraction()(x)
    assert denoise("loud.wav out.wav") == 0 and read("out.wav").abs().max() > 1.4
    assert_close(read("out.wav"), expected, 1e-4)
    assert denoise("loud.wav out.flac") == 0 and "dB quieter" in capsys.readouterr().err
    assert soundfile.info("out.flac").subtype == "PCM_24"
    assert_close(read("out.flac"), expected / expected.abs().max(), 2e-4)


def test_no_file_is_lost(capsys):
    written("a.wav")
    Path("b.wav").write_bytes(b"mine")
    assert denoise("a.wav b.wav") == 1 and "--force" in capsys.readouterr().err
    Path("cut.wav").write_bytes(Path("a.wav").read_bytes()[:-999])
    assert denoise("cut.wav b.wav --force --noise-from running") == 1 and "truncated" in capsys.readouterr().err
    written("nan.wav", STEREO.index_fill(1, torch.tensor([30000]), torch.nan))
    assert denoise("nan.wav b.wav --force") == 1 and "nan.wav: it holds samples that are NaN" in capsys.readouterr().err
    assert Path("b.wav").read_bytes() == b"mine" and not list(Path().glob(".*"))
    assert denoise("a.wav a.wav --force") == 1 and "it is the input" in capsys.readouterr().err
    assert denoise("a.wav b.wav --force") == 0 and read("b.wav").shape == STEREO.shape


def test_a_folder(capsys):
    x = written("in/a.wav")
    written("in/deep/b.flac", STEREO[:1], 8000, "PCM_16")
    written("in/deep/c.mp3", STEREO, 16000, "MPEG_LAYER_III")
    Path("in/bad.wav").write_bytes(b"RIFF")
    assert denoise("in in/out") == 1 and "bad.wav" in capsys.readouterr().err
    assert sorted(str(path) for path in Path("in/out").rglob("*.*")) == [
        f"in/out/{name}" for name in ("a.wav", "deep/b.flac", "deep/c.wav")
    ]
    assert_close(read("in/out/a.wav"), subtraction()(x), 1e-4)
    assert soundfile.info("in/out/deep/b.flac").samplerate == 8000
    Path("in/bad.wav").unlink()
    assert denoise("in in/out") == 1 and "--force" in capsys.readouterr().err
    assert denoise("in in/out --force") == 0 and not Path("in/out/out").exists()
    assert denoise("in/deep in/deep --force") == 1 and "it is the input" in capsys.readouterr().err
    written("in/deep/c.wav")
    assert denoise("in/deep other") == 1 and "would be written to it" in capsys.readouterr().err


def test_a_terminal_gets_a_bar_and_a_pipe_none(monkeypatch, capsys):
    written("in.wav")
    assert denoise("in.wav a.wav") == 0 and "%" not in capsys.readouterr().err

    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    monkeypatch.setattr(sys, "stderr", Terminal())
    assert denoise("in.wav b.wav") == 0 and "100%" in sys.stderr.getvalue()


@pytest.mark.parametrize("samples", [1, 239, 241, 400])
def test_very_short_files(samples):
    x = written("in.wav", STEREO[:, :samples])
    assert denoise("in.wav out.wav --config denoise") == 0
    assert_close(read("out.wav"), tn.io.load_config("denoise")(x), 1e-4)


@pytest.mark.parametrize("suffix", writing.CONTAINERS)
@pytest.mark.parametrize(("value", "message"), [(3.0, "reach 3"), (-1.001, "reach 1.001"), (torch.nan, "NaN")])
def test_write_audio_neither_clips_nor_hides_nan(suffix, value, message):
    with pytest.raises(FileFormatError, match=message):
        write_audio(f"a{suffix}", torch.tensor([0.1, value]), 16000)
    assert not list(Path().iterdir())


def test_write_audio_keeps_full_scale_and_other_sample_formats(monkeypatch):
    write_audio("a.wav", torch.tensor([1.0, -1.0, 1.5 / 32768]), 16000)
    assert soundfile.read("a.wav", dtype="int16")[0].tolist() == [32767, -32768, 2]
    write_audio("a.wav", torch.tensor([3.0, 1e-9]), 16000, "FLOAT")
    assert np.array_equal(soundfile.read("a.wav", dtype="float32")[0], np.float32([3, 1e-9]))
    with pytest.raises(FileFormatError, match="subtype must be one of"):
        write_audio("a.flac", WORDS, 16000, "FLOAT")
    monkeypatch.setitem(writing._LARGEST_FILES, "WAV", 1000)
    with pytest.raises(FileFormatError, match="over the 4 GiB"):
        write_audio("a.wav", WORDS, 16000)
