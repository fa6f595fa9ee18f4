"""Methods that work with a model of speech."""

from .bias import SignalBiasRemoval
from .compensation import pmc, vts
from .distance import noise_immune_distance
from .feature_vts import VTSCompensation
from .gmm import DiagonalGMM
from .vtln import estimate_warp

__all__ = [
    "DiagonalGMM",
    "SignalBiasRemoval",
    "VTSCompensation",
    "estimate_warp",
    "noise_immune_distance",
    "pmc",
    "vts",
]
