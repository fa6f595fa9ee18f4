"""The layers of ``torchnorm/temporal``."""

import torch
from kit import FILTER, WIDTH, Call, Case, fit_pca, noise, normalizer

import torchnorm as tn
from torchnorm import functional as F

CASES = {
    "rasta": normalizer(tn.RASTA),
    "rasta_learnable": normalizer(lambda: tn.RASTA(0.9, learnable=True)),
    "arma": Case(tn.ARMA),
    "deltas": Case(lambda: tn.Deltas(2, (3, 2))),
    "deltas_kaldi": Case(lambda: tn.Deltas(edges="kaldi")),
    "fir": Case(lambda: tn.TemporalFilter(WIDTH, 7), fit=fit_pca),
    "fir_learnable": Case(lambda: tn.TemporalFilter(WIDTH, 5, learnable=True), fit=fit_pca),
    "stack": Case(lambda: tn.Stack(5, 2)),
    "fit_frames": Case(lambda: tn.FitFrames(multiple_of=2)),
    "sequential": normalizer(lambda: tn.Sequential(tn.SlidingCMVN(8, 3), tn.ARMA(1), tn.Deltas(1))),
}
CHANGES = {
    tn.RASTA: ("rasta", {}, {"pole": 0.5, "learnable": True}),
    tn.ARMA: ("arma", {}, {"order": 1}),
    tn.Deltas: ("deltas", {}, {"order": 1, "window": (3, 1), "edges": "kaldi"}),
    tn.TemporalFilter: ("fir", {"num_features": WIDTH}, {"num_features": 3, "length": 5, "learnable": True}),
    tn.FitFrames: ("fit_frames", {"pad_to": 50}, {"pad_to": 41, "multiple_of": 7, "value": 2}),
    tn.Stack: ("stack", {"frames": 3}, {"frames": 4, "stride": 2, "before": 0, "drop_last": True}),
}
FUNCTIONS = {
    tn.RASTA: (F.rasta, {}),
    tn.ARMA: (F.arma, {}),
    tn.Deltas: (F.deltas, {}),
    tn.TemporalFilter: (F.temporal_filter, {"taps": torch.ones(WIDTH, 3)}),
    tn.FitFrames: (F.fit_frames, {}),
    tn.Stack: (F.stack, {}),
}
CALLS = {
    "rasta": Call(F.rasta, FILTER, coefficients=lambda rows, width: [torch.tensor(0.97)]),
    "arma": Call(F.arma, FILTER),
    "arma_32": Call(lambda x, n: F.arma(x, n, 32), FILTER),
    "fir": Call(
        lambda x, n, taps: F.temporal_filter(x, n, taps=taps), FILTER, None, lambda rows, width: [noise(width, 5)]
    ),
    "deltas": Call(lambda x, n: F.deltas(x, n, 3, (2, 1, 1)), {"deltas"}, FILTER),
}
