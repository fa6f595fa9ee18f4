"""Running all the threads of one launch."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .arithmetic import ARITHMETIC, ROUNDINGS, flushed, precise, signature, to_bfloat16
from .memory import Memory
from .program import Instruction, Program
from .values import TYPES, WARP, Array, Fault, Operand, literal, poison

_TENSOR_BITS = 40  # tensor k lies at (k + 1) << 40, so that no wrong offset reaches another


class _Copy(NamedTuple):
    """An asynchronous copy to shared memory that has not landed. Each array has an entry for each thread."""

    threads: Array
    groups: Array
    offsets: Array
    values: Array


class Grid:
    """One launch. An argument is a NumPy scalar, or for a pointer the flat array that it points to."""

    def __init__(self, program: Program, blocks: int, shared_bytes: int, arguments: Sequence[Array | np.generic]):
        if unknown := {each.name for run in program.stretches for each in run.instructions} - _ACTIONS.keys():
            raise Fault(f"unknown instructions {sorted(unknown)}")
        self.program = program
        self.count = blocks * program.threads
        self.block, thread = np.divmod(np.arange(self.count), program.threads)
        self.warp = thread // WARP
        self.barriers = np.zeros(self.count, np.int64)
        self.committed = np.zeros(self.count, np.int64)
        self.copies: list[_Copy] = []
        self.shared_bytes = shared_bytes
        self.shared_stride = -(-shared_bytes // 16) * 16
        unwritten = poison(blocks * self.shared_stride // 2, TYPES["u16"]).view(np.uint8)
        self.shared = Memory("shared memory", unwritten, program.grain)
        self.tensors: dict[int, Memory] = {}
        self.parameters = dict(zip(program.parameters, map(self._parameter, arguments), strict=True))
        self.file = {"%tid.x": thread.astype(np.uint32), "%ctaid.x": self.block.astype(np.uint32)}
        self.file |= {"%laneid": self.file["%tid.x"] % WARP, "global_smem": np.zeros(self.count, np.uint32)}
        self.position = np.zeros(self.count, np.int64)
        # These last for one stretch.
        self.active = np.arange(self.count)
        self.values: dict[str, Array] = {}
        self.products: dict[str, Array] = {}
        self.written: set[str] = set()
        self.enabled: Array | None = None

    def _parameter(self, argument: Array | np.generic) -> Array:
        if isinstance(argument, np.generic):
            return np.array([argument])
        same = [k for k, known in self.tensors.items() if np.shares_memory(known.data, argument)]
        number = same[0] if same else len(self.tensors) + 1
        memory = self.tensors.setdefault(number, Memory(f"tensor {number}", argument.view("u1"), argument.itemsize))
        return np.array([(number << _TENSOR_BITS) + argument.ctypes.data - memory.data.ctypes.data], np.uint64)

    def run(self) -> None:
        with np.errstate(all="ignore"):
            while self._choose_threads():
                self._run_stretch(int(self.position[self.active[0]]))

    def _choose_threads(self) -> bool:
        waiting = np.flatnonzero(np.bincount(self.position)[: len(self.program.stretches)])
        for position in waiting:
            there = self.position == position
            if self.program.stretches[position].collective:
                there = there.reshape(-1, self.program.threads).all(1)[self.block]
            self.active = np.flatnonzero(there)
            if len(self.active):
                return True
        if len(waiting):
            raise Fault(f"{self.program.name}: only a part of a block reaches a barrier or a shuffle")
        return False

    def _run_stretch(self, position: int) -> None:
        self.values, self.products, self.written = {}, {}, set()
        self.position[self.active] = position + 1
        for each in self.program.stretches[position].instructions:
            self.enabled = None
            if each.guard:
                self.enabled = self._get(each.guard.lstrip("!"), TYPES["pred"]) ^ each.guard.startswith("!")
            try:
                _ACTIONS[each.name](self, each)
            except Fault as fault:
                raise Fault(f"{self.program.name}: {fault}, at '{each.text}'") from None
        for name in self.written & self.program.lasting:
            self._stored(name)[self.active] = self.values[name]

    def _stored(self, name: str) -> Array:
        if name not in self.file:
            if name not in self.program.registers:
                raise Fault(f"unknown operand {name}")
            self.file[name] = poison(self.count, self.program.registers[name])
        return self.file[name]

    def _get(self, name: Operand, dtype: np.dtype) -> Array:
        """A value for each active thread, or one for all. A register that is wider than ``dtype`` is cut."""
        assert isinstance(name, str)
        value = self.values.get(name)
        if value is None:
            if name[0] in "-0123456789":
                return literal(name, dtype)
            value = self.values[name] = self._stored(name)[self.active]
        return (value if value.itemsize == dtype.itemsize else value.astype(f"u{dtype.itemsize}")).view(dtype)

    def _set(self, name: Operand, value: Array) -> None:
        if name == "_":
            return
        assert isinstance(name, str)
        dtype = self.program.registers[name]
        value = value.view(dtype) if value.itemsize == dtype.itemsize else value.astype(dtype)
        self.values[name] = value if self.enabled is None else np.where(self.enabled, value, self._get(name, dtype))
        self.written.add(name)
        self.products.pop(name, None)

    def _each(self, value: Array) -> Array:
        return value if len(value) == len(self.active) else value.repeat(len(self.active), 0)

    def _chosen(self) -> Array:
        """Which of the active threads the instruction's guard lets through."""
        return np.arange(len(self.active)) if self.enabled is None else np.flatnonzero(self._each(self.enabled))

    def compute(self, each: Instruction) -> None:
        result_type, *types = signature(each.name, each.types[0])
        target, *sources = each.operands
        operands = list(map(self._get, sources, types))
        if each.flushes:
            operands = list(map(flushed, operands))
        fusable = each.types == ("f32",) and not each.flushes and not each.guard
        if fusable and each.name in ("add", "sub"):  # without a rounding mode, ptxas may fuse a product into these
            for place in [place for place, name in enumerate(sources) if name in self.products][:1]:
                operands[place] = self.products[str(sources[place])]
        result = ARITHMETIC[each.name](*operands).astype(result_type, copy=False)
        self._set(target, flushed(result) if each.flushes else result)
        if fusable and each.name == "mul":
            self.products[str(target)] = precise(operands[0]) * operands[1]

    def move(self, each: Instruction) -> None:
        """It also packs a vector into a register, or unpacks one."""
        target, source = each.operands
        dtype = TYPES[each.types[0]]
        if isinstance(source, tuple):
            parts = [self._each(self._get(name, np.dtype(f"u{dtype.itemsize // len(source)}"))) for name in source]
            self._set(target, np.stack(parts, 1).view(dtype)[:, 0])
        elif isinstance(target, tuple):
            self._unpack(target, self._get(source, dtype)[:, None].copy(), f"u{dtype.itemsize // len(target)}")
        else:
            self._set(target, self._get(source, dtype))

    def convert(self, each: Instruction) -> None:
        to, source = each.types
        parts = []
        for name in each.operands[:0:-1]:  # of a pair, the first becomes the upper half
            value = self._get(name, TYPES[source])
            value = (value.astype(np.uint32) << 16).view(np.float32) if source == "bf16" else value
            value = flushed(value) if each.flushes else value
            value = ROUNDINGS[each.name](value) if each.name in ROUNDINGS else value
            dtype = TYPES[to.removesuffix("x2")]
            if to.startswith("bf16"):
                value = to_bfloat16(value.astype(np.float32))
            elif value.dtype.kind == "f" and dtype.kind != "f":
                limits = np.iinfo(dtype.name)
                value = np.nan_to_num(value.astype(np.longdouble)).clip(limits.min, limits.max)
            parts.append(value.astype(dtype))
        self._set(each.operands[0], np.stack(np.broadcast_arrays(*parts), 1).view(TYPES[to])[:, 0])

    def branch(self, each: Instruction) -> None:
        target = self.program.labels[str(each.operands[0])] if each.operands else len(self.program.stretches)
        self.position[self.active[self._chosen()]] = target

    def trap(self, each: Instruction) -> None:
        if len(self._chosen()):
            raise Fault("an assertion fails")

    def barrier(self, each: Instruction) -> None:
        """A warp's own barrier changes nothing here, as its threads always run together."""
        if each.name == "bar.sync":
            self.barriers[self.active] += 1

    def shuffle(self, each: Instruction) -> None:
        target, *sources = each.operands
        value, amount, limits, _ = (self._get(name, TYPES["s32"]) for name in sources)
        lane, amount, segment = self.active % WARP, amount & 31, limits >> 8 & 31
        limit = lane & segment | limits & 31 & ~segment
        mode = each.name.rpartition(".")[2]
        if mode in ("up", "down"):
            partner = lane - amount if mode == "up" else lane + amount
        else:
            partner = lane ^ amount if mode == "bfly" else lane & segment | amount & ~segment
        partner = np.where(partner >= limit if mode == "up" else partner <= limit, partner, lane)
        self._set(target, self._each(value)[np.arange(len(lane)) - lane + partner])

    def warps_minimum(self, each: Instruction) -> None:
        target, source, _ = each.operands
        values = self._each(self._get(source, TYPES["s32"]))
        self._set(target, values.reshape(-1, WARP).min(1).repeat(WARP))

    def _stamps(self, threads: Array) -> Array:
        return Memory.stamps(self.block[threads], self.barriers[threads], self.warp[threads])

    def _locate(self, shared: bool, address: Operand, chosen: Array, size: int) -> tuple[Memory, Array]:
        """The memory that the ``chosen`` threads point to, and their offsets in it."""
        base = self._each(self._get(address[0], TYPES["s32" if shared else "s64"]))
        offsets = (base[chosen] + int(address[1], 0)).astype(np.int64)
        if shared:
            memory, end = self.shared, self.shared_bytes
        else:
            number = round(int(offsets[0]) / (1 << _TENSOR_BITS))
            if number not in self.tensors:
                raise Fault(f"address {offsets[0]:#x} is in no tensor")
            memory = self.tensors[number]
            offsets, end = offsets - (number << _TENSOR_BITS), len(memory.data)
        if offsets.min() < 0 or offsets.max() + size > end:
            raise Fault(f"bytes {offsets.min()} to {offsets.max() + size} are outside the {end} of {memory.name}")
        if ((offsets + (0 if shared else memory.data.ctypes.data)) % size).any():
            raise Fault(f"an access to {size} bytes of {memory.name} is not aligned")
        return memory, offsets + self.block[self.active[chosen]] * self.shared_stride if shared else offsets

    def _read(self, shared: bool, address: Operand, chosen: Array, size: int) -> Array:
        """``size`` bytes for each active thread, which are 0 for those not ``chosen``."""
        result = np.zeros((len(self.active), size), np.uint8)
        if len(chosen):
            memory, offsets = self._locate(shared, address, chosen, size)
            result[chosen] = memory.read(offsets, size, self._stamps(self.active[chosen]))
        return result

    def _unpack(self, targets: Sequence[str], rows: Array, dtype: np.dtype | str) -> None:
        for name, column in zip(targets, rows.view(dtype).T, strict=True):
            self._set(name, np.ascontiguousarray(column))

    def load_parameter(self, each: Instruction) -> None:
        target, address = each.operands
        value = self.parameters[address[0]].view(np.uint8)[int(address[1]) :]
        self._set(target, value.view(TYPES[each.types[0]])[:1])

    def load(self, each: Instruction) -> None:
        targets, address = each.operands
        targets = (targets,) if isinstance(targets, str) else targets
        dtype = TYPES[each.types[0]]
        rows = self._read("shared" in each.name, address, self._chosen(), dtype.itemsize * len(targets))
        self._unpack(targets, rows, dtype)

    def store(self, each: Instruction) -> None:
        address, sources = each.operands
        sources = (sources,) if isinstance(sources, str) else sources
        if len(chosen := self._chosen()):
            rows = np.stack([self._each(self._get(name, TYPES[each.types[0]]))[chosen] for name in sources], 1)
            memory, offsets = self._locate("shared" in each.name, address, chosen, rows[0].nbytes)
            memory.write(offsets, rows.view(np.uint8), self._stamps(self.active[chosen]))

    def load_matrices(self, each: Instruction) -> None:
        """Lane ``8 m + r`` points to row ``r`` of matrix ``m``, whose 16 bytes go to lanes ``4 r`` to ``4 r + 3``."""
        targets, address = each.operands
        pointing = np.flatnonzero(self.active % WARP < 8 * len(targets))
        matrices = self._read(True, address, pointing, 16).view(np.uint16).reshape(-1, 4, 8, 8)
        matrices = matrices.swapaxes(2, 3) if "trans" in each.name else matrices
        for number, name in enumerate(targets):
            self._set(name, matrices[:, number].flatten().view(np.uint32))

    def multiply_matrices(self, each: Instruction) -> None:
        """A warp's ``a @ b + c``. Lane ``4 r + k`` holds ``a[r, k]``, ``b[k, r]`` and ``c[r, 2 k : 2 k + 2]``."""
        if set(each.types) != {"f64"}:
            raise Fault("unknown types")
        targets, *sources = each.operands
        a, b, c = (np.stack([self._each(self._get(name, TYPES["f64"])) for name in names], 1) for names in sources)
        result = a.reshape(-1, 8, 4) @ b.reshape(-1, 8, 4).swapaxes(1, 2) + c.reshape(-1, 8, 8)
        self._unpack(targets, result.reshape(-1, 2), np.dtype(float))

    def start_copy(self, each: Instruction) -> None:
        """Until a thread waits for it, the target holds poison."""
        target, source, size_text, *given = each.operands
        size, chosen = int(str(size_text), 0), self._chosen()
        wanted = self._each(self._get(given[0] if given else size_text, TYPES["u32"]))[chosen]
        if ((wanted != 0) & (wanted != size)).any():
            raise Fault("unknown partial copy")
        if len(chosen):
            values = self._read(False, source, chosen[wanted > 0], size)[chosen]
            threads, offsets = self.active[chosen], self._locate(True, target, chosen, size)[1]
            unlanded = poison(values.size // 2, TYPES["u16"]).view(np.uint8).reshape(values.shape)
            self.shared.write(offsets, unlanded, self._stamps(threads))
            self.copies.append(_Copy(threads, self.committed[threads], offsets, values))

    def commit_copies(self, each: Instruction) -> None:
        self.committed[self.active] += 1

    def wait_for_copies(self, each: Instruction) -> None:
        finished = np.zeros(self.count, np.int64)
        finished[self.active] = self.committed[self.active] - int(str(each.operands[0]), 0)
        copies, self.copies = self.copies, []
        for copy in copies:
            lands = copy.groups < finished[copy.threads]
            if lands.any():
                self.shared.write(copy.offsets[lands], copy.values[lands], self._stamps(copy.threads[lands]))
            if not lands.all():
                self.copies.append(_Copy(*(part[~lands] for part in copy)))


_ACTIONS: dict[str, Callable[[Grid, Instruction], None]] = {
    **dict.fromkeys(ARITHMETIC, Grid.compute),
    **dict.fromkeys(["cvt", "cvt.rn", *ROUNDINGS], Grid.convert),
    **dict.fromkeys(["bra", "bra.uni", "ret"], Grid.branch),
    **dict.fromkeys(["bar.sync", "bar.warp.sync"], Grid.barrier),
    **dict.fromkeys([f"shfl.sync.{mode}" for mode in ("up", "down", "bfly", "idx")], Grid.shuffle),
    **dict.fromkeys(["ld.global", "ld.shared"], Grid.load),
    **dict.fromkeys(["st.global", "st.shared"], Grid.store),
    **dict.fromkeys([f"ldmatrix.sync.aligned.m8n8{way}.shared" for way in ("", ".trans")], Grid.load_matrices),
    **dict.fromkeys(["cp.async.ca.shared.global", "cp.async.cg.shared.global"], Grid.start_copy),
    "cp.async.commit_group": Grid.commit_copies,
    "cp.async.wait_group": Grid.wait_for_copies,
    "mma.sync.aligned.m8n8k4.row.col": Grid.multiply_matrices,
    "redux.sync.min": Grid.warps_minimum,
    "ld.param": Grid.load_parameter,
    "mov": Grid.move,
    "trap": Grid.trap,
}
