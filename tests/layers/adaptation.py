"""The layers of ``torchnorm/adaptation``."""

from kit import CORPUS, WIDTH, Case

from torchnorm import functional as F
from torchnorm.adaptation import DiagonalGMM, SignalBiasRemoval, VTSCompensation

GMM = DiagonalGMM(2, WIDTH).fit(CORPUS, 2)


def fit_gmm(layer, corpus):
    layer.gmm.fit(corpus, 2)


CASES = {
    "bias": Case(lambda: SignalBiasRemoval(DiagonalGMM(2, WIDTH), 2), fit=fit_gmm),
    "vts": Case(lambda: VTSCompensation(DiagonalGMM(2, WIDTH), 2), fit=fit_gmm),
}
CHANGES = {
    SignalBiasRemoval: (
        "bias",
        {"gmm": GMM},
        {"gmm": DiagonalGMM(1, WIDTH).fit(CORPUS, 1), "iterations": 0, "mean_dims": 2},
    ),
    VTSCompensation: (
        "vts",
        {"gmm": GMM},
        {"gmm": DiagonalGMM(1, WIDTH).fit(CORPUS, 1), "iterations": 0, "to_log_power": 2},
    ),
    DiagonalGMM: (
        "global",
        {"num_components": 2, "num_features": WIDTH},
        {"num_components": 3, "num_features": 3, "num_mixtures": 2, "variance_floor": 0.9},
    ),
}
FUNCTIONS = {
    SignalBiasRemoval: (F.remove_signal_bias, {"gmm": GMM}),
    VTSCompensation: (F.vts_compensate, {"gmm": GMM}),
}
