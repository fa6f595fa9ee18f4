"""Clean speech, labels and times follow the audio. Clicks and marks show where the audio has really gone."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import torch
from kit import ROOM, assert_close, noise
from torch import nn

import torchnorm as tn

X = 0.1 * noise(6, 16000)
LENGTHS = torch.tensor([16000, 15000, 9000, 16000, 12345, 8000])
NOISE = noise(40000, seed=4)


def speech(shared, rows=10):
    return tn.io.collate(tn.io.read_audio(path)[0] for path in sorted((shared / "speech").glob("*.wav"))[:rows])


@pytest.mark.parametrize("dtype", [torch.float32, torch.int16])
def test_the_mixture_less_the_full_target_is_the_noise_at_its_snr(dtype, shared):
    x, lengths = speech(shared)
    x = x / x.abs().max()
    x = (x * 32767).to(dtype) if dtype == torch.int16 else x
    torch.manual_seed(0)
    result = tn.Sequential(
        tn.SpeedPerturb(continuous=True),
        tn.Crop(20000),
        tn.Gain((-3, 20)),
        tn.OneOf(tn.Reverb(shared / "rooms"), tn.Gain(-3), weights=[3, 1]),
        tn.Resample(16000, 8000),
        tn.AddNoise(shared / "noise", (-5, 20), rescale=True, sample_rate=8000),
        tn.Gain(),
    ).run(x, lengths)
    target, counts = result.follow(x, room="full")
    mixture = result.x / 32768 if dtype == torch.int16 else result.x
    snr = 20 * (target.norm(dim=1) / (mixture - target).norm(dim=1)).log10()
    assert torch.equal(counts, result.lengths) and (snr - result.draws["5"]["snr"]).abs().max() < 0.1


@pytest.mark.parametrize(("room", "kept"), [("direct", 40), ("early", 800)])
def test_a_rooms_parts_have_the_level_and_the_polarity_of_the_mixture(room, kept, shared):
    x = speech(shared, 1)[0][0].double()
    signs = set()
    for taps in tn.SoundBank(shared / "rooms", 16000):
        result = tn.Reverb(taps, align="peak").run(x)
        delay = int(taps.abs().argmax())
        whole, part = (
            scipy.signal.fftconvolve(x, h.double())[delay:][: len(x)] for h in (taps, taps[: delay + kept + 1])
        )
        gain = np.dot(result.x.numpy(), whole) / np.dot(whole, whole)
        assert_close(result.follow(x, room)[0], gain * part, 1e-6)
        signs.add(float(taps[delay].sign()))
    assert signs == {-1, 1}


def test_what_corrupts_is_left_out_and_what_changes_the_level_is_not():
    corrupting = tn.Sequential(tn.AddNoise(NOISE), tn.Channel(), tn.KaldiFrontEnd(), tn.SpecAugment())
    assert torch.equal(corrupting.run(X).follow(X)[0], X)
    assert_close(tn.Channel("random", tilt=2, gain=20).run(X).follow(X)[0], 10 * X, 1e-6)
    delayed = tn.Channel(impulse_response=[0, 0, -0.5]).run(X, LENGTHS)
    assert_close(delayed.follow(X)[0], delayed.x, 1e-5)
    standardized = tn.Standardize().run(X - X.mean(1, keepdim=True))
    assert_close(standardized.follow(X - X.mean(1, keepdim=True))[0], standardized.x, 1e-5)


def test_a_targets_gradient_reaches_the_clean_audio():
    x = X[:2, :60].double().requires_grad_()
    result = tn.Sequential(tn.SpeedPerturb(), tn.Reverb(ROOM), tn.Crop(30)).run(x.detach())
    assert torch.autograd.gradcheck(lambda audio: result.follow(audio)[0], x)


def moving():
    return [
        tn.SpeedPerturb([0.8, 1.25], continuous=True, p=0.8),
        tn.Copies(
            tn.OneOf(tn.Crop(7000), tn.SpeedPerturb([0.7]), p=0.8), tn.Channel(impulse_response=torch.eye(400)[-1])
        ),
    ]


FRONT_ENDS = {
    "kaldi": lambda: [tn.KaldiFrontEnd()],
    "kaldi_centred": lambda: [tn.KaldiFrontEnd(snip_edges=False)],
    "htk": lambda: [tn.FrontEnd(kind="FBANK")],
    "log_mel": lambda: [tn.LogMel()],
    "log_mel_long": lambda: [tn.LogMel(n_fft=2048, win_length=400, center=False)],
    "resampled": lambda: [tn.Resample(16000, 8000), tn.KaldiFrontEnd(8000)],
    "warped": lambda: [tn.LogMel(), tn.SpecAugment(0, time_masks=0, time_warp=12)],
    "stacked": lambda: [tn.LogMel(), tn.Stack(3, 2)],
}


@pytest.mark.parametrize("name", FRONT_ENDS)
def test_labels_and_times_are_right_to_one_frame(name):
    """Each row has one burst of sound, and its labels mark that."""
    starts = torch.tensor([20, 35, 22, 50, 30, 15])[:, None]
    labels = ((torch.arange(100) >= starts) & (torch.arange(100) < starts + 21)).long()
    x = noise(6, 16000) * (1e-4 + 0.3 * labels.repeat_interleave(160, 1))
    torch.manual_seed(3)
    result = tn.Sequential(*moving(), *FRONT_ENDS[name]()).run(x, LENGTHS)
    found, counts = result.follow_labels(labels)
    times = result.follow_times(160 * torch.cat([starts, starts + 21], 1))
    assert torch.equal(counts, result.lengths) and found.shape == result.x.shape[:2]
    checked = 0
    for row, count in enumerate(counts):
        assert (found[row, count:] == -100).all()
        level = result.x[row, 4:count].mean(1)  # a delay leaves the first frames without any sound
        loud = 4 + (level > (level.quantile(0.1) + level.max()) / 2).nonzero()[:, 0]
        marked = (found[row] == 1).nonzero()[:, 0]
        if len(marked) and marked[0] > 10 and marked[-1] < count - 10:  # a crop may have cut the burst
            middle = (loud[0] + loud[-1]) / 2  # the window widens the burst at both ends
            assert abs((marked[0] + marked[-1]) / 2 - middle) <= 1 and abs(times[row].mean() - middle) <= 1
            assert (times[row] - marked[[0, -1]]).abs().max() <= 1.01
            checked += 1
    assert checked >= 9


def test_times_in_audio_are_right_to_one_sample():
    places = torch.tensor([4000, 4500, 3000, 7000, 5000, 3999])[:, None]
    clicks = torch.zeros(6, 16000).scatter(1, places, 0.5)
    torch.manual_seed(0)
    result = tn.Sequential(*moving(), tn.Reverb(ROOM, align="peak"), tn.Resample(16000, 24000)).run(clicks, LENGTHS)
    times = result.follow_times(places)[:, 0]
    inside = (times >= 0) & (times < result.lengths)
    direct = result.follow(clicks)[0]
    assert inside.sum() > 12 and (direct.abs().argmax(1) - times)[inside].abs().max() <= 1
    assert torch.equal(result.rows, torch.arange(6).repeat(3))


def test_labels_of_audio_repeat_with_a_short_crop_and_may_be_vectors():
    labels = torch.arange(20.0).reshape(2, 5, 2)
    result = tn.Crop(70, "repeat").run(X[:2, :50], [30, 50])
    found, counts = result.follow_labels(labels, hop=10)
    assert torch.equal(found, torch.stack([labels[0, [0, 1, 2, 0, 1, 2, 0]], labels[1, [0, 1, 2, 3, 4, 0, 1]]]))
    found, counts = tn.Crop(70).run(X[0, :30]).follow_labels([4, 5, 6], hop=10, fill=-1)
    assert (found.tolist(), int(counts)) == ([4, 5, 6, -1, -1, -1, -1], 3)


def test_labels_of_frames_follow_the_warp_as_the_frames_do():
    ramp = torch.arange(200.0).expand(6, 200)
    result = tn.SpecAugment(0, time_masks=0, time_warp=30).run(ramp[:, :, None])
    assert (result.x[:, :, 0] - ramp).abs().max() > 10
    assert (result.follow_labels(ramp, hop=1)[0] - result.x[:, :, 0]).abs().max() <= 0.501


def test_in_eval_only_the_framing_is_followed():
    result = tn.Sequential(*moving(), tn.LogMel()).eval().run(X, LENGTHS)
    assert not result.draws
    assert_close(result.follow_times(torch.full((6, 1), 1599.5)), torch.full((6, 1), 10), 1e-6)  # a window's middle


@pytest.mark.parametrize("example", ["train_enhancer", "train_detector"])
def test_the_manuals_examples_learn_on_real_speech(example, shared):
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/targets.md").read_text(), re.S):
        exec(block, names)
    torch.manual_seed(0)
    losses = torch.tensor(list(names[example](shared / "speech", shared / "noise", shared / "rooms")))
    assert losses[-30:].mean() < 0.7 * losses[:3].mean()


class Halve(nn.Module):
    def forward(self, x, lengths):
        return x[:, ::2], (lengths + 1) // 2


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda result: result.follow_labels(torch.zeros(6, 50)), "one for each hop=160 .* 100 or 101, got 50"),
        (lambda result: result.follow_labels(torch.zeros(5, 100)), "a row for each of the input's 6"),
        (lambda result: result.follow_labels(torch.zeros(6, 100, dtype=torch.bool)), "fill=-100 does not fit"),
        (lambda result: result.follow(X[:, :100]), "the input's 6 rows of 16000 samples"),
        (lambda result: result.follow(X, room="late"), "room must be one of"),
        (lambda result: result.follow_times(torch.zeros(6)), "a row for each"),
        (lambda result: tn.CMVN().run(noise(2, 9, 3)).follow(X), "takes waveforms"),
        (lambda result: tn.Sequential(Halve()).run(X, LENGTHS).follow(X), "from 16000 to 8000"),
    ],
)
def test_targets_that_do_not_fit_are_refused(use, message):
    with pytest.raises(ValueError, match=message):
        use(tn.Gain().run(X))
