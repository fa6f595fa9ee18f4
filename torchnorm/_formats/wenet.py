"""WeNet's statistics, in JSON."""

import json

import numpy as np

from .files import FileFormatError, PathLike
from .statistics import Statistics, from_deviations, from_sums, sums_of

START = "{"


def parse(path: PathLike, text: str) -> Statistics:
    try:
        fields = {key.lower(): value for key, value in json.loads(text).items()}
        count, sums, squares = (np.array(fields[key], np.float64) for key in ("frame_num", "mean_stat", "var_stat"))
    except KeyError as error:
        raise FileFormatError(path, f"it lacks the key {error}") from None
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise FileFormatError(path, f"it is truncated, or not JSON statistics ({error})") from None
    if fields.get("norm") is True:  # converted from FunASR: means and inverse deviations, not sums
        return from_deviations(path, sums, 1 / squares)
    return from_sums(path, count, sums, squares)


def serialize(statistics: Statistics) -> bytes:
    frames, sums, squares = sums_of(statistics)
    assert squares is not None
    return json.dumps({"mean_stat": sums.tolist(), "var_stat": squares.tolist(), "frame_num": frames}).encode()
