"""Inputs and arguments that once gave a wrong result. Each now gives the right one, or an error that says why not."""

import numpy as np
import pytest
import torch
from kit import WIDTH, assert_close, noise, run, seeded
from zoo import CASES, STREAMING

import torchnorm as tn
from torchnorm import functional as F
from torchnorm._ops import fallback
from torchnorm.adaptation import DiagonalGMM, VTSCompensation

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchnorm")
AUDIO = 0.1 * noise(2, 4000)
FRAMES = noise(2, 40, WIDTH).abs()


@pytest.mark.parametrize("columns", [1, 13, 23, 28, 39, 40])
def test_spec_augment_erases_no_row_of_few_columns(columns):
    masked = tn.SpecAugment(time_masks=0, generator=seeded())(torch.ones(3000, 1, columns))[:, 0] == 0
    assert masked.sum(1).max() == 2 * (27 * columns // 80) < columns


@pytest.mark.parametrize("columns", [80, 128])
def test_spec_augment_has_the_papers_width_from_80_columns_on(columns):
    x = torch.ones(50, 30, columns)
    assert torch.equal(tn.SpecAugment(generator=seeded())(x), tn.SpecAugment(freq_width=27, generator=seeded())(x))


@pytest.mark.parametrize("width", [13, 27, None])
def test_a_mask_that_could_cover_all_columns_is_refused(width):
    with pytest.raises(ValueError, match=r"all the 13 columns.*freq_width='auto'"):
        tn.SpecAugment(freq_width=width)(torch.ones(9, 13))


FRONT_ENDS = [tn.KaldiFrontEnd(), tn.FrontEnd(), tn.LogMel(), tn.KaldiFrontEnd(spectral=tn.SpectralSubtraction())]


@pytest.mark.parametrize("front", [*FRONT_ENDS, tn.Denoise(tn.SpectralSubtraction())])
def test_floats_on_the_16_bit_scale_are_refused(front, path):
    loud = 32768 * AUDIO
    calls = [front]
    if front.lookahead is not None:
        calls += [front.stream, lambda x: front.step(x, front.initial_state(2))]
    for call in calls:
        with pytest.raises(ValueError, match="divide by 32768"):
            call(loud)
    assert not fallback.given_up
    spoiled = torch.cat([AUDIO, loud], 1)  # neither the padding nor another row's infinity counts
    spoiled[1, 5] = torch.inf
    assert_close(run(front, spoiled, [4000, 4000])[0, :9], run(front, AUDIO)[0, :9], 1e-4)


def test_with_a_scale_of_1_they_are_kaldis_own_input(path):
    assert_close(tn.KaldiFrontEnd(scale=1)(32768 * AUDIO)[0], tn.KaldiFrontEnd()(AUDIO)[0], 1e-5)


def test_samples_by_channels_are_no_noise_and_no_room():
    for kind in (tn.AddNoise, tn.Reverb):
        with pytest.raises(ValueError, match=r"\(samples, channels\).*x\[:, 0\]"):
            kind(AUDIO.T)
    assert tn.Channel(impulse_response=AUDIO.T[:, None]).impulse_response.shape == (4000, 2)


@pytest.mark.parametrize("factor", [1.05, 1.1, 1.5])
def test_a_change_of_speed_leaves_no_alias(factor, path):
    tone = torch.sin(2 * torch.pi * 7700 / 16000 * torch.arange(8000.0).double()).float()
    left = tn.SpeedPerturb([factor])(tone)[0][500:-500]
    assert 20 * (left.std() / tone.std()).log10() < -80


def test_a_given_speed_and_a_given_snr_replace_only_their_own_draws():
    x = AUDIO[:1].expand(200, -1)
    for p in (0, 0.5, 1):
        _, lengths = tn.SpeedPerturb(p=p, generator=seeded())(x, factor=0.8)
        noisy = tn.AddNoise(noise(999), p=p, generator=seeded())(x, snr=5)
        assert set(lengths.tolist()) <= {4000, 5000}
        for changed in (lengths == 5000, (noisy != x).any(1)):
            assert float(changed.float().mean()) == pytest.approx(p, abs=0.1 * (0 < p < 1))


@pytest.mark.parametrize("name", STREAMING)
def test_stream_refuses_the_state_and_the_finals_of_step(name):
    layer, x = CASES[name].build(), CASES[name].input(2, 40)
    with pytest.raises(TypeError, match="final must be one bool"):
        layer.stream(x, final=[False, False])
    try:
        y, _ = layer.stream(x, layer.initial_state(2, WIDTH), final=True)
    except ValueError as error:
        assert "start stream with state=None" in str(error)
    else:
        assert_close(y, run(layer, x), 1e-3)


LOUD = (32767 * torch.sin(torch.arange(3000) / 9).sign() * torch.tensor([[1], [0.1]])).to(torch.int16)
MAY_OVERLOAD = {
    "Channel": lambda: tn.Channel("random", gain=6, generator=seeded()),
    "Reverb": lambda: tn.Reverb(noise(200), generator=seeded()),
    "SpeedPerturb": lambda: tn.SpeedPerturb(0.9),
    "Resample": lambda: tn.Resample(2, 3),
    "AddNoise": lambda: tn.AddNoise(noise(999), 0, generator=seeded()),
}


@pytest.mark.parametrize("build", MAY_OVERLOAD.values(), ids=MAY_OVERLOAD)
def test_an_int16_row_that_gets_too_loud_is_scaled_and_not_clipped(build):
    loud, quiet = run(build(), LOUD / 32768)
    assert loud.abs().max() > 1 > quiet.abs().max()
    expected = torch.stack([loud / loud.abs().max(), quiet])
    assert (run(build(), LOUD) - 32768 * expected).abs().max() <= 1.5


def test_a_stream_of_int16_cannot_be_scaled():
    layer = tn.Resample(2, 3)
    assert (layer.stream(LOUD[1], final=True)[0] - layer(LOUD[1])[0]).abs().max() <= 1
    with pytest.raises(ValueError, match=r"too loud for int16.*pass floats"):
        layer.stream(LOUD[0])


IGNORED = {
    "kind='random'": [lambda: tn.Channel(gain=(-20, -20))(AUDIO), lambda: tn.Channel("mirs", tilt=1).eval()(AUDIO)],
    "beside an impulse_response": [lambda: tn.Channel("random", impulse_response=[1.0])(AUDIO)],
    "give even_window": [lambda: tn.HOCMN(None, 2, 86)(FRAMES), lambda: F.hocmn(FRAMES, None, None, 2, 86)],
    "give odd_window": [lambda: tn.HOCMN(3, None, even_window=86)(FRAMES)],
    "kind='mfcc'": [lambda: tn.KaldiFrontEnd(num_ceps=20)(AUDIO)],
    "log is None": [lambda: tn.LogMel(log=None, floor=1.0)(AUDIO)],
    "norm_vars=True": [lambda: tn.MAPCMN(1, var=[2.0])(FRAMES[..., :1])],
    "and a var": [
        lambda: F.online_cmvn(FRAMES, mean=FRAMES[0, 0], speaker_mean=FRAMES[0, 0], speaker_var=FRAMES[0, 0])
    ],
}


@pytest.mark.parametrize("remedy", IGNORED)
def test_an_argument_that_would_be_ignored_is_refused(remedy):
    for call in IGNORED[remedy]:
        with pytest.raises(ValueError, match=remedy):
            call()


def test_the_message_fits_the_mistake(tmp_path):
    mask = torch.arange(40) < torch.tensor([[40], [9]])
    for lengths in (mask, mask.long(), mask.numpy(), mask.tolist(), np.array([True, False])):
        with pytest.raises(TypeError, match=r"not a mask.*mask.sum\(1\)"):
            tn.CMVN()(FRAMES, lengths)
    with pytest.raises(TypeError, match=r"not a path.*read_audio"):
        tn.Channel(impulse_response="room.wav")
    tn.io.write_audio(tmp_path / "a.wav", AUDIO[0], 16000)
    with pytest.raises(TypeError, match="Subset"):
        tn.io.AudioDataset(tmp_path, 16000)[:2]


def test_channel_draws_whether_its_tilt_and_its_gain_apart():
    click = torch.zeros(600, 1024).index_fill(1, torch.tensor(512), 1)
    y = tn.Channel("random", p=0.5, generator=seeded())(click)
    decibels = 20 * torch.fft.rfft(y[(y != click).any(1)]).abs().log10()
    gain, tilt = decibels[:, 64], decibels[:, 128] - decibels[:, 64]  # at 1 kHz, and over the next octave
    assert 250 < len(gain) < 350 and abs(torch.stack([gain, tilt]).corrcoef()[0, 1]) < 0.2
    assert_close([gain.min(), gain.max(), tilt.min(), tilt.max()], [-6, 6, -3, 3], 0.05)


@pytest.mark.parametrize(
    ("build", "factor"),
    [
        (lambda **slot: tn.io.load_config("whisper", **slot), 9.21),
        (lambda **slot: tn.FrontEnd(kind="FBANK", **slot), 2),
    ],
)
def test_vts_takes_the_scale_of_its_front_end(build, factor, shared):
    rows = [tn.io.read_audio(path)[0] for path in sorted((shared / "speech").glob("*.wav"))]
    mixture = DiagonalGMM(16, build().num_features).fit([build()(row) for row in rows[1:]], 5)
    noisy = rows[0] + rows[0].std() / 3 * noise(len(rows[0]))
    clean = build()(rows[0])[0]
    expected = F.vts_compensate(build()(noisy)[0], gmm=mixture, to_log_power=factor)
    assert (expected - clean).square().mean() < 0.6 * (build()(noisy)[0] - clean).square().mean()
    in_a_slot = build(log_mel=tn.Sequential(VTSCompensation(mixture)))
    compiled = torch.compile(build(log_mel=VTSCompensation(mixture)), backend="eager", fullgraph=True)
    for front in (in_a_slot, compiled):
        assert_close(front(noisy)[0], expected, 1e-3)
    with pytest.raises(ValueError, match=f"to_log_power=1, but .* need {factor}"):
        build(log_mel=VTSCompensation(mixture, to_log_power=1))(noisy)
