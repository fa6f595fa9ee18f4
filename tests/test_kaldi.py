"""Normalization, deltas and dither against Kaldi 5.5. ``data/kaldi/cases.txt`` has its commands."""

import pytest
import torch
from kit import DATA, assert_close, noise
from torch.nn.utils.rnn import pad_sequence

import torchnorm as tn
from torchnorm import functional as F
from torchnorm.cli import main
from torchnorm.io import FileFormatError, read_ark, read_features, read_speaker_statistics, write_audio

KALDI = DATA / "kaldi"
SMALL_WINDOW = {"window": 60, "speaker_frames": 40, "global_frames": 20, "norm_vars": True}


def archive(name):
    return dict(read_ark(KALDI / f"{name}.ark"))


def assert_batch_equals(layer, source, name):
    rows = list(archive(source).values())
    y = layer(pad_sequence(rows, batch_first=True, padding_value=torch.nan), [len(row) for row in rows])
    assert_close(y, pad_sequence(list(archive(name).values()), batch_first=True), 1e-4)


def online(**options):
    return tn.OnlineCMVN.from_file(KALDI / "cmvn_global.mat", **options)


LAYERS = {
    "online": ("mfcc", online),
    "online_vars": ("mfcc", lambda: online(norm_vars=True)),
    "sliding": ("mfcc", lambda: tn.SlidingCMVN(norm_vars=False)),
    "sliding_centred": ("mfcc", lambda: tn.SlidingCMVN(300, center=True, norm_vars=False)),
    "sliding_vars": ("mfcc_short", lambda: tn.SlidingCMVN(50, 20)),
    "deltas": ("mfcc_short", lambda: tn.Deltas(edges="kaldi")),
    "deltas_window3_order3": ("mfcc_short", lambda: tn.Deltas(3, 3, edges="kaldi")),
}


@pytest.mark.parametrize("name", LAYERS)
def test_in_a_padded_batch(name, path):
    source, build = LAYERS[name]
    assert_batch_equals(build(), source, name)


@pytest.mark.parametrize(("name", "options"), [("online_speakers", {}), ("online_small_window", SMALL_WINDOW)])
def test_online_cmvn_goes_on_from_the_speakers_last_utterance(name, options, path, ran):
    layer = online(**options)
    for key, x in archive("mfcc").items():
        if key == "s2-c":
            layer.forget_speaker()
        state, parts = None, []
        for chunk in x.split(37):
            part, state = layer.stream(chunk, state)
            parts.append(part)
        for y in (layer(x), torch.cat(parts)):
            assert_close(y, archive(name)[key], 1e-4)
        layer.update(x)
    assert {kernel.operation for kernel in ran} >= ({"sliding_cmvn"} if path == "fused" else set())


def test_online_cmvn_with_a_speaker_for_each_row(every_path):
    rows = list(archive("mfcc").values())
    earlier = [rows[0], rows[0], rows[2], rows[2]]  # the first and the third row start a speaker
    layer = online()
    statistics = {
        "mean": layer.mean,
        "var": layer.var,
        "speaker_mean": torch.stack([x.mean(0) for x in earlier]),
        "speaker_var": torch.stack([x.var(0, correction=0) for x in earlier]),
        "speaker_frames": torch.tensor([0, 40, 0, 40]),
    }
    y = F.online_cmvn(torch.stack([x[:90] for x in rows]), window=60, global_frames=20, **statistics)
    assert_close(y, torch.stack([x[:90] for x in archive("online_small_window").values()]), 1e-4)


def test_online_cmvn_names_what_it_lacks(tmp_path):
    x, ones = noise(2, 9, 3), torch.ones(3)
    with pytest.raises(RuntimeError, match="not fitted"):
        tn.OnlineCMVN(3)(x)
    with pytest.raises(ValueError, match="speaker_var is needed"):
        F.online_cmvn(x, mean=ones, var=ones, speaker_mean=ones)
    with pytest.raises(ValueError, match=r"speaker_frames must be.*2 rows"):
        F.online_cmvn(x, mean=ones, speaker_mean=ones, speaker_frames=ones)
    tn.GlobalCMVN(3, mean_dims=2).fit([x]).save(tmp_path / "partial")
    with pytest.raises(FileFormatError, match="lacks the means"):
        tn.OnlineCMVN.from_file(tmp_path / "partial")


@pytest.mark.parametrize("name", ["cmvn_means", "cmvn_vars"])
def test_cmvn_by_speaker(name):
    speakers = read_speaker_statistics(KALDI / "cmvn_speakers.ark")
    own = [speakers[key.partition("-")[0]] for key in archive("mfcc")]
    mean = torch.stack([each.mean for each in own])
    var = torch.stack([each.var for each in own]) if name == "cmvn_vars" else None
    assert_batch_equals(lambda x, lengths: F.global_cmvn(x, lengths, mean=mean, var=var), "mfcc", name)


def test_statistics_for_each_row_have_gradients_and_must_match_the_rows():
    x, mean, var = (each.double().requires_grad_() for each in (noise(3, 3, 2), noise(3, 2), noise(3, 2).exp()))
    assert torch.autograd.gradcheck(lambda x, m, v: F.global_cmvn(x, [3, 1, 0], mean=m, var=v), (x, mean, var))
    assert_close(F.global_cmvn(x, mean=mean[0], var=var, mean_dims=0)[1], x[1] / var[1].sqrt(), 1e-12)
    with pytest.raises(ValueError, match="each of its 3 rows"):
        F.global_cmvn(x, mean=mean[:2])


def test_extract_dithers_as_kaldi_does_and_by_the_utterances_name(tmp_path, monkeypatch):
    import torchaudio

    monkeypatch.chdir(tmp_path)
    (tmp_path / "fbank.conf").write_text("--num-mel-bins=23\n")
    (tmp_path / "training.yaml").write_text("{class_path: KaldiFrontEnd, init_args: {dither: 1}}")
    for name, samples in (("a", 48000), ("b", 64000)):
        write_audio(f"in/{name}.wav", torch.zeros(samples), 16000)

    def extract(source, config, out):
        assert main(["extract", source, "--config", config, "--out", out, "--format", "npy"]) == 0
        return torch.as_tensor(read_features(f"{out}/a.npy"))

    both, alone = extract("in", "fbank.conf", "both"), extract("in/a.wav", "fbank.conf", "alone")
    assert_close(both, alone, 1e-5)
    assert not torch.allclose(both, torch.as_tensor(read_features("both/b.npy"))[: len(both)], atol=0.1)
    assert_close(both.mean(0), torchaudio.compliance.kaldi.fbank(torch.zeros(1, 160000), dither=1).mean(0), 0.2)
    assert (extract("in", "training.yaml", "undithered") < -15.9).all()


@pytest.mark.parametrize("text", ["--sample-frequency=8000\n", "# the defaults\n"])
@pytest.mark.parametrize(("name", "features"), [("plp.conf", "PLP"), ("online_pitch.conf", "pitch")])
def test_a_file_for_other_features_is_refused(tmp_path, capsys, name, features, text):
    (tmp_path / name).write_text(text)
    speech = str(DATA / "julius" / "a.wav")
    assert main(["extract", speech, "--config", str(tmp_path / name), "--out", str(tmp_path / "out")]) == 1
    assert f"{features} features" in capsys.readouterr().err
    assert tn.KaldiFrontEnd.from_conf(tmp_path / name, kind="mfcc").kind == "mfcc"
