"""PTX's types and literals, and the value of what was never written."""

from functools import cache

import numpy as np

Array = np.ndarray
Operand = str | tuple[str, ...]

WARP = 32
_POISON = 0x7FFB7FFB7FFB7FFB  # a NaN in every floating-point format, and far outside every tensor
TYPES = {"pred": np.dtype(bool), "bf16": np.dtype("u2"), "f16x2": np.dtype("u4"), "bf16x2": np.dtype("u4")} | {
    f"{letter}{8 * size}": np.dtype(f"{kind}{size}")
    for letter, kind in zip("busf", "uuif", strict=True)
    for size in (1, 2, 4, 8)
    if (letter, size) != ("f", 1)
}


class Fault(Exception):
    """The kernel did something undefined, or something that this executor does not know."""


@cache
def literal(text: str, dtype: np.dtype) -> Array:
    value = int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0)
    if dtype.kind == "b":
        return np.array([value != 0])
    return np.array([value % (1 << 8 * dtype.itemsize)], f"u{dtype.itemsize}").view(dtype)


def poison(count: int, dtype: np.dtype) -> Array:
    return np.full(count, np.uint64(_POISON).astype(dtype))
