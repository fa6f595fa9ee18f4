"""The neural recipe, and the dataset that it reads."""

import itertools
import json
import os

import pytest
import torch
from kit import assert_close, noise

import torchnorm as tn
from recipes.ctc.__main__ import main
from recipes.ctc.data import SpeechData
from recipes.ctc.model import DEV_ERROR, CTCRecognizer, Network
from recipes.ctc.training import train
from torchnorm._formats.recordings import Recordings

RATE = 8000
PITCHES = {"low": 400, "high": 2000}
QUIET = {"accelerator": "cpu", "enable_progress_bar": False}
pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning", "ignore:.*LeafSpec", "ignore:.*fork"
)


def spoken(words, seed=0):
    """Each word is a tone of 0.2 s, between silences of 0.1 s."""
    time = torch.arange(1600) / RATE
    tones = [torch.nn.functional.pad(torch.sin(2 * torch.pi * PITCHES[word] * time), (800, 800)) for word in words]
    return 0.2 * torch.cat(tones) + 0.01 * noise(3200 * len(words), seed=seed)


def write_manifest(folder, sentences):
    for number, words in enumerate(sentences):
        tn.io.write_audio(folder / f"{number}.wav", spoken(words, number), RATE)
    records = [{"audio_filepath": f"{number}.wav", "text": " ".join(words)} for number, words in enumerate(sentences)]
    (folder / "manifest.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    return folder / "manifest.jsonl"


@pytest.fixture
def manifest(tmp_path):
    return write_manifest(tmp_path / "speech", [["low"], ["high"], ["low", "high"], ["high", "high", "low"]] * 2)


@pytest.fixture
def kaldi_directory(tmp_path):
    tn.io.write_audio(tmp_path / "long.wav", spoken(["high", "low", "low"]), RATE)
    (folder := tmp_path / "kaldi").mkdir()
    (folder / "wav.scp").write_text(f"long {tmp_path / 'long.wav'}\n")
    (folder / "segments").write_text("first long 0 0.4\nsecond long 0.4 1.2\n")
    (folder / "text").write_text("first high\nsecond low low\n")
    (folder / "utt2spk").write_text("first a\nsecond b\n")
    return folder


def test_a_dataset_gives_the_segments_of_a_kaldi_directory(kaldi_directory):
    dataset = tn.io.AudioDataset(kaldi_directory, RATE)
    assert (dataset.keys, dataset.texts) == (["first", "second"], ["high", "low low"])
    assert dataset[1].speaker == "b"
    assert_close(dataset[1].audio, spoken(["high", "low", "low"])[3200:], 1e-4)
    doubled = tn.io.AudioDataset(kaldi_directory, 2 * RATE)[0].audio
    assert (len(doubled), int(torch.fft.rfft(doubled).abs().argmax())) == (6400, 0.4 * PITCHES["high"])


def test_a_bad_line_or_a_missing_transcript_is_named(kaldi_directory, manifest):
    (kaldi_directory / "text").write_text("first high\n")
    with pytest.raises(tn.io.FileFormatError, match="'second' has no transcript"):
        SpeechData(kaldi_directory, manifest, RATE)
    manifest.write_text(manifest.read_text() + "{broken\n")
    with pytest.raises(tn.io.FileFormatError, match=r"manifest.jsonl: line 9 "):
        tn.io.AudioDataset(manifest, RATE)


def test_only_the_workers_read_audio(manifest, monkeypatch):
    parent, read = os.getpid(), Recordings.read

    def read_elsewhere(self, entry):
        assert os.getpid() != parent
        return read(self, entry)

    monkeypatch.setattr(Recordings, "read", read_elsewhere)
    batches = list(SpeechData(manifest, manifest, RATE, batch_size=4, workers=1).val_dataloader())
    assert [batch.lengths.tolist() for batch in batches] == [[3200] * 4, [6400, 6400, 9600, 9600]]
    assert batches[1].transcripts[-1] == "high high low"


def test_the_command_learns_the_words(kaldi_directory, tmp_path, capsys, monkeypatch):
    # With only a few sentences, the network would learn them by heart instead of their words.
    every_sentence = [words for count in (1, 2, 3, 4) for words in itertools.product(PITCHES, repeat=count)]
    manifest = write_manifest(tmp_path / "speech", every_sentence)
    monkeypatch.setenv("TORCHNORM_CACHE", str(tmp_path / "cache"))
    tn.io.write_audio(tmp_path / "noises" / "hiss.wav", 0.1 * noise(9000), RATE)
    tn.io.write_audio(tmp_path / "rooms" / "box.wav", 0.2 * noise(200) * torch.logspace(0, -3, 200), RATE)
    flags = [f"--train={manifest}", f"--dev={kaldi_directory}", f"--out={tmp_path / 'out'}", "--sample-rate=8000"]
    flags += [f"--noise={tmp_path / 'noises'}", f"--rooms={tmp_path / 'rooms'}", "--mel-bins=20", "--batch-size=2"]
    assert main([*flags, "--workers=0", "--epochs=15"]) == 0
    assert "best.ckpt, with a development word error rate of 0.0 %" in capsys.readouterr().out
    other = write_manifest(tmp_path / "other", [["low"]])
    assert main([*flags, "--workers=0", f"--train={other}"]) == 1
    assert "other words" in capsys.readouterr().err


def small_model(front, data):
    torch.manual_seed(0)
    features = tn.Sequential(tn.AddNoise([noise(5000)], sample_rate=RATE), front)
    return CTCRecognizer(features, front.num_features, tn.Sequential(), data.vocabulary, Network(width=8))


def weights_of(model):
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters()])


