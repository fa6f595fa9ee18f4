"""Audio is read whole or refused: files from FFmpeg's own writers, to a file and to a pipe, and cut short."""

import io
import struct
import sys

import av
import numpy as np
import pytest
import soundfile
import torch
from kit import assert_close, noise

from torchnorm.cli import main
from torchnorm.io import FileFormatError, read_audio

# It is loud at first, so the first frames of a variable-rate MP3 are its largest.
X = torch.cat([0.2 * noise(8000), 0.01 * torch.arange(40000).mul(0.1).sin()]).numpy()


class Pipe:
    def __init__(self):
        self.data = b""

    def write(self, data):
        self.data += data
        return len(data)


def encoded(container, codec, piped=False, x=X, **options):
    target = Pipe() if piped else io.BytesIO()
    with av.open(target, "w", format=container, options=options) as file:
        track = file.add_stream(codec, 16000, layout="mono")
        if codec == "wavpack":
            track.format = "s16p"
        if codec == "libmp3lame":
            track.codec_context.qscale = True
            track.codec_context.global_quality = 236
        frame = av.AudioFrame.from_ndarray(x[None], format="flt", layout="mono")
        frame.sample_rate, frame.pts = 16000, 0
        file.mux([*track.encode(frame), *track.encode(None)])
    return target.data if piped else target.getvalue()


def by_libsndfile(form, subtype, x=X):
    soundfile.write(stream := io.BytesIO(), x, 16000, subtype, format=form)
    return bytearray(stream.getvalue())


@pytest.fixture
def read(tmp_path):
    def read(data, **options):
        (tmp_path / "audio").write_bytes(data)
        return read_audio(tmp_path / "audio", 16000, **options)[0].numpy()

    return read


LOSSLESS = [("wav", "pcm_s24le"), ("w64", "pcm_s16le"), ("aiff", "pcm_s16be"), ("au", "pcm_s16be"), ("flac", "flac")]
LOSSLESS += [("caf", "pcm_s16be"), ("ogg", "flac"), ("matroska", "flac"), ("wv", "wavpack")]
LOSSY = [
    ("mp3", "libmp3lame"),
    ("mp2", "mp2"),
    ("ogg", "libopus"),
    ("webm", "libopus"),
    ("adts", "aac"),
    ("ipod", "aac"),
]


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.parametrize(("container", "codec"), LOSSLESS + LOSSY)
def test_whole_from_a_file_or_a_pipe_and_never_taken_for_headerless(container, codec, piped, read):
    options = {"movflags": "empty_moov", "frag_duration": "500000"} if piped and container == "ipod" else {}
    data = encoded(container, codec, piped, **options)
    y = read(data, raw_rate=8000, byte_order="little")
    if (container, codec) in LOSSLESS:
        np.testing.assert_allclose(y, X, atol=1e-4)
    else:
        assert 0 <= len(y) - len(X) < 2400  # the codec's delay and padding
        assert abs(y[-9000:-3000].std() / X[-6000:].std() - 1) < 0.1
    if not (piped and codec.startswith("pcm")):  # nothing in those says where they should end
        with pytest.raises(FileFormatError, match="truncated"):
            read(data[: len(data) * 2 // 3 + 1])


def test_rf64_from_a_pipe(read):
    np.testing.assert_allclose(read(encoded("wav", "pcm_s16le", True, rf64="always")), X, atol=1e-4)


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFEFFF, 0x7FFF0000, 0x7FFFFFD3, 1 << 31, 0xFFFFFFDB, 0xFFFFFFFF])
@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_24", "FLOAT"])
@pytest.mark.filterwarnings("error")
def test_the_sizes_that_writers_of_wav_leave(size, subtype, read):
    data = by_libsndfile("WAV", subtype)
    whole = read(data)
    struct.pack_into("<I", data, data.index(b"data") + 4, size)
    struct.pack_into("<I", data, 4, min(size + 36, 0xFFFFFFFF))
    assert np.array_equal(read(data), whole) and np.array_equal(read(data + b"LIST\4\0\0\0INFO"), whole)


def test_what_follows_the_samples_of_a_wav(read):
    data = by_libsndfile("WAV", "PCM_16")
    for trailer in (b"LIST\4\0\0\0INFO", b"TAG" + bytes(125), bytes(100)):
        assert len(read(data + trailer)) == len(X)
    with pytest.raises(FileFormatError, match="another file follows"):
        read(data + data)
    struct.pack_into("<I", data, 40, 2000)  # the size of a recorder's first block
    with pytest.warns(UserWarning, match="header was not finished"):
        assert len(read(data)) == len(X)


def test_other_headers_without_a_length(read):
    flac = by_libsndfile("FLAC", "PCM_16")
    flac[22:42] = bytes(20)
    aiff = by_libsndfile("AIFF", "PCM_24")
    struct.pack_into(">I", aiff, aiff.index(b"SSND") + 4, 0x7F000007)
    au = by_libsndfile("AU", "PCM_16")
    au[8:12] = bytes(4)
    sphere = by_libsndfile("NIST", "PCM_16").replace(b"sample_count -i 48000", b"other_thing0 -i 48000")
    for data in (flac, b"ID3\3\0\0\0\0\0\5hello" + flac, aiff, au, sphere):
        np.testing.assert_allclose(read(data), X, atol=1e-4)
    with pytest.raises(FileFormatError, match="truncated"):
        read(flac[:-300])


