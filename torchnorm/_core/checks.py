"""Argument checks whose messages name the argument and what is allowed."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any


def integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int:
    allowed = f"of at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
    message = f"{name} must be an integer {allowed}, got {value!r}"
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(message)
    if not minimum <= int(value) <= maximum:
        raise ValueError(message)
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> float:
    """A finite number in an interval; ``ends`` holds its brackets, as in ``"(]"``."""
    left, right = "(" if low == -math.inf else ends[0], ")" if high == math.inf else ends[1]
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number in {left}{low:g}, {high:g}{right}, got {value!r}")
    result = float(value)
    if not ((low <= result if left == "[" else low < result) and (result <= high if right == "]" else result < high)):
        raise ValueError(f"{name} must be a number in {left}{low:g}, {high:g}{right}, got {value!r}")
    return result


def flag(name: str, value: Any) -> bool:
    # The string "false" from a configuration must not count as true.
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def optional_integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int | None:
    return None if value is None else integer(name, value, minimum, maximum)


def leading_columns(mean_dims: Any, width: int) -> int:
    """How many of ``width`` columns have their mean subtracted."""
    return width if mean_dims is None else integer("mean_dims", mean_dims, 0, width)
