"""Watching Triton's kernels run: guard bands on any device, and every address in the interpreter."""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch
from triton.runtime import interpreter

from torchnorm._ops.triton import launch

builder = interpreter.interpreter_builder
BAND = 4096  # values on either side of a tensor


@contextmanager
def sped_up():
    """Leave out the interpreter's checks for overflow and its repeated set-up. Assertions count, as on a GPU."""
    set_up = interpreter._patch_lang
    seen = set()

    def call(function, *arguments, **keywords):
        if function.fn.__module__ not in seen:
            seen.add(function.fn.__module__)
            set_up(function.fn)
        return function.rewrite()(*arguments, **keywords)

    with (
        patch.object(builder, "options", replace(builder.options, sanitize_overflow=False, debug=True)),
        patch.object(interpreter.InterpretedFunction, "__call__", call),
    ):
        yield


def tensors_of(request):
    return [argument for argument in request.arguments if isinstance(argument, torch.Tensor)]


@contextmanager
def guard_bands():
    """Run each kernel on copies that lie between NaNs, which must stay as they are. New memory holds NaN too."""
    execute = launch.execute

    def guarded(request):
        homes = {}
        for tensor in tensors_of(request):
            assert tensor.is_contiguous()
            filler = torch.nan if tensor.is_floating_point() else 1 << 20
            home = tensor.new_full((tensor.numel() + 2 * BAND,), filler)
            homes[id(tensor)] = home
            home[BAND:-BAND] = tensor.detach().flatten()
        before = {key: home.clone() for key, home in homes.items()}
        moved = [homes[id(a)][BAND:-BAND].view(a.shape) if id(a) in homes else a for a in request.arguments]
        execute(request._replace(arguments=tuple(moved)))
        for tensor in tensors_of(request):
            home = homes[id(tensor)]
            for band in (slice(BAND), slice(-BAND, None)):
                assert torch.equal(home[band].view(torch.uint8), before[id(tensor)][band].view(torch.uint8))
            tensor.data.copy_(home[BAND:-BAND].view(tensor.shape))

    was_deterministic = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True, warn_only=True)  # this fills torch.empty with NaN
    try:
        with patch.object(launch, "execute", guarded):
            yield
    finally:
        torch.use_deterministic_algorithms(was_deterministic)


class _Accesses:
    """The addresses that each program of one launch touches."""

    def __init__(self, request):
        self.spans = [(t.data_ptr(), t.data_ptr() + t.nbytes) for t in tensors_of(request)]
        self.reads = {}
        self.writes = {}

    def add(self, kind, pointers, mask):
        addresses = pointers.data[np.broadcast_to(mask.data != 0, pointers.data.shape)]
        if addresses.size:
            assert any(low <= addresses.min() and addresses.max() < high for low, high in self.spans), "out of bounds"
            kind.setdefault(builder.grid_idx, []).append(addresses)

    def assert_programs_are_independent(self):
        written = {program: np.unique(np.concatenate(parts)) for program, parts in self.writes.items()}
        everything = np.concatenate([np.zeros(0, np.uint64), *written.values()])
        assert len(np.unique(everything)) == len(everything), "two programs write to one place"
        for program, parts in self.reads.items():
            foreign = np.setdiff1d(np.concatenate(parts), written.get(program, everything[:0]))
            assert not np.isin(foreign, everything).any(), "a program reads what another writes"


@contextmanager
def checked_addresses():
    """Refuse any access outside a kernel's tensors, and any place that one program writes and another touches."""
    if not launch.INTERPRETED:
        yield
        return
    execute, load, store = launch.execute, builder.create_masked_load, builder.create_masked_store

    def checked(request):
        accesses = _Accesses(request)

        def checked_load(pointers, mask, *others):
            accesses.add(accesses.reads, pointers, mask)
            return load(pointers, mask, *others)

        def checked_store(pointers, values, mask, *others):
            accesses.add(accesses.writes, pointers, mask)
            return store(pointers, values, mask, *others)

        with patch.multiple(builder, create_masked_load=checked_load, create_masked_store=checked_store):
            execute(request)
        accesses.assert_programs_are_independent()

    with patch.object(launch, "execute", checked):
        yield


@contextmanager
def launches(run=True):
    """Collect the launches."""
    found = []
    with (
        patch.object(launch, "observers", [found.append]),
        patch.object(launch, "execute", launch.execute if run else lambda request: None),
    ):
        yield found


def _row_bytes(tensor, with_another_row):
    planes = len(tensor) if tensor.shape[0:1] == with_another_row.shape[0:1] and tensor.ndim == 4 else 1
    return (with_another_row.nbytes - tensor.nbytes) // planes


@contextmanager
def as_last_rows(skipped, with_another_row):
    """Run each launch as the end of a batch with ``skipped`` more rows, which need no memory.

    The programs get the numbers that they would have there, and each tensor's pointer is moved back to where it would
    begin. The same launches for a batch ``with_another_row`` show how far that is.
    """
    execute, convert, set_index = launch.execute, interpreter._implicit_cvt, builder.set_grid_idx
    waiting = iter(with_another_row)

    def shifted(request):
        larger = next(waiting)
        pairs = zip(tensors_of(request), tensors_of(larger), strict=True)
        distances = {small.data_ptr(): skipped * _row_bytes(small, large) for small, large in pairs}
        first_program = skipped * (larger.programs - request.programs)
        assert first_program < 2**31 and max(distances.values()) > 8 * 2**32

        def move_pointer(argument):
            converted = convert(argument)
            if isinstance(argument, torch.Tensor):
                converted.handle.data -= np.uint64(distances[argument.data_ptr()])
            return converted

        def renumber(*index):
            set_index(*index)
            builder.grid_idx = (first_program + index[0], 0, 0)

        with patch.object(interpreter, "_implicit_cvt", move_pointer), patch.object(builder, "set_grid_idx", renumber):
            execute(request)

    with patch.object(launch, "execute", shifted):
        yield
