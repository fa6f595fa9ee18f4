"""Sums over contiguous vectors, which numba does not vectorize by itself."""

from typing import Any

import numpy as np

from .compiler import inlined
from .lanes import LANES, load, total, wide


@inlined
def dot(a: Any, b: Any) -> float:
    """Accumulated in float64."""
    whole = len(a) - len(a) % LANES
    sums = wide(0.0)
    for t in range(0, whole, LANES):
        sums += wide(load(a, (t,))) * load(b, (t,))
    result = total(sums)
    for t in range(whole, len(a)):
        result += np.float64(a[t]) * b[t]
    return result
