"""The mathematics of the layers, as functions without state."""

from .adaptation.bias import remove_signal_bias
from .adaptation.feature_vts import vts_compensate
from .frontend.functional import front_end, kaldi_front_end, log_mel
from .moments.cmvn import cmvn
from .moments.global_cmvn import global_cmvn
from .moments.heq import heq
from .moments.hocmn import hocmn
from .moments.map_cmn import map_cmn
from .moments.sliding import sliding_cmvn
from .spectral.mmse import mmse_estimate
from .spectral.pcen import pcen
from .spectral.spec_augment import spec_augment
from .spectral.subtraction import spectral_subtraction
from .temporal.arma import arma
from .temporal.deltas import deltas
from .temporal.fir import temporal_filter
from .temporal.rasta import rasta
from .temporal.stack import stack
from .waveform.add_noise import add_noise
from .waveform.channel import channel
from .waveform.denoise import denoise
from .waveform.level import active_level
from .waveform.remove_dc import remove_dc
from .waveform.reverb import reverb
from .waveform.speed import speed_perturb

__all__ = [
    "active_level",
    "add_noise",
    "arma",
    "channel",
    "cmvn",
    "deltas",
    "denoise",
    "front_end",
    "global_cmvn",
    "heq",
    "hocmn",
    "kaldi_front_end",
    "log_mel",
    "map_cmn",
    "mmse_estimate",
    "pcen",
    "rasta",
    "remove_dc",
    "remove_signal_bias",
    "reverb",
    "sliding_cmvn",
    "spec_augment",
    "spectral_subtraction",
    "speed_perturb",
    "stack",
    "temporal_filter",
    "vts_compensate",
]
