"""The names that the package offers at its top level."""

from ._core.sequential import Sequential
from ._ops.backend import use_backend
from .frontend.frontend import FrontEnd
from .frontend.kaldi import KaldiFrontEnd
from .frontend.log_mel import LogMel
from .moments.cmvn import CMVN
from .moments.global_cmvn import GlobalCMVN
from .moments.heq import HEQ
from .moments.hocmn import HOCMN
from .moments.map_cmn import MAPCMN
from .moments.sliding import SlidingCMVN
from .spectral.mmse import MMSEEstimator
from .spectral.pcen import PCEN
from .spectral.spec_augment import SpecAugment
from .spectral.subtraction import SpectralSubtraction
from .temporal.arma import ARMA
from .temporal.deltas import Deltas
from .temporal.fir import TemporalFilter
from .temporal.rasta import RASTA
from .temporal.stack import Stack
from .waveform.add_noise import AddNoise
from .waveform.channel import Channel
from .waveform.denoise import Denoise
from .waveform.remove_dc import RemoveDC
from .waveform.reverb import Reverb
from .waveform.sound_bank import SoundBank
from .waveform.speed import SpeedPerturb

__all__ = [
    "ARMA",
    "CMVN",
    "HEQ",
    "HOCMN",
    "MAPCMN",
    "PCEN",
    "RASTA",
    "AddNoise",
    "Channel",
    "Deltas",
    "Denoise",
    "FrontEnd",
    "GlobalCMVN",
    "KaldiFrontEnd",
    "LogMel",
    "MMSEEstimator",
    "RemoveDC",
    "Reverb",
    "Sequential",
    "SlidingCMVN",
    "SoundBank",
    "SpecAugment",
    "SpectralSubtraction",
    "SpeedPerturb",
    "Stack",
    "TemporalFilter",
    "use_backend",
]
