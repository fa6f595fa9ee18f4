"""Finding the runs of digital silence in a recording."""

import numpy as np

SILENT_PEAK = 1e-7
"""No louder sample counts as silence. It is below the last bit of 24-bit audio."""
_SHORTEST = 64  # samples; any longer stretch holds sound, unless it lies in one of the runs that are found


class SilenceFinder:
    """It takes a recording block by block."""

    def __init__(self) -> None:
        self._runs: list[list[int]] = []
        self._seen = 0
        self._last_sound = -1

    def add(self, block: np.ndarray) -> None:
        self._note_sound_at(self._seen + np.flatnonzero(np.abs(block) > SILENT_PEAK))
        self._seen += len(block)

    def _note_sound_at(self, places: np.ndarray) -> None:
        places = np.concatenate([[self._last_sound], places])
        self._runs += [[int(places[k]) + 1, int(places[k + 1])] for k in np.flatnonzero(np.diff(places) > _SHORTEST)]
        self._last_sound = int(places[-1])

    @property
    def has_sound(self) -> bool:
        return self._last_sound >= 0

    def runs(self, offset: int) -> list[list[int]]:
        """The start and the end of each, for a recording that starts at ``offset``."""
        trailing = [[self._last_sound + 1, self._seen]] if self._seen - self._last_sound > _SHORTEST else []
        return [[offset + start, offset + end] for start, end in self._runs + trailing]


def table_of(runs: list[list[int]], total: int) -> np.ndarray | None:
    """Three rows: the runs' starts, their ends, and the silent samples before each. None if there are no runs.

    An empty run past all ``total`` samples comes last, so that every place has a next run.
    """
    if not runs:
        return None
    starts, ends = np.array([*runs, [total + 1, total + 1]], np.int64).T
    return np.stack([starts, ends, np.cumsum(ends - starts) - (ends - starts)])
