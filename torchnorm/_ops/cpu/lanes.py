"""A numba type of ``LANES`` floats, so that kernels read like scalar code and are always vectorized.

numba's auto-vectorizer gives up on short loops and on ``exp`` and ``log``. Numbers that meet lanes take the lanes'
precision. The FFT's real numbers are half as many lanes, and its complex ones two such halves.
Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .arrays import address_of

LANES = 16
HALF = LANES // 2
_WORD = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _common(*operands: Any) -> Any:
    found = [t for t in operands if isinstance(t, _Lanes)]
    return max(found, key=lambda t: t.dtype.bitwidth) if found else None


def _shuffled(builder: Any, a: Any, b: Any, places: Iterable[int]) -> Any:
    """The lanes of ``a`` and then ``b`` that are at these places."""
    places = list(places)
    return builder.shuffle_vector(a, b, ir.VectorType(_WORD, len(places))(places))


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, _Lanes):
        return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)
    first = builder.insert_element(vector(None), context.cast(builder, value, source, target.dtype), _WORD(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_WORD, target.count)(None))


def _define(functions: list[Any], emit: Callable[..., Any], compares: bool = False) -> None:
    def result(a: Any, b: Any) -> Any:
        common = _common(a, b)
        return _Lanes(types.boolean, common.count) if common and compares else common

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        return emit(
            builder, *(_convert(context, builder, *p, common) for p in zip(values, signature.args, strict=True))
        )

    for function in functions:
        type_callable(function)(lambda context: result)
        for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *pair)(lower)


def larger(a: Any, b: Any) -> Any:
    """The maximum of each lane; only compiled code can call it."""
    raise NotImplementedError


def smaller(a: Any, b: Any) -> Any:
    """The minimum, likewise. Both give ``a`` where either is NaN."""
    raise NotImplementedError


_FMA = ("contract",)
_define([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FMA))
_define([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FMA))
_define([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FMA))
_define([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_define([operator.lt], lambda builder, a, b: builder.fcmp_ordered("<", a, b), compares=True)
_define([operator.gt], lambda builder, a, b: builder.fcmp_ordered(">", a, b), compares=True)
_define([larger], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
_define([smaller], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


def _loading(count: int) -> Any:
    def typer(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector = context.get_value_type(signature.return_type)
            return _load(builder, address_of(context, builder, signature.args, values), vector)

        return _Lanes(array.dtype, count)(array, index), emit

    return intrinsic(typer)


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4, typ=vector)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


load = _loading(LANES)
"""``load(array, index)`` gives the ``LANES`` values from ``array[index]`` on."""
load_half = _loading(HALF)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """A number is stored ``LANES`` times."""
    target = _Lanes(array.dtype, value.count if isinstance(value, _Lanes) else LANES)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = address_of(context, builder, signature.args, values)
        _store(builder, address, _convert(context, builder, values[2], value, target))

    return types.void(array, index, value), emit


@intrinsic
def gather(_: Any, array: Any, index: Any, offsets: Any) -> Any:
    """For each lane, the value that lies its whole number of ``offsets`` after ``array[index]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        start = address_of(context, builder, signature.args, values)
        distances = builder.fptosi(values[2], _integers_like(values[2]))
        result = vector(None)
        for lane in map(_WORD, range(LANES)):
            address = builder.gep(start, [builder.extract_element(distances, lane)])
            result = builder.insert_element(result, builder.load(address, typ=vector.element), lane)
        return result

    return _Lanes(array.dtype)(array, index, offsets), emit


