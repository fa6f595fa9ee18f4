"""The two stages of HOCMN: from the orders and windows that a user gives to the settings of the operations."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import Batch
from .._core.constants import Constant
from .._core.pieces import Piece
from .._core.precision import cast_like, computing_dtype
from .._core.streaming import Call, on_inner_frames, with_context
from .._ops.plain.hocmn import WHOLE_HOCMN_STAGE, WINDOWED_HOCMN_STAGE, WholeStage, WindowedStage, log_normal_moments

Orders = float | Sequence[float] | Tensor | None
Windows = int | Sequence[int | None] | Tensor | None

_HIGHEST_ORDER = 1000.0
_LOWEST_LEARNED = 0.05  # above the order's lower bound


class Role(NamedTuple):
    """Which of the two stages something belongs to."""

    argument: str
    is_odd: bool

    @property
    def window_argument(self) -> str:
        return f"{self.argument}_window"

    @property
    def order_offset(self) -> int:
        """A stage's order less its *inner order*: the odd stage of order u repeats an even step of order u - 1."""
        return 1 if self.is_odd else 0


ODD = Role("odd", is_odd=True)
EVEN = Role("even", is_odd=False)


def inner_orders(role: Role, orders: Any) -> list[float]:
    lowest = role.order_offset
    given = checks.listed(role.argument, orders)
    return [checks.number(role.argument, order, lowest, _HIGHEST_ORDER, "(]") - lowest for order in given]


def half_windows(role: Role, windows: Windows) -> list[int]:
    """Half of each window; 0 stands for the whole row."""
    name = role.window_argument
    return [0 if window is None else checks.integer(name, window, 2) // 2 for window in checks.listed(name, windows)]


class Stage(NamedTuple):
    """A stage that is ready for one input: its tensors have a value for each column."""

    role: Role
    orders: Tensor
    log_targets: Tensor
    steps: int
    halves: Tensor
    shortest: int
    reach: int
    """The least and the largest of the ``halves``."""

    def windowed(self, lead: int = 0, trail: int = 0) -> WindowedStage:
        is_odd = self.role.is_odd
        return WindowedStage(self.orders, self.log_targets, self.steps, is_odd, self.halves, self.reach, lead, trail)

    def whole(self) -> WholeStage:
        halves = self.halves if self.reach else None
        return WholeStage(self.orders, self.log_targets, self.steps, self.role.is_odd, halves)

    def run(self, x: Tensor, lengths: Tensor, dtype: torch.dtype) -> Tensor:
        """Each of the two operations leaves the other's columns as they are."""
        if self.shortest > 0:
            return WINDOWED_HOCMN_STAGE(x, lengths, self.windowed(), dtype)
        if self.reach > 0:
            x = WINDOWED_HOCMN_STAGE(x, lengths, self.windowed(), computing_dtype(dtype))
        return WHOLE_HOCMN_STAGE(x, lengths, self.whole(), dtype)

    def advance(self, chunk: Piece, call: Call) -> Piece:
        normalized = on_inner_frames(lambda x, lengths, *ends: WINDOWED_HOCMN_STAGE(x, lengths, self.windowed(*ends)))
        return with_context(normalized, chunk, call, keep=2 * self.reach, delay=self.reach)


def order_table(orders: Tensor) -> Tensor:
    """The inner orders, over the logarithms of the moments that they aim at."""
    return torch.stack([orders, log_normal_moments(orders)])


def stage_for(x: Tensor, role: Role, table: Tensor, halves: list[int], half_tensor: Tensor, iterations: int) -> Stage:
    width = x.shape[-1]
    for argument, count in ((role.argument, table.shape[1]), (role.window_argument, len(halves))):
        if count != 1 and count != width:
            raise ValueError(f"{argument} must be one value, or one for each of x's {width} columns, got {count}")
    orders, log_targets = table.expand(2, width)
    steps = iterations if role.is_odd else 1
    return Stage(role, orders, log_targets, steps, half_tensor.expand(width), min(halves), max(halves))


def run_stages(batch: Batch, stages: list[Stage]) -> Tensor:
    if batch.empty:
        return batch.restore(batch.data.clone())
    x = batch.data
    for stage in stages[:-1]:
        x = stage.run(x, batch.lengths, computing_dtype(batch.dtype))
    return batch.restore(stages[-1].run(x, batch.lengths, batch.dtype))


def on_device(values: list[Any], dtype: torch.dtype, x: Tensor) -> Tensor:
    """One value is filled in on the device. A list has to be copied there, which a CUDA graph cannot record."""
    if len(values) == 1:
        return x.new_full((1,), values[0], dtype=dtype)
    return torch.tensor(values, dtype=dtype, device="cpu").to(x.device, non_blocking=True)


def _learned_orders(raw: Tensor) -> Tensor:
    return raw.clamp(math.log(_LOWEST_LEARNED), math.log(_HIGHEST_ORDER - 1)).exp()


def stored_orders(stored: Constant | Tensor) -> Tensor:
    """The inner orders, from a layer's constant table or its parameter."""
    return stored.host[0].clone() if isinstance(stored, Constant) else _learned_orders(stored)


def stored_table(stored: Constant | Tensor, x: Tensor) -> Tensor:
    return stored.by_column(x) if isinstance(stored, Constant) else order_table(_learned_orders(cast_like(stored, x)))
