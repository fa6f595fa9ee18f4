import json
import re
import shutil

import numpy as np
import pytest
import torch
from kit import DATA, assert_close

import torchnorm as tn
from torchnorm.cli import main
from torchnorm.compat import Julius
from torchnorm.io import FileFormatError, read_audio, read_statistics

FOLDER = DATA / "julius"
CASES = {case["name"]: case for case in json.loads((FOLDER / "cases.json").read_text())}
EXPECTED = dict(np.load(FOLDER / "features.npz"))


@pytest.fixture(autouse=True)
def in_folder(monkeypatch):
    monkeypatch.chdir(FOLDER)


def audio(name):
    return read_audio(FOLDER / name)[0]


@pytest.mark.parametrize("name", CASES)
def test_equals_julius(name, path):
    case = CASES[name]
    julius = Julius(case["options"], case["kind"], case["dim"], case["stream"])
    for number, file in enumerate(case["inputs"]):
        assert_close(julius(audio(file)), EXPECTED[f"{name}.{number}"], 2e-3)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case["stream"]])
def test_equals_julius_when_fed_live(name):
    case = CASES[name]
    julius = Julius(case["options"], case["kind"], case["dim"], stream=True)
    for number, file in enumerate(case["inputs"]):
        frames = [julius.feed(chunk) for chunk in audio(file).split(1234)] + [julius.feed(torch.zeros(0), final=True)]
        assert_close(torch.cat(frames), EXPECTED[f"{name}.{number}"], 2e-3)


def test_command_line_keeps_the_order_of_a_stream(tmp_path):
    flags = ["--julius", "", "--kind", "MFCC_E_D_Z", "--dim", "26", "--stream", "--out", str(tmp_path)]
    for _ in range(2):
        assert main(["extract", *CASES["stream_cmn"]["inputs"], *flags]) == 0
        for number, name in enumerate(["a", "b", "c", "a-2", "c-2"]):
            assert_close(np.load(tmp_path / f"{name}.npy"), EXPECTED[f"stream_cmn.{number}"], 2e-3)
    assert (
        main(["extract", "c.wav", "--julius", "-cvn", "--kind", "MFCC_E_D_Z", "--dim", "26", "--out", str(tmp_path)])
        == 0
    )
    assert_close(np.load(tmp_path / "c.npy"), EXPECTED["cvn.0"], 2e-3)


def test_a_streams_variance_comes_from_the_raw_frames_and_is_saved(tmp_path):
    raw = [Julius("", "MFCC_E_D", 26)(audio(name)).double() for name in ("a.wav", "c.wav")]
    julius = Julius(["-cvn", "-cmnsave", tmp_path / "saved"], "MFCC_E_D_Z", 26, stream=True)
    julius(audio("a.wav"))
    assert_close(julius(audio("c.wav"))[:, 12:], (raw[1] / raw[0].std(0, correction=0))[:, 12:], 1e-4)
    saved = read_statistics(tmp_path / "saved")
    assert_close(saved.mean, torch.cat(raw).mean(0), 1e-5)
    assert_close(saved.var, torch.cat(raw).var(0, correction=0), 1e-5)


def test_combinations_without_a_recorded_case():
    x, generic = audio("c.wav"), read_statistics("generic.cmn")
    raw = Julius("", "MFCC_E_D", 26)(x)
    centred = torch.cat([raw[:, :12] - generic.mean[:12], raw[:, 12:]], 1)
    assert_close(Julius("-cmnload generic.cmn", "MFCC_E_D_Z", 26)(x), centred, 1e-4)
    for stream in (False, True):
        assert_close(
            Julius("-cvn -cmnload generic.cmn -cmnstatic", "MFCC_E_D_Z", 26, stream)(x),
            centred / generic.var.sqrt(),
            1e-4,
        )
    assert_close(Julius("-cvn", "MFCC_E_D", 26)(x), raw / raw.std(0, correction=0), 1e-4)
    assert_close(Julius("-zmean", "MFCC_E", 13, stream=True)(audio("a.wav")), EXPECTED["zmean.0"], 2e-3)
    never = Julius("-cmnnoupdate", "MFCC_E_D_Z", 26, stream=True)
    never(audio("b.wav"))
    assert_close(never(audio("a.wav")), EXPECTED["stream_cmn.0"], 2e-3)


def test_options_win_over_htkconf_in_any_order():
    for options in ("-fbank 30 -htkconf aurora.conf", "-htkconf aurora.conf -fbank 30"):
        julius = Julius(options, "MFCC_E", 13)
        assert (julius.front_end.num_channels, julius.sample_rate, julius.front_end.frame_size) == (30, 8000, 200)


def test_nested_jconf_with_relative_paths(tmp_path):
    (tmp_path / "my model").mkdir()
    shutil.copy("generic.cmn", tmp_path / "my model")
    (tmp_path / "my model" / "am.jconf").write_bytes("-h hmm # 音響\n-cmnload generic.cmn\n".encode("shift_jis"))
    (tmp_path / "main.jconf").write_text('-lmp 8.0 -2.0 -C "my model/am.jconf"\n-cvn # -zmean\n-silhead "<s>"')
    assert_close(
        Julius(["-C", tmp_path / "main.jconf"], "MFCC_E_D_Z", 26)(audio("c.wav")), EXPECTED["cvn_load.0"], 2e-3
    )
    (tmp_path / "loop.jconf").write_text("-C loop.jconf")
    with pytest.raises(FileFormatError, match=r"loop\.jconf.*nested"):
        Julius(["-C", tmp_path / "loop.jconf"], "MFCC", 12)


