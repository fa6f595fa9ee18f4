import json
import os
import re
import struct

import kaldi_native_io
import numpy as np
import pytest
import torch
from kit import DATA, assert_close

import torchnorm as tn
from torchnorm.io import (
    FileFormatError,
    Statistics,
    read_audio,
    read_noise_spectrum,
    read_speaker_statistics,
    read_statistics,
    write_noise_spectrum,
    write_statistics,
)

MEAN, VAR = torch.tensor([1.5, -2.0]).double(), torch.tensor([4.0, 0.25]).double()
SUMS = np.array([[15.0, -20, 10], [62.5, 42.5, 0]])


def numbers(text):
    return np.array([float(token) for token in text.split()])


def assert_sums(statistics, sums, squares, count):
    assert statistics.count == count
    assert_close(statistics.mean, np.array(sums, float) / count, 1e-12)
    assert_close(statistics.var, np.array(squares, float) / count - (np.array(sums, float) / count) ** 2, 1e-9)


@pytest.mark.parametrize("name", ["kaldi_text/global_cmvn.stats", "kaldi_binary/cmvn.ark"])
def test_kaldi_samples(shared, name):
    matrix = kaldi_native_io.DoubleMatrix.read(str(shared / "formats" / name)).numpy().copy()
    assert_sums(read_statistics(shared / "formats" / name), matrix[0, :-1], matrix[1, :-1], matrix[0, -1])


def test_wenet_sample(shared):
    fields = json.loads((shared / "formats/wenet/global_cmvn").read_text())
    assert_sums(
        read_statistics(shared / "formats/wenet/global_cmvn"), fields["mean_stat"], fields["var_stat"], 54068199
    )


@pytest.mark.parametrize(
    ("name", "source"), [("funasr/am.mvn", "am"), ("funasr/vad.mvn", "vad"), ("wenet/global_cmvn.paraformer", "am")]
)
def test_funasr_samples_and_their_wenet_copy(shared, name, source):
    _, shift, scale = map(numbers, re.findall(r"\[(.*?)\]", (shared / f"formats/funasr/{source}.mvn").read_text()))
    x = 10 + torch.randn(3, len(shift))
    assert_close(tn.GlobalCMVN.from_file(shared / "formats" / name)(x), (x.numpy() + shift) * scale, 1e-6)


@pytest.mark.parametrize("name", ["norm", "norm.jnas"])
def test_julius_samples(shared, name):
    path = shared / "formats/julius_kit" / name
    mean, var = (numbers(part)[1:] for part in re.split("<MEAN>|<VARIANCE>", path.read_text())[1:])
    assert_close(torch.stack([read_statistics(path).mean, read_statistics(path).var]), np.stack([mean, var]), 0)


