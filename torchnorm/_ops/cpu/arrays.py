"""Arrays in compiled code. NumPy's functions and slices would do the same, but numba takes long to compile them."""

from functools import reduce
from itertools import accumulate
from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

_CACHE_LINE = 64  # bytes


def _integers(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    parts = zip(cgutils.unpack_tuple(builder, values), kinds, strict=True)
    return [context.cast(builder, value, kind, types.intp) for value, kind in parts]


def address_of(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """That of ``array[index]``, which are the first two ``values``. The index may run past its axis."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, kinds[0], array, _integers(context, builder, kinds[1], values[1]))


@intrinsic
def zeros(_: Any, like: Any, shape: Any) -> Any:
    """``like`` is an array or a dtype. The result starts on a cache line, so that no vector lies across two."""
    kind = types.Array(like.dtype, len(shape), "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sizes = _integers(context, builder, shape, values[1])
        item_size = cgutils.intp_t(kind.dtype.bitwidth // 8)
        strides = list(accumulate(reversed(sizes[1:]), builder.mul, initial=item_size))[::-1]
        all_bytes = reduce(builder.mul, sizes, item_size)
        memory = context.nrt.meminfo_alloc_aligned(builder, all_bytes, _CACHE_LINE)
        array = context.make_array(kind)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
        cgutils.memset(builder, data, all_bytes, 0)
        context.populate_array(array, data=data, shape=sizes, strides=strides, itemsize=item_size, meminfo=memory)
        return array._getvalue()

    return kind(like, shape), emit


@intrinsic
def item(_: Any, array: Any, index: Any) -> Any:
    """``array[index]``, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address_of(context, builder, signature.args, values))

    return array.dtype(array, index), emit


@intrinsic
def erase(_: Any, array: Any, index: Any, count: Any) -> Any:
    """Write ``count`` zeros, from ``array[index]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        all_bytes = builder.mul(values[2], cgutils.intp_t(array.dtype.bitwidth // 8))
        cgutils.memset(builder, address_of(context, builder, signature.args, values), all_bytes, 0)

    return types.void(array, index, types.intp), emit


@intrinsic
def copy(_: Any, source: Any, start: Any, target: Any, place: Any, count: Any) -> Any:
    """Copy ``count`` values from ``source[start]`` on to ``target[place]`` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        origin = address_of(context, builder, signature.args, values)
        destination = address_of(context, builder, signature.args[2:], values[2:])
        cgutils.raw_memcpy(builder, destination, origin, values[4], source.dtype.bitwidth // 8)

    return types.void(source, start, target, place, types.intp), emit
