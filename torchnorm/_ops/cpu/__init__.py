"""The kernels for the CPU, compiled by numba. The formulas stand beside the definitions, in ``plain``.

A *loop* is a compiled function whose last two arguments, ``first`` and ``stop``, are the range of units that it works
on. Threads share out the units. Unless a module says otherwise, a unit is a *strip*: ``LANES`` columns of one row.
"""

from . import (
    activity,
    analysis,
    cepstra,
    cmvn,
    convolution,
    filters,
    global_cmvn,
    heq,
    hocmn,
    map_cmn,
    minimum,
    mixing,
    sliding,
    speed,
    subtraction,
)

__all__ = [
    "activity",
    "analysis",
    "cepstra",
    "cmvn",
    "convolution",
    "filters",
    "global_cmvn",
    "heq",
    "hocmn",
    "map_cmn",
    "minimum",
    "mixing",
    "sliding",
    "speed",
    "subtraction",
]