FORMS = {
    "htk": lambda p: p.write_text("<CEPSNORM> <MFCC_0>\n<MEAN> 2 1.5\n -2\n<VARIANCE> 2\n4 .25\n"),
    "old julius": lambda p: p.write_bytes(struct.pack(">i4f", 2, 1.5, -2, 4, 0.25)),
    "kaldi text archive": lambda p: p.write_text("spk  [\n 15 -20 10\n 62.5 42.5 0 ]\n"),
    "kaldi float": lambda p: kaldi_native_io.FloatMatrix(SUMS.astype("f4")).write(str(p), binary=True),
    "kaldi double": lambda p: kaldi_native_io.DoubleMatrix(SUMS).write(str(p), binary=True),
    "espnet npz": lambda p: np.savez_compressed(p.open("wb"), count=10, sum=SUMS[0, :2], sum_square=SUMS[1, :2]),
    "espnet npy": lambda p: np.save(p.open("wb", buffering=0), np.asfortranarray(SUMS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_are_recognized_by_content(tmp_path, form):
    FORMS[form](tmp_path / "misnamed.json")
    assert_close(tn.GlobalCMVN.from_file(tmp_path / "misnamed.json")(torch.tensor([[3.5, -3.0]])), [[1, -2]], 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_truncated_forms_are_refused(tmp_path, form):
    FORMS[form](path := tmp_path / "cut")
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(FileFormatError, match=r"cut: .*truncated"):
        read_statistics(path)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("<CEPSNORM> <>\n<MEAN> 1\n1\n<VARIANCE> 2\n4 16", {}, [1, 2]),
        ("<CEPSNORM> <>\n<VARIANCE> 2\n4 16", {}, [1.5, 2]),
        ("<CEPSNORM> <>\n<MEAN> 1\n1", {"num_features": 2}, [2, 8]),
        ("[ 10 20 10 ]", {}, [2, 6]),
    ],
)
def test_partial_statistics(tmp_path, text, options, expected):
    (tmp_path / "s").write_text(text)
    layer, x = tn.GlobalCMVN.from_file(tmp_path / "s", **options), torch.tensor([[3.0, 8.0]])
    assert_close(layer(x), [expected], 1e-6)
    layer.save(tmp_path / "again")
    assert_close(tn.GlobalCMVN.from_file(tmp_path / "again")(x), [expected], 1e-6)
    with pytest.raises(RuntimeError, match="use fit"):
        layer.update(x)


def test_what_we_write_is_read_by_others(tmp_path):
    for format in ("htk", "kaldi", "kaldi-text", "wenet", "espnet"):
        write_statistics(tmp_path / format, Statistics(MEAN, VAR, 10), format)
        assert_close(tn.MAPCMN.from_file(tmp_path / format).var, VAR, 1e-12)
    for format in ("kaldi", "kaldi-text"):
        assert_close(kaldi_native_io.DoubleMatrix.read(str(tmp_path / format)).numpy().copy(), SUMS, 0)
        write_statistics(tmp_path / "ark", {"a": Statistics(MEAN, VAR, 10), "é": Statistics(MEAN * 2, VAR, 5)}, format)
        with kaldi_native_io.SequentialDoubleMatrixReader(f"ark:{tmp_path}/ark") as reader:
            assert {key: matrix[0].tolist() for key, matrix in reader} == {"a": [15, -20, 10], "é": [15, -20, 5]}
        assert list(read_speaker_statistics(tmp_path / "ark")) == ["a", "é"]
        assert_close(tn.GlobalCMVN.from_file(tmp_path / "ark", "é").mean, MEAN * 2, 0)
    with pytest.raises(FileFormatError, match="key must name one of its speakers"):
        read_statistics(tmp_path / "ark")
    assert json.loads((tmp_path / "wenet").read_text()) == {
        "mean_stat": [15, -20],
        "var_stat": [62.5, 42.5],
        "frame_num": 10,
    }
    assert {k: v.tolist() for k, v in np.load(tmp_path / "espnet").items()} == {
        "count": 10,
        "sum": [15, -20],
        "sum_square": [62.5, 42.5],
    }


def test_a_failed_save_leaves_the_old_file(tmp_path):
    (tmp_path / "s").write_text("old")
    with pytest.raises(ValueError, match="format must be"):
        write_statistics(tmp_path / "s", Statistics(MEAN), "wenet")
    with pytest.raises(ValueError, match="key must be"):
        tn.io.write_ark(tmp_path / "s", {"fine": torch.ones(1, 1), "not fine": torch.ones(1, 1)})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_noise_spectra_both_ways(tmp_path):
    mkss = DATA / "julius" / "noise.mkss"
    ours = tn.FrontEnd().spectrum(read_audio(DATA / "julius" / "noise.wav")[0][:16000])[0].mean(0)  # mkss took 1 s
    assert_close(ours, read_noise_spectrum(mkss), 1e-4)
    write_noise_spectrum(tmp_path / "n", ours)
    assert (tmp_path / "n").read_bytes()[:4] == mkss.read_bytes()[:4]
    assert_close(*(np.fromfile(path, ">f4", offset=4).astype(float) for path in (tmp_path / "n", mkss)), 1e-4)
    with pytest.raises(FileFormatError, match="noise spectrum"):
        read_statistics(mkss)


def test_fairseqs_sample_and_the_plain_array(shared, tmp_path):
    stored, x = np.load(shared / "formats/fairseq/gcmvn.npz"), torch.randn(3, 80)
    np.save(tmp_path / "plain.npy", np.stack([stored["mean"], stored["std"]]))
    for path in (shared / "formats/fairseq/gcmvn.npz", tmp_path / "plain.npy"):
        assert_close(tn.GlobalCMVN.from_file(path)(x), (x.numpy() - stored["mean"]) / stored["std"], 1e-6)


def test_what_fairseq_and_wenet_look_for(tmp_path):
    write_statistics(tmp_path / "g.npz", Statistics(MEAN, VAR, 10), "fairseq")
    assert {name: part.tolist() for name, part in np.load(tmp_path / "g.npz").items()} == {
        "mean": [1.5, -2],
        "std": [2, 0.5],
    }
    write_statistics(tmp_path / "text", Statistics(MEAN, VAR, 10), "kaldi-text")
    assert (tmp_path / "text").read_text().split() == ["[", "15", "-20", "10", "62.5", "42.5", "0", "]"]


def test_speechbrains_checkpoint_without_running_its_pickle(tmp_path, forget_speechbrain):
    from speechbrain.processing.features import InputNormalization

    theirs, x = InputNormalization(), 3 * torch.randn(2, 50, 4) + 1
    theirs(x, torch.ones(2))
    theirs._save(tmp_path / "normalizer.ckpt")
    ours = tn.GlobalCMVN.from_file(tmp_path / "normalizer.ckpt")
    assert_close(ours(x), theirs.eval()(x, torch.ones(2)), 1e-5)
    assert ours.count == 100

    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    earlier = {"count": 7, "glob_mean": x[0, :, 1], "glob_std": torch.ones(1), "spk_dict_mean": {}}
    torch.save(earlier, tmp_path / "earlier.ckpt")
    found = read_statistics(tmp_path / "earlier.ckpt")
    assert (found.mean.tolist(), found.var, found.count) == (x[0, :, 1].tolist(), None, None)
    torch.save(earlier | {"more": Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(FileFormatError, match="other than tensors"):
        read_statistics(tmp_path / "trap.ckpt")
    assert not (tmp_path / "ran").exists()
    torch.save(earlier, tmp_path / "old.ckpt", _use_new_zipfile_serialization=False)
    torch.save({"weight": x}, tmp_path / "model.ckpt")
    for name, cause in (("old", "before 1.6"), ("model", "not of SpeechBrain's InputNormalization")):
        with pytest.raises(FileFormatError, match=cause):
            read_statistics(tmp_path / f"{name}.ckpt")


@pytest.mark.parametrize("format", ["htk", "kaldi", "wenet"])
def test_only_htks_mean_may_cover_the_leading_columns(tmp_path, format):
    var = torch.ones(2) if format == "wenet" else None
    tn.io.write_statistics(tmp_path / "s", tn.io.Statistics(torch.tensor([3.0, -0.0]), var), format)
    assert tn.MAPCMN.from_file(tmp_path / "s").mean_dims == (1 if format == "htk" else None)
    if format == "htk":
        assert tn.GlobalCMVN.from_file(tmp_path / "s", num_features=6)(torch.ones(1, 6)).tolist() == [[-2, *[1] * 5]]
    else:
        with pytest.raises(FileFormatError, match="2 columns, but the features have 6"):
            tn.GlobalCMVN.from_file(tmp_path / "s", num_features=6)


def test_means_over_deviations_are_not_taken_for_sums(tmp_path):
    np.save(tmp_path / "a.npy", [[1.0, 2.0, 8.0], [3.0, 4.0, 5.0]])
    assert read_statistics(tmp_path / "a.npy").var.tolist() == [9, 16, 25]


LOOK_ALIKES = {
    "a mean alone": lambda p: np.save(p.open("wb", buffering=0), [[1.5, 2.5, 3.5]]),
    "two frames": lambda p: np.save(p.open("wb", buffering=0), [[1.5, 2.5, 3.5], [1, -2, 3]]),
    "mean and variance": lambda p: np.savez(p.open("wb"), mean=[1.0], var=[2.0]),
    "unequal arrays": lambda p: np.savez(p.open("wb"), mean=[1.0], std=[2.0, 3.0]),
    "kaldi's deviations": lambda p: p.write_text("[ 1 2 8\n 3 4 5 ]"),
    "scale, then shift": lambda p: p.write_text("<Nnet> <Rescale> 1 1 [ 2 ] <AddShift> 1 1 [ 3 ] </Nnet>"),
    "a model": lambda p: torch.save({"weight": torch.ones(3)}, p),
}


@pytest.mark.parametrize("name", LOOK_ALIKES)
def test_look_alikes_are_refused(name, tmp_path):
    LOOK_ALIKES[name](tmp_path / "culprit")
    with pytest.raises(FileFormatError, match="culprit"):
        read_statistics(tmp_path / "culprit")


def test_an_old_binary_mean_of_julius_may_cover_only_the_statics(tmp_path):
    (tmp_path / "mean").write_bytes(struct.pack(">i2f", 2, 1.0, 2.0))
    layer = tn.GlobalCMVN.from_file(tmp_path / "mean", num_features=4)
    assert layer(torch.full((1, 4), 5.0)).tolist() == [[4, 3, 5, 5]]
