"""The features of Hugging Face's models, and ``pad_to``, against transformers."""

import json
import sys

import pytest
import torch
import transformers
from kit import DATA, assert_close, noise
from torch.nn.utils.rnn import pad_sequence

import torchnorm as tn
from torchnorm.cli import main
from torchnorm.io import FileFormatError, from_pretrained, load_config, read_audio, write_audio

SPEECH = read_audio(DATA / "julius" / "b.wav")[0]
ROWS = [SPEECH[3000:10037], SPEECH[9000:24999], 0.01 * SPEECH[20000:22400]]
TOLERANCE = 2e-3
EXTRACTORS = [
    ("Whisper", {}),
    ("Whisper", {"feature_size": 128, "chunk_length": 1}),
    ("Whisper", {"sampling_rate": 24000, "n_fft": 512, "hop_length": 100, "chunk_length": 2, "feature_size": 40}),
    ("Parakeet", {}),
    ("Parakeet", {"feature_size": 128, "preemphasis": None}),
    ("Parakeet", {"sampling_rate": 8000, "n_fft": 256, "win_length": 200, "hop_length": 80, "feature_size": 40}),
    ("Speech2Text", {}),
    ("Speech2Text", {"num_mel_bins": 40, "feature_size": 40, "sampling_rate": 8000, "normalize_vars": False}),
    ("Speech2Text", {"normalize_means": False}),
    ("Speech2Text", {"do_ceptral_normalize": False}),
    ("SeamlessM4T", {"padding_value": 1}),
    ("SeamlessM4T", {"num_mel_bins": 40, "feature_size": 40, "stride": 3, "sampling_rate": 22050}),
    ("Wav2Vec2", {}),
    ("Wav2Vec2", {"do_normalize": False, "sampling_rate": 8000}),
]


def padded(rows):
    return pad_sequence(rows, batch_first=True, padding_value=torch.nan), [len(row) for row in rows]


def by_transformers(extractor, row):
    """Of the row alone, and without the frames that it masks."""
    name = type(extractor).__name__
    options = {"pad_to_multiple_of": None} if name.startswith("Seamless") else {}
    found = extractor(row.numpy(), sampling_rate=extractor.sampling_rate, return_tensors="pt", **options)
    x = found[extractor.model_input_names[0]][0]
    return x.T if name.startswith("Whisper") else x[found["attention_mask"][0]] if name.startswith("Para") else x


@pytest.mark.parametrize(("name", "options"), EXTRACTORS)
def test_each_extractor(tmp_path, name, options):
    extractor = getattr(transformers, f"{name}FeatureExtractor")(**options)
    extractor.save_pretrained(tmp_path)
    result = from_pretrained(tmp_path)(*padded(ROWS))
    y, counts = result if isinstance(result, tuple) else (result, padded(ROWS)[1])
    for row, own, count in zip(ROWS, y, counts, strict=True):
        assert_close(own[:count], by_transformers(extractor, row), TOLERANCE)


