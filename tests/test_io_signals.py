"""Audio and feature files."""

import struct
import wave

import kaldi_native_io
import numpy as np
import pytest
import soundfile
import torch
from kit import assert_close

from torchnorm.io import (
    FileFormatError,
    read_ark,
    read_audio,
    read_features,
    read_htk,
    read_scp,
    write_ark,
    write_audio,
    write_htk,
)

TONE = 0.5 * np.sin(2 * np.pi * 440 * np.arange(20000) / 8000)


@pytest.mark.parametrize(
    ("form", "subtype", "tolerance"),
    [
        ("WAV", "PCM_U8", 2**-7),
        ("WAV", "PCM_16", 2**-15),
        ("WAV", "PCM_24", 1e-6),
        ("WAV", "PCM_32", 1e-6),
        ("WAV", "FLOAT", 1e-6),
        ("WAV", "ULAW", 0.02),
        ("RF64", "PCM_16", 2**-15),
        ("AIFF", "PCM_16", 2**-15),
        ("FLAC", "PCM_16", 2**-15),
        ("OGG", "VORBIS", 0.05),
        ("NIST", "PCM_16", 2**-15),
        ("NIST", "ULAW", 0.02),
    ],
)
def test_audio_opens_whole_and_is_refused_when_cut(tmp_path, form, subtype, tolerance):
    soundfile.write(path := tmp_path / "名 前.raw", TONE, 8000, subtype, format=form)
    assert read_audio(path)[1] == 8000
    np.testing.assert_allclose(read_audio(path)[0], TONE, rtol=0, atol=tolerance)  # a quantizer's step is absolute
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(FileFormatError, match=r"名 前\.raw: it is truncated"):
        read_audio(path)


def test_a_wav_from_a_pipe_has_no_size(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", TONE, 8000)
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\xff" * 4 + data[8:40] + b"\xff" * 4 + data[44:])
    assert_close(read_audio(path)[0], TONE, 1e-4)


def test_sphere_samples(shared):
    folder = shared / "formats" / "sphere"
    with wave.open(str(folder / "chan3.wav")) as file:
        assert_close(read_audio(folder / "chan3.sph")[0], np.frombuffer(file.readframes(10**6), "<i2") / 32768, 0)
    stereo = np.fromfile(folder / "stereo.sph", "<i2", offset=1024).reshape(-1, 2) / 32768
    for channel, expected in ((0, stereo[:, 0]), (1, stereo[:, 1]), ("mean", stereo.mean(1))):
        assert_close(read_audio(folder / "stereo.sph", channel=channel)[0], expected, 1e-7)
    for channel in (None, 2):
        with pytest.raises(FileFormatError, match="choose a channel from 0 to 1"):
            read_audio(folder / "stereo.sph", channel=channel)


@pytest.mark.parametrize(("order", "dtype"), [("big", ">i2"), ("little", "<i2")])
def test_headerless_audio(tmp_path, order, dtype):
    (TONE * 32768).round().astype(dtype).tofile(tmp_path / "a")
    assert_close(read_audio(tmp_path / "a", raw_rate=8000, byte_order=order)[0], TONE, 1e-4)
    with pytest.raises(FileFormatError, match=r"unknown form.*byte order"):
        read_audio(tmp_path / "a")


def test_resampling_keeps_a_tone(tmp_path):
    write_audio(tmp_path / "a.flac", torch.from_numpy(TONE), 8000)
    expected = 0.5 * np.sin(2 * np.pi * 440 * np.arange(55125) / 22050)
    assert_close(read_audio(tmp_path / "a.flac", 22050)[0][200:-200], expected[200:-200], 1e-3)


def test_kaldi_sample_against_kaldi_native_io(shared):
    folder = shared / "formats" / "kaldi_feats"
    archive = folder / "raw_mfcc_mini_librispeech2.1.ark"
    with kaldi_native_io.SequentialFloatMatrixReader(f"ark:{archive}") as reader:
        expected = {key: matrix.copy() for key, matrix in reader}
    for found in (dict(read_ark(archive)), dict(read_scp(folder / "feats.scp"))):
        assert {key: len(x) for key, x in found.items()} == dict(zip(expected, (1987, 693, 969), strict=True))
        for key, x in found.items():
            assert_close(x, expected[key], 5e-5)


@pytest.mark.parametrize("method", ["kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_compressed_matrices(tmp_path, method):
    with kaldi_native_io.CompressedMatrixWriter(f"ark:{tmp_path}/a") as writer:
        writer.write("k", torch.randn(30, 4).numpy(), getattr(kaldi_native_io.CompressionMethod, method))
    with kaldi_native_io.RandomAccessFloatMatrixReader(f"ark:{tmp_path}/a") as reader:
        assert_close(dict(read_ark(tmp_path / "a"))["k"], reader["k"].copy(), 1e-5)


def test_our_archives_are_read_by_kaldi_native_io(tmp_path):
    items = {"a": torch.randn(7, 3), "ü-2": torch.randn(3, 5).mT}
    write_ark(tmp_path / "x.ark", items, tmp_path / "x.scp")
    for source in (f"ark:{tmp_path}/x.ark", f"scp:{tmp_path}/x.scp"):
        with kaldi_native_io.SequentialFloatMatrixReader(source) as reader:
            assert {key: matrix.tolist() for key, matrix in reader} == {key: x.tolist() for key, x in items.items()}


def test_we_write_the_bytes_that_hcopy_wrote(shared, tmp_path):
    original = shared / "formats" / "htk" / "test.wav.fea_htk.1"
    write_htk(tmp_path / "copy", *read_htk(original))
    assert (tmp_path / "copy").read_bytes() == original.read_bytes()


def test_the_htk_checksum_is_verified(shared, tmp_path):
    data = bytearray((shared / "formats" / "htk_compressed" / "sample25.mfc").read_bytes())
    data[5000] ^= 1
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(FileFormatError, match="checksum"):
        read_features(tmp_path / "a")


def test_htk_layout_and_truncation(tmp_path):
    (tmp_path / "a").write_bytes(data := struct.pack(">iihh4f", 2, 50000, 8, 7 + 0o100, 1, 2, 3, 4))
    features, kind, shift = read_htk(tmp_path / "a")
    assert (features.tolist(), kind, shift) == ([[1, 2], [3, 4]], "FBANK_E", 5)
    (tmp_path / "a").write_bytes(data[:-4])
    with pytest.raises(FileFormatError, match="truncated"):
        read_features(tmp_path / "a")


def test_no_pickle_is_loaded_and_no_command_run(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    with pytest.raises(FileFormatError, match="real numbers"):
        read_features(tmp_path / "a.npy")
    (tmp_path / "a.scp").write_text(f"key touch {tmp_path}/ran |\n")
    with pytest.raises(FileFormatError, match="never run"):
        list(read_scp(tmp_path / "a.scp"))
    assert not (tmp_path / "ran").exists()
