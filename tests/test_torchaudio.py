"""The manual's tables for users of torchaudio, and the values that it and librosa accept for our arguments."""

import re
from pathlib import Path

import librosa
import numpy as np
import pytest
import scipy.stats
import torch
import torchaudio
from kit import assert_close, noise
from test_streaming import streamed

import torchnorm as tn

T = torchaudio.transforms
NAMES = {"torch": torch, "torchaudio": torchaudio, "T": T, "kaldi": torchaudio.compliance.kaldi}
NAMES |= {"tn": tn, "F": tn.functional, "noise": 0.1 * noise(2, 4000, seed=2)}
SECTION = (Path(__file__).parents[1] / "docs" / "training.md").read_text().split("## Coming from torchaudio")[1]
SAME, OTHER_FILTER, RANDOM = (
    re.findall(r"(?m)^\| `(.*)` \| `(.*)` \|$", table) for table in SECTION.split("\n## ")[0].split("| Here |")[1:]
)
X = 0.1 * noise(2, 4000)


@pytest.mark.parametrize("calls", SAME, ids=lambda calls: calls[0][:20])
def test_the_same_values(calls):
    theirs, ours = (eval(call, NAMES | {"x": X, "frames": noise(2, 700, 13)}) for call in calls)
    assert_close(ours, theirs, 5e-4)


@pytest.mark.parametrize("calls", OTHER_FILTER, ids=lambda calls: calls[0][:20])
def test_the_same_values_in_the_lower_half_of_the_band(calls):
    time = torch.arange(4000) / 16000
    x = torch.sin(2 * torch.pi * torch.tensor([[100], [900], [2000]]) * time) * torch.hann_window(4000)
    theirs, ours = (eval(call, NAMES | {"x": x}) for call in calls)
    assert_close(ours, theirs, 0.01)


@pytest.mark.parametrize("calls", RANDOM, ids=lambda calls: calls[0][:20])
def test_masks_of_the_same_widths(calls):
    masked = [(eval(call, NAMES | {"frames": torch.ones(3000, 30, 13)}) == 0).sum((1, 2)) for call in calls]
    (widths, counts), (our_widths, our_counts) = (each.unique(return_counts=True) for each in masked)
    assert torch.equal(widths, our_widths) and scipy.stats.chi2_contingency([counts, our_counts]).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:.*(empty mel|all zero)")
@pytest.mark.parametrize(
    "options",
    [
        {"hop_length": None, "win_length": 300},
        {"hop_length": 555},
        {"f_max": 9000},
        {"power": 1.5},
        {"pad_mode": "replicate"},
        {"pad_mode": "circular"},
        {"window": torch.bartlett_window},
    ],
    ids=lambda options: " ".join(options),
)
def test_log_mel_takes_what_mel_spectrogram_takes(options, path):
    options = {"hop_length": 200, "n_mels": 40} | options
    theirs = T.MelSpectrogram(**{name.replace("window", "window_fn"): value for name, value in options.items()})
    front, x = tn.LogMel(log=None, **options), X.clone().requires_grad_()
    y, counts = front(x, [4000, 2501])
    expected = theirs(x[1, :2501]).mT
    assert_close(y[1, : counts[1]], expected, 5e-4)
    assert_close(*(torch.autograd.grad(each.sum(), x)[0] for each in (y[1], expected)), 2e-3)
    assert (front.lookahead is None) == (options.get("pad_mode") == "circular")
    if front.lookahead is not None:
        assert_close(streamed(front, X, range(0, 4000, 70)), front(X)[0], 5e-4)


def test_kaldis_frames_may_leave_gaps(every_path):
    options = {"frame_length": 10, "frame_shift": 25, "num_mel_bins": 8}
    x = X[:1].double().requires_grad_()
    y, expected = tn.KaldiFrontEnd(**options)(x)[0][0], torchaudio.compliance.kaldi.fbank(32768 * x, **options)
    assert_close(y, expected, 1e-5)
    assert_close(*(torch.autograd.grad(each.sum(), x)[0] for each in (y, expected)), 1e-4)


def test_htks_minus_one_sets_no_limit():
    assert torch.equal(tn.FrontEnd(low_freq=-1, high_freq=-1)(X)[0], tn.FrontEnd()(X)[0])


@pytest.mark.parametrize(
    "options",
    [{"bias": 0}, {"power": 0}, {"gain": 1.2, "power": 2}, {"smoothing": 1e-4}],
    ids=lambda options: " ".join(options),
)
def test_pcen_takes_what_librosa_takes(options):
    x = noise(50, 4).double().square()
    x[7] = 0
    theirs = {"b": options.get("smoothing", 0.025)} | {k: v for k, v in options.items() if k != "smoothing"}
    y = tn.PCEN(initial=1, **options)(x.requires_grad_())
    with np.errstate(divide="ignore"):
        assert_close(y, librosa.pcen(x.detach().numpy(), axis=0, **theirs), 1e-9)
    assert torch.autograd.grad(y.sum(), x)[0].isfinite().all()
