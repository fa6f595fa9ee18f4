"""Starting a compiled loop on OpenMP's threads without Python.

A thread that calls back into Python must wait for the interpreter's lock, which costs as much as a short loop. So the
threads get a compiled task, which calls the loop by its address::

    run_on_team -> _start -> GOMP_parallel -> on each thread: _take_pieces -> loop(*arguments, first, stop)
"""

import hashlib
from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .compiler import loop

_UNSIGNED = ir.IntType(32)
_addresses: dict[tuple[Any, int], int] = {}


class _Counter(IntEnum):
    """What the threads count together."""

    THREADS = 0
    PIECES = 1
    FROM_THE_FRONT = 2
    FROM_THE_BACK = 3
    FAILURES = 4


_COUNTERS = len(_Counter)


@intrinsic
def _count(_: Any, counters: Any, which: Any) -> Any:
    """Add 1 to a counter atomically, and give what it held before."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = context.make_array(counters)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(first, [values[1]]), cgutils.intp_t(1), "monotonic")

    return types.intp(counters, types.intp), emit


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """An array without its reference count, which all threads would otherwise write to. The caller keeps it alive."""
    if not isinstance(kind, types.Array):
        return value
    array = context.make_array(kind)(context, builder, value)
    array.meminfo = array.meminfo.type(None)
    return array._getvalue()


@intrinsic
def _call_fails(_: Any, address: Any, arguments: Any, first: Any, stop: Any) -> Any:
    """Call the loop at ``address``, and tell whether it raised an exception."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(arguments, cgutils.unpack_tuple(builder, values[1]), strict=True)
        operands = [*(_borrowed(context, builder, *pair) for pair in given), *values[2:]]
        kinds = [*arguments, types.intp, types.intp]
        function = builder.inttoptr(values[0], context.call_conv.get_function_type(types.none, kinds).as_pointer())
        status, _ = context.call_conv.call_function(builder, function, types.none, kinds, operands)
        return status.is_error

    return types.boolean(types.intp, arguments, types.intp, types.intp), emit


def _take_pieces(job: Any) -> None:
    address, arguments, units, pieces, counters = job
    # The calling thread is the first to come. PyTorch gives it the first rows too, so its cache has them.
    is_first = _count(counters, _Counter.THREADS.value) == 0
    while _count(counters, _Counter.PIECES.value) < pieces:
        if is_first:
            piece = _count(counters, _Counter.FROM_THE_FRONT.value)
        else:
            piece = pieces - 1 - _count(counters, _Counter.FROM_THE_BACK.value)
        if _call_fails(address, arguments, units * piece // pieces, units * (piece + 1) // pieces):
            _count(counters, _Counter.FAILURES.value)


@intrinsic
def _on_each_thread(_: Any, entry: Any, threads: Any, job: Any) -> Any:
    """``GOMP_parallel(task, &job, threads, 0)``, where ``entry`` is its address and the task is ``_take_pieces``."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        shared = cgutils.alloca_once_value(builder, values[2])
        compiled = context.compile_subroutine(builder, _take_pieces, types.none(job))
        task = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [shared.type]), "torchnorm_task")
        task.linkage = "internal"
        inside = ir.IRBuilder(task.append_basic_block())
        own = inside.load(task.args[0], typ=values[2].type)
        context.call_internal_no_propagate(inside, compiled.fndesc, types.none(job), [own])
        inside.ret_void()
        prototype = ir.FunctionType(ir.VoidType(), [task.type, shared.type, _UNSIGNED, _UNSIGNED])
        builder.call(builder.inttoptr(values[0], prototype.as_pointer()), [task, shared, values[1], _UNSIGNED(0)])

    return types.none(types.intp, types.uint32, job), emit


@intrinsic
def _digest_of_types(_: Any, arguments: Any) -> Any:
    digest = int.from_bytes(hashlib.sha256(str(arguments).encode()).digest()[:7], "little")
    return types.int64(arguments), lambda context, *_: context.get_constant(types.int64, digest)


@loop
def _key_of(*arguments: Any) -> int:
    """A number for the arguments' types. ``numba.typeof`` would take longer than all the rest of a call."""
    return _digest_of_types(arguments)


@loop
def _start(entry: int, threads: int, address: int, units: int, pieces: int, *arguments: Any) -> int:
    counters = np.zeros(_COUNTERS, np.intp)
    _on_each_thread(entry, threads, (address, arguments, units, pieces, counters))
    return counters[_Counter.FAILURES.value]


def _address_of(compiled_loop: Any, arguments: Sequence[Any]) -> int:
    key = compiled_loop, _key_of(*arguments)
    if key not in _addresses:
        kinds = (*map(numba.typeof, arguments), types.intp, types.intp)
        compiled_loop.compile(kinds)
        code = compiled_loop.overloads[kinds]
        assert code.signature.return_type == types.none
        _addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
    return _addresses[key]


def run_on_team(
    entry: int, threads: int, compiled_loop: Any, arguments: Sequence[Any], units: int, pieces: int
) -> None:
    """Run ``compiled_loop(*arguments, first, stop)`` on ``pieces`` ranges that together cover the units."""
    if _start(entry, threads, _address_of(compiled_loop, arguments), units, pieces, *arguments):
        compiled_loop(*arguments, 0, units)  # an exception cannot travel through OpenMP, so it is raised again here
        raise MemoryError("a CPU kernel ran out of memory on several threads")  # nothing else can pass on a second try
