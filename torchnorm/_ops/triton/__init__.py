"""The kernels for GPUs, in Triton. The formulas stand beside the definitions, in ``plain``.

A kernel is run by many *programs* at once. None of them uses an atomic operation, so results repeat bit for bit. The
interpreter runs programs one after another and cannot show a race, so each kernel says why it has none.
"""

from . import (
    analysis,
    cepstra,
    cmvn,
    deltas,
    filters,
    global_cmvn,
    heq,
    hocmn_whole,
    hocmn_windowed,
    map_cmn,
    mixing,
    sliding,
    speed,
    subtraction,
)

__all__ = [
    "analysis",
    "cepstra",
    "cmvn",
    "deltas",
    "filters",
    "global_cmvn",
    "heq",
    "hocmn_whole",
    "hocmn_windowed",
    "map_cmn",
    "mixing",
    "sliding",
    "speed",
    "subtraction",
]