def test_each_layout_of_the_files(tmp_path):
    whisper = transformers.WhisperFeatureExtractor(feature_size=64).to_dict()
    (tmp_path / "preprocessor_config.json").write_text(json.dumps(whisper))
    (tmp_path / "processor_config.json").write_text('{"processor_class": "WhisperProcessor"}')
    assert from_pretrained(tmp_path).n_mels == 64
    (tmp_path / "processor_config.json").write_text(json.dumps({"feature_extractor": whisper | {"feature_size": 32}}))
    assert from_pretrained(tmp_path).n_mels == load_config(tmp_path / "processor_config.json").n_mels == 32
    (tmp_path / "old.json").write_text('{"do_ceptral_normalize": true, "feature_size": 80, "num_mel_bins": 80}')
    assert isinstance(load_config(tmp_path / "old.json"), tn.KaldiFrontEnd)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"feature_extractor_type": "ASTFeatureExtractor"}, "ASTFeatureExtractor.*the known ones are"),
        ({"dither": 0.0001}, "dither is 0.0001"),
        ({"padding_value": 1.0}, "padding_value is 1.0"),
        ({"padding_side": "left"}, "padding_side is 'left'"),
        ({"n_fft": "400"}, "n_fft must be a number"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(tmp_path, change, message):
    (tmp_path / "a.json").write_text(json.dumps({"feature_extractor_type": "WhisperFeatureExtractor"} | change))
    with pytest.raises(FileFormatError, match=message):
        load_config(tmp_path / "a.json")


def test_the_errors_say_what_to_do(tmp_path, monkeypatch, capsys):
    with pytest.raises(FileFormatError, match="no file that describes features"):
        from_pretrained(tmp_path)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(tmp_path)
    flags = ["--config", str(tmp_path / "preprocessor_config.json"), "--out", str(tmp_path / "out")]
    assert main(["extract", str(DATA / "julius" / "a.wav"), *flags]) == 1
    assert "takes waveforms" in capsys.readouterr().err
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    with pytest.raises(OSError, match=r"could not be fetched.*unset HF_HUB_OFFLINE.*give a folder"):
        from_pretrained("torchnorm-tests/not-cached")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(ImportError, match="pip install huggingface_hub"):
        from_pretrained("openai/whisper-tiny")
    assert isinstance(from_pretrained(tmp_path), tn.Standardize)


@pytest.mark.parametrize("length", [0, 1, 150, 201, 15280, 15599, 15801, 15999, 16000])
def test_pad_to_near_either_end(length, path):
    row = 0.1 * noise(length)
    y, counts = load_config("whisper", pad_to=16000)(*padded([row, ROWS[0]]))
    expected = by_transformers(transformers.WhisperFeatureExtractor(chunk_length=1), torch.cat([row, row.new_zeros(1)]))
    assert counts.tolist() == [100, 100]
    assert_close(y[0], expected, TOLERANCE)


@pytest.mark.parametrize(
    "options",
    [{"center": False, "drop_last_frame": True}, {"preemphasis": 0.9}, {"pad_mode": "replicate", "n_fft": 45}],
)
def test_pad_to_is_padding_the_waveform(options):
    options = {"n_fft": 40, "hop_length": 7, "n_mels": 4} | options
    x = (0.1 * noise(200, 200).double()).tril().requires_grad_()
    y, _ = tn.LogMel(pad_to=200, **options)(x, torch.arange(1, 201))
    expected, _ = tn.LogMel(**options)(x.tril())
    assert_close(y, expected, 1e-9)
    assert_close(*(torch.autograd.grad(each.sum(), x)[0] for each in (y, expected)), 1e-9)


def test_with_pad_to_the_slots_see_only_the_rows_own_frames():
    plain, _ = load_config("whisper", pad_to=32000)(*padded(ROWS))
    y, _ = load_config("whisper", pad_to=32000, normalize=tn.CMVN())(*padded(ROWS))
    for row, own, whispers in zip(ROWS, y, plain, strict=True):
        count = len(row) // 160
        assert_close(own[:count], tn.CMVN()(whispers[:count]), 1e-4)
        assert torch.equal(own[count:], whispers[count:])
    with pytest.raises(ValueError, match="with pad_to, normalize must keep the number of columns"):
        load_config("whisper", pad_to=32000, normalize=tn.Deltas())(ROWS[0])


def test_longer_audio_is_never_cropped(tmp_path, capsys):
    front = load_config("whisper", pad_to=8000)
    assert front(torch.zeros(2, 9000), [8000, 5])[0].shape == (2, 50, 80)
    with pytest.raises(ValueError, match="8001 samples, more than pad_to=8000"):
        front(torch.zeros(2, 9000), [8001, 5])
    with pytest.raises((RuntimeError, ValueError), match="pad_to"):
        torch.compile(front, backend="eager", fullgraph=True)(torch.zeros(2, 9000), torch.tensor([8001, 5]))
    tn.io.save_config(tmp_path / "front.yaml", front)
    for name, samples in (("short", 7000), ("long", 8001)):
        write_audio(tmp_path / "in" / f"{name}.wav", 0.1 * noise(samples), 16000)
    flags = ["--config", str(tmp_path / "front.yaml"), "--out", str(tmp_path), "--format", "npy"]
    assert main(["extract", str(tmp_path / "in"), *flags]) == 1 and "pad_to=8000" in capsys.readouterr().err
    assert [path.name for path in tmp_path.glob("*.npy")] == ["short.npy"]


def vts(width, **options):
    return tn.adaptation.VTSCompensation(tn.adaptation.DiagonalGMM(4, width), **options)


@pytest.mark.filterwarnings("error")
def test_vts_is_told_the_scale_of_the_logarithms_before_it():
    factors = {"whisper": "9.21", "speechbrain": "0.2303", "fbank": "2"}
    for preset, factor in factors.items():
        with pytest.raises(ValueError, match=f"need {factor}: set it to None"):
            load_config(preset, log_mel=vts(80, to_log_power=1))(ROWS[0])
        with pytest.raises(RuntimeError, match="not fitted"):
            load_config(preset, log_mel=vts(load_config(preset).num_features, to_log_power=float(factor)))(ROWS[0])
    with pytest.raises(ValueError, match=r"need 9\.21"):
        tn.Sequential(load_config("whisper"), vts(80, to_log_power=1))(ROWS[0])
    for preset, slot in (("pcen", "log_mel"), ("kaldi_mfcc", "normalize")):
        with pytest.raises(ValueError, match="takes log-mel channels"):
            load_config(preset, **{slot: vts(13)})(ROWS[0])


def test_vts_with_that_scale_does_behind_whisper_what_it_does_behind_natural_logarithms():
    natural = load_config("whisper", log="ln", scale=1, offset=0)
    gmm = tn.adaptation.DiagonalGMM(4, 80).fit([natural(SPEECH)[0]])
    unit = 9.2103
    scaled = tn.adaptation.DiagonalGMM.from_parameters(gmm.weights, gmm.means / unit + 1, gmm.variances / unit**2)
    noisy = ROWS[1] + 0.01 * noise(len(ROWS[1]))
    natural.log_mel = tn.adaptation.VTSCompensation(gmm)
    whisper = load_config("whisper", log_mel=tn.adaptation.VTSCompensation(scaled, to_log_power=unit))
    assert_close(whisper(noisy)[0], natural(noisy)[0] / unit + 1, TOLERANCE)


def transcripts(name, rows):
    """From our features of a padded batch, and from the model's own processor."""
    processor = transformers.AutoProcessor.from_pretrained(name)
    ours = from_pretrained(name)(*padded(rows))
    if "whisper" in name:
        model = transformers.WhisperForConditionalGeneration.from_pretrained(name)
        theirs = processor([row.numpy() for row in rows], sampling_rate=16000, return_tensors="pt").input_features
        tokens = (model.generate(x, language="en", max_new_tokens=60) for x in (ours[0].mT, theirs))
        return [processor.batch_decode(each, skip_special_tokens=True) for each in tokens]
    model = transformers.Wav2Vec2ForCTC.from_pretrained(name)  # it hears padding, so it gets one row at a time
    ours = [x[None, : len(row)] for x, row in zip(ours, rows, strict=True)]
    theirs = [processor(row.numpy(), sampling_rate=16000, return_tensors="pt").input_values for row in rows]
    return [[processor.decode(model(x).logits[0].argmax(1)) for x in each] for each in (ours, theirs)]


@torch.no_grad()
@pytest.mark.parametrize("name", ["openai/whisper-tiny", "facebook/wav2vec2-base-960h"])
def test_a_model_gives_its_own_transcripts(shared, downloadable, name):
    files = sorted((shared / "librispeech" / "test-clean").glob("*.flac"), key=lambda path: path.stat().st_size)
    ours, theirs = transcripts(downloadable(name), [read_audio(path)[0] for path in files[:3]])
    assert ours == theirs and min(len(text.split()) for text in ours) >= 3
