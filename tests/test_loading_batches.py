"""``collate``, and the stretches and open files of ``read_audio``."""

import io
import os

import numpy as np
import pytest
import soundfile
import torch
from kit import noise

import torchnorm as tn
from torchnorm.io import FileFormatError, collate, read_audio, write_audio


def test_collate_serves_a_loader(tmp_path):
    for k in (1, 2, 3):
        write_audio(tmp_path / f"{k}.wav", 0.1 * noise(100 * k), 8000)
    corpus = tn.io.AudioDataset(tmp_path, 8000)
    ((audio, lengths),) = torch.utils.data.DataLoader(corpus, 3, collate_fn=collate)
    assert lengths.tolist() == [100, 200, 300] and torch.equal(audio[1, :200], corpus[1].audio)
    assert not audio[0, 100:].any()


@pytest.mark.parametrize(
    ("items", "shape", "dtype"),
    [
        ([np.ones(3, np.int16), np.ones(5, np.int16)[::-1]], (2, 5), torch.int16),
        ([torch.ones(3), np.ones(5)], (2, 5), torch.float64),
        ([torch.ones(1, 3), torch.ones(1, 5)], (2, 5), torch.float32),
        ([torch.ones(3, 4), torch.ones(5, 4)], (2, 5, 4), torch.float32),
    ],
)
def test_collate_takes_arrays_channels_and_features(items, shape, dtype):
    batch, lengths = collate(items)
    assert (batch.shape, batch.dtype, lengths.tolist()) == (shape, dtype, [3, 5])


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ([], "at least one"),
        ([torch.ones(3), np.ones(3, np.int16)], "whose scales differ"),
        ([torch.ones(2, 30), torch.ones(2, 40)], r"item 1 has \(2, 40\)"),
        ([(torch.ones(3), 8000)], "item 0 must be an Utterance"),
    ],
)
def test_collate_refuses_what_it_would_have_to_guess(items, message):
    with pytest.raises((TypeError, ValueError), match=message):
        collate(items)


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg", "mp3"])
def test_a_stretch_is_that_of_the_whole_file(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    soundfile.write(path, 0.1 * noise(48000, 2).numpy(), 16000)
    whole = read_audio(path, channel=1)[0]
    assert torch.equal(read_audio(path, channel=1, offset=1.25, duration=0.5)[0], whole[20000:28000])
    assert torch.equal(read_audio(path, channel=1, offset=2)[0], whole[32000:])
    assert torch.equal(read_audio(path, channel=1, duration=3.004)[0], whole)
    assert len(read_audio(path, 8000, "mean", offset=1, duration=1)[0]) == 8000
    with pytest.raises(FileFormatError, match="ends before the offset of 3 s"):
        read_audio(path, channel=1, offset=3)
    with pytest.raises(FileFormatError, match="only 1 s of the duration of 2 s"):
        read_audio(path, channel=1, offset=2, duration=2)


@pytest.mark.parametrize("suffix", ["wav", "flac", "ogg"])
def test_an_open_file_gives_what_its_path_gives_and_stays_open(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    write_audio(path, 0.1 * noise(3000), 8000)
    expected = read_audio(path)[0]
    reading, writing = os.pipe()
    os.write(writing, path.read_bytes())
    os.close(writing)
    not_rewound = io.BytesIO()
    not_rewound.write(path.read_bytes())
    with path.open("rb") as buffered, path.open("rb", 0) as raw, open(reading, "rb") as pipe:
        for file in (buffered, raw, pipe, not_rewound):
            assert torch.equal(read_audio(file, offset=0.125)[0], expected[1000:]) and not file.closed
    with path.open() as text, pytest.raises(TypeError, match="open it with 'rb'"):
        read_audio(text)
    with pytest.raises(FileFormatError, match=r"the open file: it is (truncated|damaged)"):
        read_audio(io.BytesIO(path.read_bytes()[:-500]))