def test_the_best_epoch_is_kept(manifest, tmp_path, monkeypatch):
    seen = []

    def pretend(self, batch):
        seen.append(weights_of(self))
        self.log(DEV_ERROR, [50.0, 10.0, 30.0][self.current_epoch], batch_size=1)

    monkeypatch.setattr(CTCRecognizer, "validation_step", pretend)
    data = SpeechData(manifest, manifest, RATE, workers=0)
    model = small_model(tn.FrontEnd(RATE, "FBANK"), data)
    assert train(model, data, tmp_path / "out", max_epochs=3, **QUIET).dev_error == 10
    assert [torch.equal(weights_of(model), weights) for weights in seen] == [False, True, False]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_training_learns_its_layers_and_resumes(manifest, tmp_path, monkeypatch, precision):
    def trained(folder):
        slots = {"spectral": tn.SpectralSubtraction(learnable=True), "log_mel": tn.RASTA(learnable=True)}
        front = tn.FrontEnd(
            RATE, "MFCC_0", **slots, static=tn.HOCMN(learnable=True), normalize=tn.TemporalFilter(13, 3, True)
        )
        before = [parameter.detach().clone() for parameter in front.parameters()]
        data = SpeechData(manifest, manifest, RATE, workers=0)
        train(small_model(front, data), data, tmp_path / folder, max_epochs=3, precision=precision, **QUIET)
        assert all((a != b).any() for a, b in zip(before, front.parameters(), strict=True))
        last = torch.load(tmp_path / folder / "last.ckpt", weights_only=True)["state_dict"]
        return torch.cat([value.flatten().double() for value in last.values()])

    whole = trained("whole")
    step = CTCRecognizer.training_step
    epochs = []

    def crash_once(self, batch):
        epochs.append(self.current_epoch)
        if len(epochs) == 3:
            raise ZeroDivisionError
        return step(self, batch)

    monkeypatch.setattr(CTCRecognizer, "training_step", crash_once)
    with pytest.raises(ZeroDivisionError):
        trained("cut")
    assert_close(trained("cut"), whole, 1e-6)
    assert epochs == [0, 1, 2, 2]
