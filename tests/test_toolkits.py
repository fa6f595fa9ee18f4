"""The Kaldi and STFT front ends and their presets against the toolkits, on real speech in padded batches."""

import random

import kaldi_native_fbank as knf
import librosa
import numpy as np
import onnxruntime
import pytest
import torch
import torchaudio
from kit import assert_close
from torch.nn.utils.rnn import pad_sequence

import torchnorm as tn
from torchnorm.io import FileFormatError, load_config, read_audio

TOLERANCE = 2e-3


@pytest.fixture(scope="module")
def speech(shared):
    rows = [read_audio(file)[0] for file in sorted((shared / "speech").glob("*.wav"))[::5]]
    return [row[: len(row) - 37 * number] for number, row in enumerate(rows)]  # not all multiples of the shift


def assert_rows_equal(front, rows, reference, tolerance=TOLERANCE):
    batch = pad_sequence(rows, batch_first=True, padding_value=torch.nan)
    features, counts = front.eval()(batch, [len(row) for row in rows])
    for row, own, count in zip(rows, features, counts, strict=True):
        expected = torch.as_tensor(reference(row))
        assert own[:count].shape == expected.shape
        assert ((own[:count] - expected).abs() <= tolerance * expected.abs().clamp_min(1)).all()
        assert not own[count:].any()


def kaldi_options(seed):
    draw = random.Random(seed)
    choices = {
        "window_type": ["povey", "hamming", "hanning", "rectangular", "blackman"],
        "blackman_coeff": [0.42, 0.4],
        "frame_length": [25.0, 20.0, 32.0, 27.5],
        "frame_shift": [10.0, 12.5, 7.3],
        "low_freq": [20.0, 0.0, 64.0],
        "high_freq": [0.0, -400.0, 7700.0],
        "num_mel_bins": [23, 40, 80],
        "preemphasis_coefficient": [0.97, 0.0, 0.5],
        "energy_floor": [0.0, 1.0, 1e6],
        **dict.fromkeys(("htk_compat", "raw_energy", "remove_dc_offset", "round_to_power_of_two"), (True, False)),
        **dict.fromkeys(("snip_edges", "use_energy"), (True, False)),
    }
    if seed % 2:
        choices |= {"kind": ["mfcc"], "num_ceps": [13, 20], "cepstral_lifter": [22.0, 0.0]}
    else:
        choices |= {"kind": ["fbank"], "use_power": [True, False], "use_log_fbank": [True, True, False]}
    return {name: draw.choice(values) for name, values in choices.items()}


def by_torchaudio(row, kind="fbank", **options):
    return getattr(torchaudio.compliance.kaldi, kind)(row[None].double() * 32768, **options)


def by_kaldi_native_fbank(row, kind="fbank", **options):
    settings = knf.MfccOptions() if kind == "mfcc" else knf.FbankOptions()
    names = {"frame_length": "frame_length_ms", "frame_shift": "frame_shift_ms", "num_mel_bins": "num_bins"}
    names["preemphasis_coefficient"] = "preemph_coeff"
    for name, value in ({"dither": 0, "use_energy": False} | options).items():
        name = names.get(name, name)
        setattr(
            next(part for part in (settings, settings.frame_opts, settings.mel_opts) if hasattr(part, name)),
            name,
            value,
        )
    computer = (knf.OnlineMfcc if kind == "mfcc" else knf.OnlineFbank)(settings)
    computer.accept_waveform(16000, (row * 32768).tolist())
    computer.input_finished()
    return np.array([computer.get_frame(t) for t in range(computer.num_frames_ready)])


@pytest.mark.parametrize("seed", range(24))
def test_kaldi_against_torchaudio(speech, seed):
    options = kaldi_options(seed) | {"subtract_mean": seed % 6 == 1, "vtln_warp": [1.0, 0.88, 1.12][seed % 3]}
    assert_rows_equal(tn.KaldiFrontEnd(**options), speech, lambda row: by_torchaudio(row, **options))


