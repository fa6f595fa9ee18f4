"""A numba type of ``LANES`` floats, so that kernels read like scalar code and are always vectorized.

numba's auto-vectorizer gives up on short loops and on ``exp`` and ``log``. Numbers that meet lanes take the lanes'
precision. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


def _common(*operands: Any) -> Any:
    found = [t for t in operands if isinstance(t, _Lanes)]
    return max(found, key=lambda t: t.dtype.bitwidth) if found else None


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Any) -> Any:
    vector = context.get_value_type(target)
    if source == target:
        return value
    if isinstance(source, _Lanes):
        return (builder.fpext if target.dtype == types.float64 else builder.fptrunc)(value, vector)
    first = builder.insert_element(vector(None), context.cast(builder, value, source, target.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _define(functions: list[Any], emit: Callable[..., Any], result: Any = None) -> None:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        common = _common(*signature.args)
        return emit(
            builder, *(_convert(context, builder, *p, common) for p in zip(values, signature.args, strict=True))
        )

    for function in functions:
        type_callable(function)(lambda context: lambda a, b: _common(a, b) and (result or _common(a, b)))
        for pair in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
            lower_builtin(function, *pair)(lower)


def larger(a: Any, b: Any) -> Any:
    """The maximum of each lane; only compiled code can call it."""
    raise NotImplementedError


def smaller(a: Any, b: Any) -> Any:
    """The minimum, likewise. Both give ``a`` where either is NaN."""
    raise NotImplementedError


_FMA = ("contract",)
_MASK = _Lanes(types.boolean)
_define([operator.add, operator.iadd], lambda builder, a, b: builder.fadd(a, b, flags=_FMA))
_define([operator.sub, operator.isub], lambda builder, a, b: builder.fsub(a, b, flags=_FMA))
_define([operator.mul, operator.imul], lambda builder, a, b: builder.fmul(a, b, flags=_FMA))
_define([operator.truediv], lambda builder, a, b: builder.fdiv(a, b))
_define([operator.lt], lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define([operator.gt], lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define([larger], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))
_define([smaller], lambda builder, a, b: builder.select(builder.fcmp_ordered("<", b, a), b, a))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = signature.args[:2]
    parts = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True)
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    item = cgutils.get_item_pointer(
        context, builder, array, context.make_array(array)(context, builder, values[0]), indices
    )
    return builder.bitcast(item, context.get_value_type(_Lanes(array.dtype)).as_pointer())


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The ``LANES`` values from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature, values), align=4, typ=vector)

    return _Lanes(array.dtype)(array, index), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        converted = _convert(context, builder, values[2], value, _Lanes(array.dtype))
        builder.store(converted, _address(context, builder, signature, values), align=4)

    return types.void(array, index, value), emit


@intrinsic
def gather(_: Any, array: Any, index: Any, offsets: Any) -> Any:
    """For each lane, the value that lies its whole number of ``offsets`` after ``array[index]``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        start = builder.bitcast(_address(context, builder, signature, values), vector.element.as_pointer())
        distances = builder.fptosi(values[2], _INTEGERS)
        result = vector(None)
        for lane in map(ir.IntType(32), range(LANES)):
            address = builder.gep(start, [builder.extract_element(distances, lane)])
            result = builder.insert_element(result, builder.load(address, typ=vector.element), lane)
        return result

    return _Lanes(array.dtype)(array, index, offsets), emit


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleaving the two halves of the rows turns the bits of (row, column) by one place. Half a turn swaps them."""
    half = LANES // 2
    indices = ir.VectorType(ir.IntType(32), LANES)
    orders = [indices([start + k // 2 + k % 2 * LANES for k in range(LANES)]) for start in (0, half)]
    for _ in range(int(math.log2(LANES))):
        rows = [builder.shuffle_vector(rows[k], rows[half + k], order) for k in range(half) for order in orders]
    return rows


@intrinsic
def transpose(_: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any) -> Any:
    """Copy a square of ``LANES`` rows, with rows and columns exchanged.

    They begin at ``source[start]`` and ``target[place]``, and lie ``stride`` and ``step`` elements apart.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = context.get_value_type(_Lanes(source.dtype))

        def addresses(kinds: Any, operands: Any) -> list[Any]:
            first = _address(context, builder, types.void(*kinds), operands)
            element = builder.bitcast(first, vector.element.as_pointer())
            distance = context.cast(builder, operands[2], kinds[2], types.intp)
            starts = (builder.gep(element, [builder.mul(distance, distance.type(k))]) for k in range(LANES))
            return [builder.bitcast(address, vector.as_pointer()) for address in starts]

        rows = [builder.load(address, align=4, typ=vector) for address in addresses(signature.args[:3], values[:3])]
        for address, column in zip(addresses(signature.args[3:], values[3:]), _transposed(builder, rows), strict=True):
            builder.store(column, address, align=4)

    return types.void(source, start, stride, target, place, step), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, values), cgutils.voidptr_t)
        word = ir.IntType(32)
        hint = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        builder.call(
            cgutils.get_or_insert_function(builder.module, hint, "llvm.prefetch.p0"),
            [address, word(0), word(3), word(1)],
        )

    return types.void(array, index), emit


@intrinsic
def lanes_like(_: Any, value: Any, model: Any) -> Any:
    """``value`` as lanes with the precision of ``model``, which is an array or lanes."""
    target = _Lanes(model.dtype)
    return target(value, model), lambda context, builder, _, values: _convert(
        context, builder, values[0], value, target
    )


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


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums = values[0]
        while (half := sums.type.count // 2) > 0:
            indices = ir.VectorType(ir.IntType(32), half)
            halves = (builder.shuffle_vector(sums, sums, indices(list(range(k, k + half)))) for k in (0, half))
            sums = builder.fadd(*halves)
        return builder.extract_element(sums, ir.IntType(32)(0))

    return value.dtype(value), emit


def _llvm(builder: Any, name: str, x: Any) -> Any:
    bits = 32 if x.type.element == ir.FloatType() else 64
    signature = ir.FunctionType(x.type, [x.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f{bits}"), [x])


_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    total = x.type(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = builder.fadd(builder.fmul(total, x, flags=_FMA), x.type(coefficient), flags=_FMA)
    return total


def _log32(builder: Any, x: Any) -> Any:
    """For normal positive x = m 2^e with m near 1: e ln 2 + 2 atanh((m - 1) / (m + 1))."""
    bits = builder.bitcast(x, _INTEGERS)
    exponent = builder.ashr(builder.sub(bits, _INTEGERS(0x3F3504F3)), _INTEGERS(23))  # the bits of sqrt(1/2)
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, _INTEGERS(23))), x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, x.type(1.0)), builder.fadd(mantissa, x.type(1.0)))
    series = _polynomial(builder, builder.fmul(ratio, ratio), [2 / (2 * k + 1) for k in range(5)])
    whole = builder.fmul(builder.sitofp(exponent, x.type), x.type(math.log(2)))
    return builder.fadd(builder.fmul(ratio, series, flags=_FMA), whole, flags=_FMA)


def _exp32(builder: Any, x: Any) -> Any:
    """For |x| < 87: 2^k exp(x - k ln 2), with ln 2 in two parts so that the remainder is exact."""
    count = _llvm(builder, "rint", builder.fmul(x, x.type(1 / math.log(2))))
    for part in (355 / 512, math.log(2) - 355 / 512):
        x = builder.fsub(x, builder.fmul(count, x.type(part), flags=_FMA), flags=_FMA)
    power = builder.shl(builder.add(builder.fptosi(count, _INTEGERS), _INTEGERS(127)), _INTEGERS(23))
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
