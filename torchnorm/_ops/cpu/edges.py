"""Reading a stretch of a row, with the pre-emphasis of the whole signal and with the padding at its edges."""

from typing import Any, NamedTuple

from .arrays import item
from .compiler import inlined
from .lanes import LANES, lanes_like, larger, load, magnitude, prefetch, store


class Margins(NamedTuple):
    """``Edges`` and ``pad_to``, in numbers."""

    left: int = 0
    right: int = 0
    mirrors: bool = False
    repeats_edge: int = 0
    preemphasis: float = 0.0
    silence: int = 0
    """The zeros after each row, as far as ``pad_to`` allows."""
    pad_to: int = 0


@inlined
def end_of(length: int, margins: Margins) -> int:
    """Where a row's zeros end, and its right edge begins."""
    return min(length + margins.silence, margins.pad_to) if margins.pad_to else length


@inlined
def _sample(x: Any, row: int, t: int, length: int) -> float:
    return item(x, (row, t)) if 0 <= t < length else 0.0


@inlined
def read_line(x: Any, row: int, length: int, start: int, margins: Margins, line: Any) -> Any:
    """The signal from ``start`` on, with its edges. Returns the largest magnitudes, apart from those near an edge."""
    end = end_of(length, margins)
    peak = lanes_like(0.0, x)
    for n in range(0, len(line), LANES):
        t = start + n
        if 0 < t <= length - LANES:
            samples = load(x, (row, t))
            prefetch(x, (row, t + len(line)))
            peak = larger(peak, magnitude(samples))
            store(line, (n,), samples - load(x, (row, t - 1)) * margins.preemphasis)
            continue
        if t >= end and not margins.mirrors:
            store(line, (n,), 0.0)
            continue
        for lane in range(LANES):
            t = start + n + lane
            if margins.mirrors and not 0 <= t < end:
                period = 2 * (end - 1 + margins.repeats_edge)
                t = t % period if period else 0
                t = t if t < end else period - margins.repeats_edge - t
            emphasized = _sample(x, row, t, length) - _sample(x, row, t - 1, length) * margins.preemphasis
            line[n + lane] = emphasized if t < end else 0.0
    return peak
