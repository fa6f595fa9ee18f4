"""Sums over contiguous vectors, which numba does not vectorize by itself."""

from typing import Any

import numpy as np

from .arrays import item
from .compiler import inlined
from .lanes import LANES, load, total, wide


@inlined
def dot(a: Any, a_start: int, b: Any, b_start: int, count: int) -> float:
    """Of ``count`` values from each start on, accumulated in float64."""
    whole = count - count % LANES
    sums = wide(0.0)
    for t in range(0, whole, LANES):
        sums += wide(load(a, (a_start + t,))) * load(b, (b_start + t,))
    result = total(sums)
    for t in range(whole, count):
        result += np.float64(item(a, (a_start + t,))) * item(b, (b_start + t,))
    return result


@inlined
def energy(a: Any, start: int, count: int) -> float:
    return dot(a, start, a, start, count)