@pytest.mark.parametrize("part", [lambda: encoded("mp3", "libmp3lame"), lambda: by_libsndfile("OGG", "VORBIS")])
def test_joined_files_give_all_their_parts(part, read):
    assert_close(read(part() + part()), np.tile(read(part()), 2), 1e-6)


def test_a_long_mp3_has_no_seams(read):
    data = encoded("mp3", "libmp3lame", x=np.tile(X[:8000], 140))
    with av.open(io.BytesIO(data)) as file:
        expected = np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)])
    np.testing.assert_allclose(read(data), expected, atol=1e-4)


@pytest.mark.parametrize("dropped_frames", [0, 5])
def test_an_mp3_without_a_xing_frame_has_ffmpegs_time_axis(dropped_frames, read):
    with av.open(io.BytesIO(encoded("mp3", "libmp3lame", piped=True))) as file:
        data = b"".join([bytes(packet) for packet in file.demux()][dropped_frames:])
    with av.open(io.BytesIO(data), format="mp3") as file:
        expected = np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)])
    found = read(data)
    settled = 576 * dropped_frames  # a stream that was cut lacks the bits that its first frames refer to
    np.testing.assert_allclose(found[settled:], expected[settled:], atol=1e-4)
    assert abs(found).max() < 1.1 * abs(expected).max()


def shorten_sphere(samples):
    """Blocks of 256 first differences, in Rice codes (Robinson, 1994)."""

    def rice(value, bits):
        return "0" * (value >> bits) + "1" + format(value % (1 << bits) + (1 << bits), "b")[1:]

    def number(value):
        return rice(value.bit_length(), 2) + rice(value, value.bit_length())

    bits = "".join(map(number, [5, 1, 256, 0, 0, 0]))  # 16-bit, one channel, the block size, and three unused counts
    for block in np.diff(samples, prepend=0).reshape(-1, 256).tolist():
        bits += rice(1, 2) + rice(11, 3) + "".join(rice(2 * v if v >= 0 else -2 * v - 1, 12) for v in block)
    bits += rice(4, 2)
    bits += "0" * (-len(bits) % 32)
    header = f"NIST_1A\n   1024\nsample_count -i {len(samples)}\nsample_rate -i 16000\nchannel_count -i 1\n"
    header += (
        "sample_n_bytes -i 2\nsample_byte_format -s2 01\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    )
    return header.encode().ljust(1024) + b"ajkg\2" + int(bits, 2).to_bytes(len(bits) // 8)


def test_shorten(read):
    samples = (X[:10240] * 32768).astype(int)
    assert np.array_equal(read(shorten_sphere(samples)) * 32768, samples)
    with pytest.raises(FileFormatError, match="truncated"):
        read(shorten_sphere(samples)[:9000])


def test_known_forms_that_cannot_be_decoded_are_not_called_damaged(read):
    telephone = shorten_sphere(np.zeros(512, int)).replace(b"pcm,embedded", b"ulaw,embedded")
    for data, form in ((telephone, "ulaw,embedded-shorten"), (b"\xff\xfb\0\0" + bytes(999), "free bit rate")):
        with pytest.raises(FileFormatError, match=form) as caught:
            read(b"ID3\3\0\0\0\0\0\0" * (form[0] == "f") + data)
        assert "damaged" not in str(caught.value.cause)
    wide = by_libsndfile("WAV", "PCM_16")
    struct.pack_into("<HH", wide, 32, 8, 64)
    with pytest.raises(FileFormatError, match="64-bit integers"):
        read(wide)


def test_without_the_extra_the_message_names_it(read, tmp_path, monkeypatch, capsys):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.mp3").write_bytes(encoded("mp3", "libmp3lame", True))
    (tmp_path / "in/b.m4a").write_bytes(encoded("ipod", "aac"))
    (tmp_path / "in/c.WV1").write_bytes(shorten_sphere(np.zeros(512, int)))
    (tmp_path / "in/no suffix").write_bytes(encoded("webm", "libopus"))
    (tmp_path / "in/.hidden.wav").write_bytes(by_libsndfile("WAV", "PCM_16"))
    monkeypatch.setitem(sys.modules, "av", None)
    flags = ["--raw-rate", "16000", "--byte-order", "big", "--out", str(tmp_path / "out")]
    assert main(["extract", str(tmp_path / "in"), *flags]) == 1
    lines = capsys.readouterr().err.splitlines()
    assert all(any(name in line and "codecs" in line for line in lines) for name in ("b.m4a", "c.WV1", "no suffix"))
    assert any(".hidden.wav" in line for line in lines)
    assert [path.name for path in (tmp_path / "out").glob("*.npy")] == ["a.npy"]


def test_a_playlist_is_not_followed(tmp_path):
    (tmp_path / "a.wav").write_bytes(by_libsndfile("WAV", "PCM_16"))
    for name in ("list.m4a", "list.mp3", "list.aac"):
        (tmp_path / name).write_text("ffconcat version 1.0\nfile a.wav\n")
        with pytest.raises(FileFormatError, match=name):
            read_audio(tmp_path / name)


def test_bare_samples_that_start_like_a_frame_are_headerless(read):
    samples = np.array([-1025, 144, *range(5000)], "<i2")
    assert np.array_equal(read(samples.tobytes(), raw_rate=16000, byte_order="little") * 32768, samples)
    assert len(read(by_libsndfile("HTK", "PCM_16"), raw_rate=8000, byte_order="big")) == len(X)