_TRANSPOSITION = (
    (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    (2, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
    (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
)
"""Rounds that each mix the rows at one distance. The first exchanges squares of four, and the others transpose them."""


@intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any) -> Any:
    """Copy a square of ``HALF`` rows, with rows and columns exchanged.

    They begin at ``source[start]`` and ``target[place]``, and lie ``stride`` and ``step`` elements apart.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def addresses(kinds: Any, operands: Any) -> list[Any]:
            first = address_of(context, builder, kinds, operands)
            return [builder.gep(first, [builder.mul(operands[2], cgutils.intp_t(k))]) for k in range(HALF)]

        vector = context.get_value_type(_Lanes(source.dtype, HALF))
        rows = [_load(builder, address, vector) for address in addresses(signature.args, values)]
        for distance, *orders in _TRANSPOSITION:
            for k in (k for k in range(HALF) if not k & distance):
                rows[k], rows[k + distance] = [_shuffled(builder, rows[k], rows[k + distance], o) for o in orders]
        for address, column in zip(addresses(signature.args[3:], values[3:]), rows, strict=True):
            _store(builder, address, column)

    return types.void(source, start, types.intp, target, place, types.intp), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(address_of(context, builder, signature.args, values), cgutils.voidptr_t)
        hint = ir.FunctionType(ir.VoidType(), [address.type, _WORD, _WORD, _WORD])
        builder.call(
            cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0"),
            [address, _WORD(0), _WORD(3), _WORD(1)],
        )

    return types.void(array, index), emit


def _broadcasting_typer(count: int) -> Any:
    def typer(_: Any, value: Any, model: Any) -> Any:
        target = _Lanes(model.dtype, count)
        return target(value, model), lambda context, builder, _, values: _convert(
            context, builder, values[0], value, target
        )

    return intrinsic(typer)


lanes_like = _broadcasting_typer(LANES)
"""``lanes_like(value, model)`` gives ``value`` as lanes with the precision of ``model``, which is an array or lanes."""
half_like = _broadcasting_typer(HALF)


@intrinsic
def wide(_: Any, value: Any) -> Any:
    """``value`` as float64 lanes."""
    target = _Lanes(types.float64)
    return target(value), lambda context, builder, _, values: _convert(context, builder, values[0], value, target)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (_convert(context, builder, v, t, signature.return_type) for v, t in ((values[1], a), (values[2], b)))
        return builder.select(values[0], *sides)

    return _common(a, b)(mask, a, b), emit


def _halves(builder: Any, x: Any) -> list[Any]:
    half = x.type.count // 2
    return [_shuffled(builder, x, x, range(first, first + half)) for first in (0, half)]


@intrinsic
def conjugate(_: Any, z: Any) -> Any:
    places = [*range(HALF), *range(LANES + HALF, 2 * LANES)]
    return z(z), lambda context, builder, _, values: _shuffled(builder, values[0], builder.fneg(values[0]), places)


@intrinsic
def times_minus_i(_: Any, z: Any) -> Any:
    places = range(HALF, HALF + LANES)
    return z(z), lambda context, builder, _, values: _shuffled(builder, values[0], builder.fneg(values[0]), places)


@intrinsic
def squared_norm(_: Any, z: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        squares = (builder.fmul(part, part, flags=_FMA) for part in _halves(builder, values[0]))
        return builder.fadd(*squares, flags=_FMA)

    return _Lanes(z.dtype, HALF)(z), emit


@intrinsic
def in_both_halves(_: Any, x: Any) -> Any:
    """Half lanes in both halves, as a real factor for complex numbers."""
    return _Lanes(x.dtype)(x), lambda context, builder, _, xs: _shuffled(builder, xs[0], xs[0], range(LANES))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        while sums.type.count > 1:
            sums = builder.fadd(*_halves(builder, sums))
        return builder.extract_element(sums, _WORD(0))

    return value.dtype(value), emit


def _llvm(builder: Any, name: str, x: Any) -> Any:
    bits = 32 if x.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{x.type.count}f{bits}"), [x]
    )


def _integers_like(x: Any) -> Any:
    return ir.VectorType(_WORD, x.type.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=_FMA), x.type(coefficient), flags=_FMA)
    return total


def _log32(builder: Any, x: Any) -> Any:
    """For normal positive x = m 2^e with m near 1: e ln 2 + 2 atanh((m - 1) / (m + 1))."""
    integers = _integers_like(x)
    bits = builder.bitcast(x, integers)
    exponent = builder.ashr(builder.sub(bits, integers(0x3F3504F3)), integers(23))  # the bits of sqrt(1/2)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, integers(23))), x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, x.type(1.0)), builder.fadd(mantissa, x.type(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(5)])
    whole = builder.fmul(builder.sitofp(exponent, x.type), x.type(math.log(2)))
    return builder.fadd(builder.fmul(ratio, series, flags=_FMA), whole, flags=_FMA)


def _exp32(builder: Any, x: Any) -> Any:
    """For |x| < 87: 2^k exp(x - k ln 2), with ln 2 in two parts so that the remainder is exact."""
    integers = _integers_like(x)
    count = _llvm(builder, "rint", builder.fmul(x, x.type(1 / math.log(2))))
    for part in (355 / 512, math.log(2) - 355 / 512):
        x = builder.fsub(x, builder.fmul(count, x.type(part), flags=_FMA), flags=_FMA)
    power = builder.shl(builder.add(builder.fptosi(count, integers), integers(127)), integers(23))
    return builder.fmul(
        _polynomial(builder, x, [1 / math.factorial(k) for k in range(8)]), builder.bitcast(power, x.type)
    )


def _unary(name: str, float32: Callable[..., Any] | None = None) -> Any:
    def typer(_: Any, x: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return (
                float32(builder, values[0]) if float32 and x.dtype == types.float32 else _llvm(builder, name, values[0])
            )

        return x(x), emit

    return intrinsic(typer)


magnitude = _unary("fabs")
round_down = _unary("floor")
sqrt = _unary("sqrt")
log = _unary("log", _log32)
exp = _unary("exp", _exp32)
