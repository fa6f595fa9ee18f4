"""Errors name the argument and what is allowed."""

import pytest
import torch

import torchnorm as tn
from torchnorm.adaptation import DiagonalGMM, vts

X = torch.zeros(2, 20, 5)
WAVE = torch.zeros(2, 800)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tn.HOCMN(odd=1), r"odd must be a number in \(1, 1000\]"),
        (lambda: tn.HOCMN(even=0), r"even must be a number in \(0, 1000\]"),
        (lambda: tn.HOCMN(even=float("nan")), "even must be"),
        (lambda: tn.HOCMN(None, None), "odd and even"),
        (lambda: tn.HOCMN(odd_window=1), "odd_window must be an integer of at least 2"),
        (lambda: tn.HOCMN(iterations=0), "iterations must be an integer from 1"),
        (lambda: tn.HOCMN([3, 3])(X), "odd must be one value, or one for each of x's 5 columns"),
        (lambda: tn.HOCMN(even_window=[8, 8])(X), "even_window must be one value"),
        (lambda: tn.functional.hocmn(X, odd=torch.tensor(0.5)), "odd must be"),
        (lambda: tn.HEQ(2.5), "window must be an integer"),
        (lambda: tn.CMVN(mean_dims=6)(X), "mean_dims must be an integer from 0 to 5"),
        (lambda: tn.CMVN(norm_vars="false"), "norm_vars must be True or False"),
        (lambda: tn.CMVN()(X[0, 0]), r"x must be \(batch, time, features\)"),
        (lambda: tn.CMVN()(X.long()), "x must be a real floating-point"),
        (lambda: tn.CMVN()(X.numpy()), "x must be a torch.Tensor"),
        (lambda: tn.CMVN()(X, [0.5, 1.0]), "lengths must be integer"),
        (lambda: tn.CMVN()(X.mT, [20, 10]), "time and features swapped"),
        (lambda: tn.SlidingCMVN(0), "window must be an integer of at least 1"),
        (lambda: tn.GlobalCMVN(5)(X), "not fitted: call fit"),
        (lambda: tn.GlobalCMVN(5).fit([]), "batches must hold"),
        (lambda: tn.GlobalCMVN(4).update(X), "num_features=4"),
        (lambda: tn.MAPCMN(20)(X), "num_features=20.*swapped"),
        (lambda: tn.MAPCMN(5, mean=[0.0]), "mean must hold num_features=5"),
        (lambda: tn.MAPCMN(5, weight=-1), "weight must be"),
        (lambda: tn.RASTA(1.0), r"pole must be a number in \[0, 1\)"),
        (lambda: tn.ARMA(-1), "order must be an integer from 0"),
        (lambda: tn.Deltas(2, (1, 2, 3)), "window must be one value"),
        (lambda: tn.TemporalFilter(5, 4), "length must be odd"),
        (lambda: tn.TemporalFilter(5)(X), "not fitted: call fit_pca"),
        (lambda: tn.TemporalFilter(5).fit_lda([(X, None)]), "frame_labels"),
        (lambda: tn.TemporalFilter(5, 21).fit_pca([X]), "length=21"),
        (lambda: tn.SpectralSubtraction(rule="wiener"), "rule must be one of 'power'"),
        (lambda: tn.SpectralSubtraction(floor=2), r"floor must be a number in \[0, 1\]"),
        (lambda: tn.SpectralSubtraction(noise=[1.0])(X), "noise must be.*5 bins"),
        (lambda: tn.MMSEEstimator()(X), "not fitted: call fit"),
        (lambda: tn.MMSEEstimator().fit([X]), "digital silence"),
        (lambda: tn.FrontEnd(kind="PLP"), "kind must be MFCC, FBANK or MELSPEC"),
        (lambda: tn.FrontEnd(kind="MFCC_A"), "_D to have _A"),
        (lambda: tn.FrontEnd(high_freq=9000), "high_freq must be"),
        (lambda: tn.FrontEnd(normalize="cmvn"), "normalize must be an nn.Module"),
        (lambda: tn.FrontEnd()(WAVE.int()), "waveform must be floating-point"),
        (lambda: tn.FrontEnd()(WAVE, warp=torch.ones(3)), "warp must be one factor"),
        (lambda: tn.FrontEnd()(WAVE, warp=0.5), "warp must.*in order"),
        (lambda: tn.AddNoise([]), "noises must be"),
        (lambda: tn.AddNoise(WAVE, (20, 0)), "snr must be"),
        (lambda: tn.Channel("radio"), "kind must be one of"),
        (lambda: DiagonalGMM(2, 5)(X), "not fitted"),
        (lambda: vts(*[torch.ones(39)] * 4, front_end=tn.FrontEnd()), "front_end must be of kind MFCC_0"),
    ],
)
def test_refused(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()
