"""The measurements behind the active level. A unit is a row, and each lane watches one threshold."""

from typing import Any

import numpy as np
from torch import Tensor

from ..plain.activity import ENERGY, LOWEST_EXPONENT, THRESHOLD_COUNT, Activity
from ..records import Kernel
from .compiler import inlined, loop
from .lanes import LANES, lanes_like, load, magnitude, store, total, where, wide
from .launch import run
from .vectors import energy


@inlined
def _sum_of_magnitudes(samples: Any, start: int, stop: int) -> Any:
    whole = stop - (stop - start) % LANES
    sums = lanes_like(0.0, samples)
    for t in range(start, whole, LANES):
        sums += magnitude(load(samples, (t,)))
    result = np.float64(total(sums))
    for t in range(whole, stop):
        result += abs(samples[t])
    return result


@inlined
def _count_active(envelope: Any, thresholds: Any, hangover: int) -> Any:
    waited = wide(hangover)  # since each threshold was last reached
    count = wide(0.0)
    for value in envelope:
        waited = where(thresholds > value, waited + 1.0, 0.0)
        count += where(waited < hangover, wide(1.0), 0.0)
    return count


@loop
def _measure(x: Any, lengths: Any, settings: Activity, y: Any, first: int, stop: int) -> None:
    step, pole, hangover = settings
    thresholds = 2.0 ** (LOWEST_EXPONENT + np.arange(THRESHOLD_COUNT + LANES))
    counts = np.empty_like(thresholds)
    for row in range(first, stop):
        samples = x[row, : lengths[row]]
        envelope = np.empty((len(samples) + step - 1) // step)
        once = twice = 0.0
        for k in range(len(envelope)):
            mean = _sum_of_magnitudes(samples, k * step, min((k + 1) * step, len(samples))) / step
            once = pole * once + (1 - pole) * mean
            twice = pole * twice + (1 - pole) * once
            envelope[k] = twice
        for j in range(0, THRESHOLD_COUNT, LANES):
            store(counts, (j,), _count_active(envelope, load(thresholds, (j,)), hangover))
        for j in range(THRESHOLD_COUNT):
            y[row, j] = min(counts[j] * step, len(samples))
        y[row, ENERGY] = energy(samples, 0, len(samples))


def _forward(x: Tensor, lengths: Tensor, settings: Activity, y: Tensor) -> None:
    run(_measure, [x, lengths, settings, y], len(x), 2 * x.numel())


KERNEL: Kernel[Activity] = Kernel(_forward)
