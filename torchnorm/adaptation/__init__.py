"""Methods that work with a model of speech."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from .. import _exports
from .bias import SignalBiasRemoval as SignalBiasRemoval
from .compensation import pmc as pmc
from .compensation import vts as vts
from .distance import noise_immune_distance as noise_immune_distance
from .feature_vts import VTSCompensation as VTSCompensation
from .gmm import DiagonalGMM as DiagonalGMM
from .vtln import estimate_warp as estimate_warp

if not _TYPE_CHECKING:
    __all__ = _exports.public_names(globals())