@pytest.mark.parametrize("seed", range(24, 36))
def test_kaldi_against_kaldi_native_fbank(speech, seed, path):
    options = kaldi_options(seed)
    if not options["round_to_power_of_two"]:
        options["num_mel_bins"] = 40  # it refuses a filter that holds no bin
    assert_rows_equal(tn.KaldiFrontEnd(**options), speech, lambda row: by_kaldi_native_fbank(row, **options))


def test_rows_shorter_than_a_frame_are_mirrored_again_and_again(every_path):
    rows = [0.1 * torch.randn(size) for size in (80, 81, 130, 399, 700)]
    options = {"snip_edges": False, "window_type": "sine"}
    assert_rows_equal(tn.KaldiFrontEnd(**options), rows, lambda row: by_kaldi_native_fbank(row, **options))


def test_kaldis_other_options():
    x = 0.1 * torch.randn(2, 4000)
    assert tn.KaldiFrontEnd(min_duration=0.2)(x, [3200, 3199])[1].tolist() == [18, 0]
    assert_close(tn.KaldiFrontEnd(sample_frequency=8000)(x[0])[0], by_torchaudio(x[0], sample_frequency=8000), 1e-4)
    assert_close(tn.KaldiFrontEnd()(x, warp=[0.9, 1.1])[0][1], by_torchaudio(x[1], vtln_warp=1.1), 1e-3)
    assert_close(
        tn.KaldiFrontEnd(kind="mfcc", num_ceps=1, use_energy=True)(x)[0],
        tn.KaldiFrontEnd(use_energy=True)(x)[0][..., :1],
        1e-6,
    )


def test_dither_is_an_augmentation_with_kaldis_level():
    front, silence = tn.KaldiFrontEnd(dither=3.0, use_energy=True), torch.zeros(160_000)
    assert_close(front(silence)[0].mean(0), by_torchaudio(silence, dither=3.0, use_energy=True).mean(0), 0.03)
    assert torch.equal(front.eval()(silence)[0], tn.KaldiFrontEnd(use_energy=True)(silence)[0])


def test_from_conf_has_kaldis_defaults(tmp_path):
    x = 0.1 * torch.randn(4000)
    (tmp_path / "a.conf").write_text(
        "# hires\r\n--num-mel-bins=40  # bins\r\n--num_ceps=40\n--high-freq=-400\n--allow-downsample\n"
    )
    options = {"num_mel_bins": 40, "num_ceps": 40, "high_freq": -400, "use_energy": True}
    front = tn.KaldiFrontEnd.from_conf(tmp_path / "a.conf")
    assert front.dither == 1
    assert_rows_equal(front, [x], lambda row: by_kaldi_native_fbank(row, "mfcc", **options))
    (tmp_path / "mfcc.conf").write_text("--use-energy=false\n--sample-frequency=8000\n")
    front = tn.KaldiFrontEnd.from_conf(tmp_path / "mfcc.conf", dither=0)
    assert (front.kind, front.use_energy, front.sample_rate, front.dither) == ("mfcc", False, 8000, 0)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--lpc-order=12", "line 2.*--lpc-order is not a supported option"),
        ("--snip-edges=maybe", "--snip-edges cannot have the value 'maybe'"),
        ("num-mel-bins 80", "must be --option=value"),
        ("--window-type=kaiser", "window_type must be one of"),
    ],
)
def test_from_conf_refuses_by_name(tmp_path, line, message):
    (tmp_path / "fbank.conf").write_text(f"--dither=0\n{line}\n")
    with pytest.raises(FileFormatError, match=message):
        tn.KaldiFrontEnd.from_conf(tmp_path / "fbank.conf")


