"""What each arithmetic instruction computes."""

import operator
from collections.abc import Callable
from functools import cache

import numpy as np

from .values import TYPES, Array


def flushed(x: Array) -> Array:
    return x * (np.abs(x) >= np.finfo(x.dtype).tiny) if x.dtype.kind == "f" else x


def precise(x: Array) -> Array:
    """``x`` in a type that holds its products: exactly, but for float64, which gains only 11 bits on x86."""
    if x.dtype.kind == "f":
        return x.astype(np.longdouble if x.itemsize == 8 else np.float64)
    return x.astype(object if x.itemsize == 8 else f"{x.dtype.kind}{2 * x.itemsize}")


def _roughly(exact: Array) -> Array:
    """Move a float64 by up to 2^-24 of itself. The error follows from its fraction bits, and is 0 at a power of 2."""
    scrambled = (exact.view(np.uint64) << 12 >> 12) * np.uint64(0x9E3779B97F4A7C15)
    return exact * (1 + scrambled.view(np.int64) * 2.0**-87)


def _quotient(a: Array, b: Array) -> Array:
    """Integers are divided toward zero."""
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _rough_quotient(a: Array, b: Array) -> Array:
    """A GPU multiplies by a reciprocal of 24 bits, so ``x / x`` need not be 1."""
    fraction, exponent = np.frexp(_roughly(1 / precise(b)))
    return a * np.ldexp(precise(fraction.astype(np.float32)), exponent)


def _select(a: Array, b: Array, choice: Array) -> Array:
    return np.where(choice, a, b)


def _shift_right(a: Array, count: Array) -> Array:
    return a >> np.minimum(count, 8 * a.itemsize).astype(a.dtype)


def _shift_left(a: Array, count: Array) -> Array:
    return a << np.minimum(count, 8 * a.itemsize).astype(a.dtype)


def _bit_field(a: Array, first: Array, length: Array) -> Array:
    bits = 8 * a.itemsize
    end = np.minimum(first + length, bits)
    return np.where(length > 0, _shift_right(_shift_left(a, bits - end), bits - end + np.minimum(first, bits - 1)), 0)


def _permute(a: Array, b: Array, choices: Array) -> Array:
    both = b.astype(np.uint64) << 32 | a
    result = np.zeros(1, np.uint64)
    for place in range(4):
        choice = choices >> 4 * place
        byte = both >> 8 * (choice & 7) & 0xFF
        result = result | np.where(choice & 8, (byte >> 7) * 0xFF, byte) << 8 * place
    return result


def to_bfloat16(x: Array) -> Array:
    bits = x.view(np.uint32)
    return np.where(np.isnan(x), 0x7FFF, (bits + 0x7FFF + (bits >> 16 & 1)) >> 16).astype(np.uint16)


def _comparison(test: Callable[[Array, Array], Array], unordered: bool) -> Callable[[Array, Array], Array]:
    def compare(a: Array, b: Array) -> Array:
        return np.where(np.isnan(a) | np.isnan(b), unordered, test(a, b)) if a.dtype.kind == "f" else test(a, b)

    return compare


_TESTS = ("eq", "ne", "lt", "le", "gt", "ge")
ROUNDINGS = {"cvt.rni": np.rint, "cvt.rzi": np.trunc, "cvt.rmi": np.floor, "cvt.rpi": np.ceil}
ARITHMETIC: dict[str, Callable[..., Array]] = {
    **dict.fromkeys(["add", "add.rn"], np.add),
    **dict.fromkeys(["sub", "sub.rn"], np.subtract),
    **dict.fromkeys(["mul", "mul.rn", "mul.lo"], np.multiply),
    **dict.fromkeys(["div", "div.rn"], _quotient),
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"neg": np.negative, "abs": np.abs, "rem": np.fmod, "sqrt.rn": np.sqrt, "rcp.rn": np.reciprocal},
    **{"max": np.fmax, "min": np.fmin, "max.NaN": np.maximum, "min.NaN": np.minimum},
    **{"shl": _shift_left, "shr": _shift_right, "bfe": _bit_field, "prmt": _permute, "div.full": _rough_quotient},
    "selp": _select,
    "fma.rn": lambda a, b, c: precise(a) * b + c,
    "mad.lo": lambda a, b, c: a * b + c,
    "mul.wide": lambda a, b: precise(a) * b,
    "mad.wide": lambda a, b, c: precise(a) * b + c,
    "mul.hi": lambda a, b: precise(a) * precise(b) >> 8 * a.itemsize,
    "sqrt.approx": lambda a: _roughly(np.sqrt(a.astype(float))),
    "rcp.approx": lambda a: _roughly(1 / a.astype(float)),
    "ex2.approx": lambda a: _roughly(_roughly(np.exp2(a.astype(float)))),
    "lg2.approx": lambda a: _roughly(_roughly(np.log2(a.astype(float)))),
    "setp.nan": lambda a, b: np.isnan(a) | np.isnan(b),
    "setp.num": lambda a, b: ~(np.isnan(a) | np.isnan(b)),
    **{f"setp.{test}": _comparison(getattr(operator, test), unordered=False) for test in _TESTS},
    **{f"setp.{test}u": _comparison(getattr(operator, test), unordered=True) for test in _TESTS},
}


@cache
def signature(name: str, kind: str) -> tuple[np.dtype, ...]:
    """The types of an arithmetic instruction's result and operands."""
    own, count, flag = TYPES[kind], TYPES["u32"], TYPES["pred"]
    if name.endswith(".wide"):
        wide = np.dtype(f"{own.kind}{2 * own.itemsize}")
        return wide, own, own, wide
    if name in ("shl", "shr", "bfe"):
        return own, own, count, count
    return flag if name.startswith("setp") else own, own, own, flag if name == "selp" else own
