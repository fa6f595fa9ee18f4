"""Argument checks whose messages name the argument and what is allowed."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .internals import constant_when_compiled, is_readable
from .precision import TINY

SAMPLE_RATES = (100, 1_000_000)


@constant_when_compiled
def warn(message: str) -> None:
    """A warning that does not break a compiled graph. It comes when the graph is traced."""
    warnings.warn(message, stacklevel=2)


def _plain(value: Any) -> Any:
    """The number in an array or a tensor without axes. One that is to be learned is no plain number."""
    is_tensor = isinstance(value, Tensor) and not (value.requires_grad or value.is_meta)
    return value.item() if (is_tensor or isinstance(value, np.ndarray)) and value.ndim == 0 else value


def integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int:
    allowed = f"of at least {minimum}" if maximum == math.inf else f"from {minimum} to {maximum}"
    message = f"{name} must be an integer {allowed}, got {value!r}"
    if not isinstance(value, int):
        value = _plain(value)
        if isinstance(value, (float, np.floating)) and value.is_integer():  # as 0.025 * 16000 is
            value = int(value)
    if isinstance(value, bool) or not isinstance(value, (int, Integral)):
        raise TypeError(message)
    if not minimum <= int(value) <= maximum:
        raise ValueError(message)
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, ends: str = "[]") -> float:
    """A finite number in an interval; ``ends`` holds its brackets, as in ``"(]"``."""
    left = "(" if low == -math.inf else ends[0]
    right = ")" if high == math.inf else ends[1]
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number in {left}{low:g}, {high:g}{right}, got {value!r}")
    result = float(value)
    if not ((low <= result if left == "[" else low < result) and (result <= high if right == "]" else result < high)):
        raise ValueError(f"{name} must be a number in {left}{low:g}, {high:g}{right}, got {value!r}")
    return result


def flag(name: str, value: Any) -> bool:
    # The string "false" from a configuration must not count as true.
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")
    return value


def listed(name: str, value: Any) -> list[Any]:
    """One value or several, from a sequence, an array or a tensor, as a list."""
    if isinstance(value, Tensor) and value.is_meta:
        raise ValueError(f"{name} was given as a meta tensor, which has no values: give a number or a list")
    value = value.tolist() if isinstance(value, (Tensor, np.ndarray)) else value
    values = list(value) if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} must hold at least one value, got an empty list")
    return values


def optional_integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int | None:
    return None if value is None else integer(name, value, minimum, maximum)


def optional(check: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    """``check``, for an argument that may also be None."""
    return lambda name, value: None if value is None else check(name, value)


def leading_columns(mean_dims: Any, width: int) -> int:
    """How many of ``width`` columns have their mean subtracted."""
    return width if mean_dims is None else integer("mean_dims", mean_dims, 0, width)


def optional_number(name: str, value: Any, **limits: Any) -> float | None:
    return None if value is None else number(name, value, **limits)


def positive(name: str, value: Any) -> float:
    """An integer stays one."""
    checked = number(name, value, 0, ends="()")
    return int(checked) if isinstance(value, Integral) else checked


def not_negative(name: str, value: Any) -> float:
    return number(name, value, 0)


def fraction(name: str, value: Any) -> float:
    return number(name, value, 0, 1)


def epsilon(name: str, value: Any) -> float:
    """A floor or an offset that keeps a division or a logarithm finite."""
    return number(name, value, TINY)


def sample_rate(name: str, value: Any) -> float:
    """In hertz. A whole rate becomes an integer."""
    rate = number(name, value, *SAMPLE_RATES)
    return int(rate) if rate == int(rate) else rate


def whole_rate(name: str, value: Any) -> int:
    """The sample rate of a file or a resampler."""
    if not isinstance(rate := sample_rate(name, value), int):
        raise ValueError(f"{name} must be a whole number of hertz, got {value!r}")
    return rate


def generator(name: str, value: Any) -> torch.Generator | None:
    if not (value is None or isinstance(value, torch.Generator)):
        raise TypeError(f"{name} must be a torch.Generator or None, got {value!r}")
    return value


def optional_module(name: str, value: Any) -> nn.Module | None:
    if not (value is None or isinstance(value, nn.Module)):
        raise TypeError(f"{name} must be an nn.Module or None, got {value!r}")
    return value


def tensor(name: str, value: Any) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    return value


def from_numpy(value: Any) -> Any:
    """An array as a tensor, and anything else as it is. The copy has no negative stride, and can be written to."""
    is_array = isinstance(value, np.ndarray) and value.dtype.kind in "fiu"
    return torch.from_numpy(np.array(value, value.dtype.newbyteorder("="))) if is_array else value


def finite_tensor(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> Tensor:
    """A tensor of finite values from ``low`` to ``high``. They are looked at only where no device has to wait."""
    value = tensor(name, from_numpy(value))
    values = value.detach()
    if is_readable(values) and not (values.isfinite() & (values >= low) & (values <= high)).all():
        limits = f" and from {low:g} to {high:g}" if high < math.inf else " and not negative" if low == 0 else ""
        raise ValueError(f"{name} must be finite{limits}")
    return value


def number_or_tensor(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float | Tensor:
    """A list or an array becomes a tensor."""
    if isinstance(value, (list, tuple)):
        value = torch.tensor([number(name, each) for each in value], dtype=torch.float64, device="cpu")
    is_tensor = isinstance(value, (Tensor, np.ndarray))
    return finite_tensor(name, value, low, high) if is_tensor else number(name, value, low, high)


def has_sound(recordings: Tensor) -> bool:
    """Whether no row is digital silence. The values are looked at only where no device has to wait."""
    return not is_readable(recordings) or bool(recordings.detach().any(-1).all())


def for_all_or_each_row(
    name: str, value: Any, rows: int, low: float = -math.inf, high: float = math.inf
) -> float | Tensor:
    value = number_or_tensor(name, value, low, high)
    if isinstance(value, Tensor) and value.numel() != 1 and value.shape != (rows,):
        raise ValueError(f"{name} must be one number or one for each of the {rows} rows, got {tuple(value.shape)}")
    return value