def test_real_jconf_files(shared):
    kit, x = shared / "formats" / "julius_kit", audio("a.wav")
    assert_close(Julius(f"-C {kit}/main.jconf -C {kit}/am-gmm.jconf", "MFCC_E", 13)(x), EXPECTED["zmeanframe.0"], 2e-3)
    assert_close(Julius(f"-C {kit}/../julius_sample/Sample.jconf", "MFCC_E_D_A", 39)(x), EXPECTED["plain.0"], 2e-3)
    julius = Julius(
        f"-C {kit}/am-dnn.jconf -htkconf {kit}/config.lmfb -cvn -cmnload {kit}/norm -cmnstatic", "FBANK_D_A_Z", 120
    )
    raw, norm = tn.FrontEnd.from_htk(kit / "config.lmfb")(x)[0], read_statistics(kit / "norm")
    assert_close(julius(x)[:, :40], ((raw - norm.mean) / norm.var.sqrt())[:, :40], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-48", "-48 would change"),
        ("-lvscale 2", "-lvscale"),
        ("-zmaen", "-zmaen"),
        ("-fbank", "-fbank takes 1"),
        ("-vtln 1.1 -cvn", "-vtln takes 3"),
        ("-preemph 0,97", "decimal point"),
        ("-sscalc", "file input only"),
        ("-cmnstatic", "need -cmnload"),
        ("-cvn -cmnload mean.cmn", "mean.cmn.*no variances"),
        ("-fsize 200 -ssload noise.mkss", "noise.mkss.*512"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        Julius(options, "MFCC_E_D_Z", 26, stream=True)


def test_mismatched_sizes_are_refused():
    with pytest.raises(ValueError, match="dim must fit"):
        Julius("", "MFCC_E_D_A", 38)
    with pytest.raises(FileFormatError, match=r"generic\.cmn.*26 columns"):
        Julius("-cmnload generic.cmn", "MFCC_E_D_A_Z", 39)
    with pytest.raises(FileFormatError, match=r"mean\.cmn.*26 columns"):
        Julius("-cmnload mean.cmn", "MFCC_E_D_A_Z", 39)


def features(options, stream=False):
    return Julius(options, "MFCC_E_D_Z", 26, stream)(audio("c.wav"))


@pytest.mark.parametrize(
    ("options", "same"),
    [
        ("-chunksize 9 -sp sp -wb 3 -bw 3 -hgs m -iwcache 9 -booknum 2 -oldtree -active -wed 1 2 [LM] a", ""),
        ("-vtln 1.1 300 6000 -novtln", ""),
        ("-lopass 300.7 -hipass 3400", "-lofreq 300 -hifreq 3400"),
        ("-realtime -norealtime", ""),
        ("-force_realtime on", "-realtime"),
        ("-cvn -cmnload generic.cmn -cmnstatic -cvnstatic", "-cvn -cmnload generic.cmn -cvnstatic"),
        ("-cvn -cmnload generic.cmn -cvnstatic -cmnstatic", "-cvn -cmnload generic.cmn -cmnstatic"),
        ("-ssload noise.mkss -sscalc", "-sscalc"),
    ],
)
def test_options_that_mean_the_same(options, same):
    assert torch.equal(features(options), features(same))


def test_realtime_chooses_the_column():
    assert_close(Julius("-realtime", "MFCC_E_D_Z", 26)(audio("a.wav")), EXPECTED["stream_cmn.0"], 2e-3)
    waiting = Julius("-cvn -norealtime", "MFCC_E_D_Z", 26, stream=True)
    assert not len(waiting.feed(audio("c.wav")[:3000]))
    assert_close(waiting.feed(audio("c.wav")[3000:], final=True), EXPECTED["cvn.0"], 2e-3)


def test_htkconf_is_read_as_julius_reads_it(tmp_path):
    (tmp_path / "plain").write_text("NUMCHANS=22\n")
    ignored = "HPARM: NUMCHANS = 30\nnumchans = 31\nADDDITHER = 1\nCEPSCALE = 10\n"
    (tmp_path / "more").write_text(f"NUMCHANS 22 channels\n{ignored}USEPOWER = true\nnonsense\n")
    with pytest.warns(UserWarning, match="Julius ignores") as caught:
        assert torch.equal(features(f"-htkconf {tmp_path}/more"), features(f"-htkconf {tmp_path}/plain"))
    assert len(caught) == 4


@pytest.mark.parametrize("norm_vars", [False, True])
def test_what_a_layer_saves_suits_julius_and_comes_back(norm_vars, tmp_path):
    layer, x = tn.MAPCMN(25, norm_vars=norm_vars, mean_dims=12), torch.randn(99, 25) + 3
    layer.update(x)
    layer.save(tmp_path / "cmn")
    sizes = re.findall(r"<(MEAN|VARIANCE)> (\d+)", (tmp_path / "cmn").read_text())
    assert sizes == [("MEAN", "25"), ("VARIANCE", "25")][: 1 + norm_vars]
    assert_close(tn.MAPCMN.from_file(tmp_path / "cmn", norm_vars=norm_vars)(x), layer(x), 1e-6)