@pytest.mark.filterwarnings("ignore:Empty filters")
@pytest.mark.parametrize("seed", range(12))
def test_log_mel_against_librosa(speech, seed, path):
    draw = random.Random(seed)
    n_fft = [400, 512, 441, 320, 882, 2 * 37 * 5][seed % 6]
    shared = {"n_fft": n_fft, "hop_length": draw.choice([160, 128, 77]), "win_length": draw.choice([None, 301])}
    shared |= {"window": draw.choice(["hann", "hamming", "blackman", "boxcar"]), "center": draw.random() < 0.7}
    shared |= {"pad_mode": draw.choice(["reflect", "constant", "symmetric"]), "power": draw.choice([1.0, 2.0])}
    shared |= {"n_mels": draw.choice([13, 64, 80]), "norm": draw.choice([None, "slaney"])}
    scale, (low, high) = draw.choice(["htk", "slaney"]), draw.choice([(0, None), (60, 7600)])

    def reference(row):
        mel = librosa.feature.melspectrogram(
            y=row.double().numpy(), sr=16000, htk=scale == "htk", fmin=low, fmax=high, **shared
        )
        return librosa.power_to_db(mel.T ** (2 / shared["power"]), amin=1e-10 ** (2 / shared["power"]), top_db=60)

    assert_rows_equal(
        tn.LogMel(mel_scale=scale, f_min=low, f_max=high, log="db", top_db=60, **shared), speech, reference
    )


def test_log_mels_defaults_are_torchaudios(speech):
    transform = torchaudio.transforms.MelSpectrogram(16000, 400, hop_length=160, n_mels=80)
    assert_rows_equal(tn.LogMel(), speech, lambda row: transform(row).clamp_min(1e-10).log().T)


def by_transformers(name, **options):
    import transformers

    extractor = getattr(transformers, name)(**options)

    def reference(row):
        found = extractor(
            row.numpy(), sampling_rate=16000, padding="longest", return_attention_mask=True, return_tensors="pt"
        )
        features = found["input_features"][0].T if name.startswith("Whisper") else found["input_features"][0]
        return features[found["attention_mask"][0].bool()]

    return reference


def by_speechbrain():
    from speechbrain.lobes.features import Fbank

    layer = Fbank(n_mels=80)
    return lambda row: layer(row[None])[0]


def like_funasr(row):
    """Three copies of the first frame go in front, and the last stack is filled up with the last frame."""
    frames = by_kaldi_native_fbank(row, num_mel_bins=80, window_type="hamming")
    return np.lib.stride_tricks.sliding_window_view(np.pad(frames, ((3, 3), (0, 0)), "edge"), (7, 80))[::6].reshape(
        -1, 560
    )


def like_espnet(row):
    mel = librosa.feature.melspectrogram(
        y=row.numpy(), sr=16000, n_fft=512, hop_length=128, n_mels=80, pad_mode="reflect"
    )
    return np.log(np.maximum(mel.T, 1e-10))


def like_librosas_pcen(row):
    mel = librosa.feature.melspectrogram(
        y=row.double().numpy(), sr=16000, n_fft=400, hop_length=160, n_mels=80, pad_mode="reflect", htk=True, norm=None
    )
    return librosa.pcen(mel, b=0.025, zi=0.975 * mel[:, :1]).T


PRESETS = {
    "kaldi_fbank": lambda: lambda row: by_kaldi_native_fbank(row, num_mel_bins=80),
    "kaldi_mfcc": lambda: lambda row: by_torchaudio(row, "mfcc"),
    "funasr": lambda: like_funasr,
    "w2v_bert": lambda: by_transformers("SeamlessM4TFeatureExtractor"),
    "whisper": lambda: by_transformers("WhisperFeatureExtractor"),
    "whisper_v3": lambda: by_transformers("WhisperFeatureExtractor", feature_size=128),
    "nemo": lambda: by_transformers("ParakeetFeatureExtractor"),
    "espnet": lambda: like_espnet,
    "speechbrain": by_speechbrain,
    "pcen": lambda: like_librosas_pcen,
}


