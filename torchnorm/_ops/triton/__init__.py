"""The kernels for GPUs, in Triton. The formulas stand beside the definitions, in ``plain``.

A kernel is run by many *programs* at once. None of them uses an atomic operation, so results repeat bit for bit. Each
kernel says why it has no race.
"""

from . import (
    analysis,
    cepstra,
    cmvn,
    deltas,
    draws,
    features,
    filters,
    global_cmvn,
    heq,
    hocmn_whole,
    hocmn_windowed,
    map_cmn,
    masking,
    mixing,
    pcen,
    sliding,
    speed,
    subtraction,
)

__all__ = [
    "analysis",
    "cepstra",
    "cmvn",
    "deltas",
    "draws",
    "features",
    "filters",
    "global_cmvn",
    "heq",
    "hocmn_whole",
    "hocmn_windowed",
    "map_cmn",
    "masking",
    "mixing",
    "pcen",
    "sliding",
    "speed",
    "subtraction",
]
