import numpy as np
import pytest
import scipy.linalg
import torch
from kit import assert_close

import torchnorm as tn
from torchnorm.cli import main
from torchnorm.io import read_audio, read_htk
from torchnorm.io._config import presets

PAIRS = [
    *((f"htk/hcopy{n}.conf", "htk/test.wav", f"htk/test.wav.fea_htk.{n}") for n in range(1, 7)),
    *((f"htk/fbank{n}.conf", "htk/test.wav", f"htk/test.wav.fbank_htk.{n}") for n in range(1, 5)),
    ("htk_raw/hcopy.conf", "htk_raw/file.raw", "htk_raw/file.htk"),
    ("htk_raw/hcopy8k.conf", "htk_raw/file8k.raw", "htk_raw/file8k.htk"),
    *(
        ("htk_compressed/wav_config", f"htk_compressed/sample{n}.wav", f"htk_compressed/sample{n}.mfc")
        for n in (25, 27)
    ),
]


def tone(hertz, samples=8000, rate=16000):
    return torch.sin(2 * torch.pi * hertz * torch.arange(samples) / rate)


@pytest.mark.parametrize(("config", "audio", "features"), PAIRS)
def test_equals_hcopy(shared, path, config, audio, features):
    front = tn.FrontEnd.from_htk(shared / "formats" / config)
    waveform, rate = read_audio(shared / "formats" / audio, raw_rate=front.sample_rate, byte_order="little")
    expected = read_htk(shared / "formats" / features)
    assert (rate, front.kind) == (front.sample_rate, expected.kind)
    assert_close(front(waveform)[0], expected.features, 2e-3)


def test_int16_is_taken_as_it_is():
    samples = torch.randint(-3000, 3000, (4000,), dtype=torch.int16)
    assert torch.equal(tn.FrontEnd()(samples)[0], tn.FrontEnd()(samples / 32768)[0])


def test_spectrum_is_numpys(every_path):
    x = 0.1 * torch.randn(720, dtype=torch.float64)
    frames = np.stack([x[t : t + 400].numpy() * 32768 for t in (0, 160, 320)])
    frames -= 0.97 * np.concatenate([frames[:, :1], frames[:, :-1]], 1)
    assert_close(tn.FrontEnd().spectrum(x)[0], np.abs(np.fft.rfft(frames * np.hamming(400), 512)), 1e-9)


def test_melspec_is_fbank_before_the_logarithm():
    x = 0.1 * torch.randn(4000)
    assert_close(tn.FrontEnd(kind="MELSPEC")(x)[0].log(), tn.FrontEnd(kind="FBANK")(x)[0], 1e-6)
    assert tn.FrontEnd(kind="MELSPEC", use_power=True)(x.half())[0].isfinite().all()


def test_z_and_n_touch_only_their_columns():
    x = 0.1 * torch.randn(4000)
    full = tn.FrontEnd(kind="MFCC_0_E_D")(x)[0]
    expected = torch.cat([full[:, :13] - full[:, :13].mean(0), full[:, 14:]], 1)
    assert_close(tn.FrontEnd(kind="mfcc_z_d_n_e_0")(x)[0], expected, 1e-4)


def test_each_row_has_its_own_warp(path):
    x, factors = 0.1 * torch.randn(3, 3000, dtype=torch.float64), [0.85, 1.0, 1.15]
    y = tn.FrontEnd()(x, warp=torch.tensor(factors, dtype=torch.float64))[0]
    for row, factor in enumerate(factors):
        assert_close(y[row], tn.FrontEnd(warp=factor)(x[row])[0], 1e-9)
    warp = torch.tensor([0.93], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda w: tn.FrontEnd(kind="MFCC")(x[0, :500], warp=w)[0], warp)


def test_random_warp_is_reproducible_and_off_in_eval():
    x = 0.1 * torch.randn(1, 3000).expand(2, -1)
    fronts = [tn.FrontEnd(random_warp=(0.9, 1.1), generator=torch.Generator().manual_seed(5)) for _ in range(3)]
    y = fronts[0](x)[0]
    assert torch.equal(y, fronts[1](x)[0])
    assert not torch.allclose(y[0], y[1], atol=0.05)
    first, state = fronts[2].stream(x[:, :1500])
    assert_close(torch.cat([first, fronts[2].stream(x[:, 1500:], state, True)[0]], 1), y, 1e-4)
    assert torch.equal(fronts[0].eval()(x)[0], tn.FrontEnd()(x)[0])


def test_a_tone_beside_digital_silence(path):
    front, x = tn.FrontEnd(normalize_energy=True), torch.stack([tone(440), torch.zeros(8000)])
    for row in range(2):
        assert_close(front(x)[0][row], front(x[row])[0], 1e-4)


def test_a_full_scale_tone_under_autocast(path):
    front = tn.FrontEnd(use_power=True)
    with torch.autocast("cpu", torch.float16):
        y = front(tone(1000))[0]
    assert_close(y, front(tone(1000))[0], 1e-6)


def test_empty_filters_are_named_and_no_preset_has_any():
    for build, numbers in (
        (lambda: tn.LogMel(n_mels=128), r"\[0, 3, 6, 13\]"),
        (lambda: tn.LogMel(48000), r"\[0, "),
        (lambda: tn.KaldiFrontEnd(num_mel_bins=128), r"\[3\]"),
        (lambda: tn.FrontEnd(8000, num_channels=128), r"\["),
    ):
        with pytest.warns(UserWarning, match=f"empty mel filters, numbers {numbers}"):
            build()
    for preset in presets():
        tn.io.load_config(preset)


def test_a_filter_bank_and_a_noise_are_not_taken_from_silence(tmp_path, capsys):
    with pytest.raises(ValueError, match="digital silence"):
        tn.FrontEnd(filterbank="pca").fit_filterbank([torch.zeros(4000)])
    tn.io.write_audio(tmp_path / "a.wav", torch.zeros(4000), 16000)
    assert main(["stats", str(tmp_path / "a.wav"), "--noise", "--out", str(tmp_path / "noise")]) == 1
    assert "digital silence" in capsys.readouterr().err


def test_any_module_fits_a_slot():
    linear = torch.nn.Linear(39, 4)
    y, counts = tn.FrontEnd(normalize=tn.Sequential(linear, tn.CMVN()))(0.1 * torch.randn(2, 4000), [4000, 2000])
    assert y.shape == (2, 23, 4)
    assert_close(y[1, : counts[1]].square().mean(0), torch.ones(4), 1e-5)


def test_pca_filter_bank_against_scipy(shared):
    audio = [read_audio(file)[0] for file in sorted((shared / "speech").glob("*.wav"))[:4]]
    front = tn.FrontEnd(kind="MELSPEC", filterbank="pca")
    with pytest.raises(RuntimeError, match="fit_filterbank"):
        front(audio[0])
    front.fit_filterbank(audio)
    spectra = torch.cat([front.spectrum(x)[0] for x in audio]).double().numpy()
    mels = 1127 * np.log1p(np.arange(257) * 16000 / 512 / 700)
    fresh = tn.FrontEnd(kind="MELSPEC", filterbank="pca")
    fresh.load_state_dict(front.state_dict())
    y = fresh(audio[0])[0]
    for channel in (0, 7, 20):
        band = np.abs(mels / mels[-1] * 25 - (channel + 1)) < 1 - 1e-9
        vector = scipy.linalg.eigh(np.cov(spectra[:, band].T))[1][:, -1]
        assert_close(y[:, channel], spectra[: len(y), band] @ vector * np.sign(vector.sum()), 1e-3)