@pytest.mark.parametrize("name", PRESETS)
def test_presets(speech, name, path, forget_speechbrain):
    assert_rows_equal(load_config(name), speech, PRESETS[name]())


def test_the_preset_lhotse_has_its_floor(speech, path):
    from lhotse import Fbank

    rows = [torch.nn.functional.pad(row, (1600, 0)) for row in speech]
    assert_rows_equal(load_config("lhotse"), rows, lambda row: Fbank().extract(row, 16000))
    assert_close(load_config("lhotse")(rows[0])[0][0], torch.full((80,), -15.9424), 1e-5)


@pytest.mark.parametrize("raw_energy", [True, False])
def test_the_scale_holds_for_the_energy_and_the_dither(speech, raw_energy):
    options = {"use_energy": True, "raw_energy": raw_energy, "energy_floor": 0.0}
    assert_rows_equal(tn.KaldiFrontEnd(scale=4, **options), speech, lambda row: by_torchaudio(row / 8192, **options))
    silence = torch.zeros(32000)
    expected = by_torchaudio(silence, dither=0.01, **options).mean(0)
    assert_close(tn.KaldiFrontEnd(scale=4, dither=0.01, **options)(silence)[0].mean(0), expected, 0.2)


def test_pcen_against_librosa_for_each_channel(path):
    x = 1e4 * torch.rand(300, 3, dtype=torch.float64) ** 4
    options = {
        "smoothing": [0.01, 0.1, 0.5],
        "gain": [0.98, 0.5, 0.8],
        "bias": [2.0, 10.0, 0.1],
        "power": [0.5, 0.25, 0.9],
    }
    columns = zip(x.T.numpy(), *options.values(), strict=True)
    expected = np.stack(
        [librosa.pcen(c, b=b, gain=gain, bias=bias, power=power) for c, b, gain, bias, power in columns], 1
    )
    assert_close(tn.PCEN(initial=1, **options)(x), expected, 1e-9)
    assert_close(tn.PCEN(initial=1, learnable=True, **options)(x), expected, 1e-5)


def test_cmvn_with_bessels_correction(every_path):
    x = torch.randn(2, 9, 3, dtype=torch.float64, requires_grad=True)
    y, expected = tn.CMVN(correction=1)(x, [9, 1]), (x[0] - x[0].mean(0)) / x[0].std(0)
    assert_close(y[0], expected, 1e-12)
    assert not y[1].any()
    assert_close(*(torch.autograd.grad(z.sin().sum(), x)[0] for z in (y[0], expected)), 1e-10)


def test_a_model_that_was_trained_elsewhere(shared, speech):
    folder = shared / "models" / "fireredvad"
    session = onnxruntime.InferenceSession(folder / "fireredvad_vad.onnx")
    norm = tn.GlobalCMVN.from_file(folder / "cmvn.ark")
    front = tn.KaldiFrontEnd(num_mel_bins=80, normalize=norm)

    def probabilities(features):
        return session.run(None, {"feat": np.asarray(features, np.float32)[None]})[0]

    for row in speech:
        theirs = (by_kaldi_native_fbank(row, num_mel_bins=80) - norm.mean.numpy()) / norm.var.sqrt().numpy()
        expected = probabilities(theirs)
        assert expected.min() < 0.1 and expected.max() > 0.9
        state, parts = None, []
        for chunk in row.split(777):
            part, state = front.stream(chunk, state)
            parts.append(part)
        for features in (front(row)[0], torch.cat(parts)):
            assert_close(probabilities(features), expected, 1e-4)


def test_statistics_of_another_width_name_both(shared):
    norm = tn.GlobalCMVN.from_file(shared / "models" / "fireredvad" / "cmvn.ark")
    with pytest.raises(ValueError, match=r"80 columns.*23"):
        tn.KaldiFrontEnd(normalize=norm)(torch.zeros(4000))
