"""Higher-order cepstral moment normalization."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Settable
from .._core.batch import Batch, Lengths, as_frames, given_frames
from .._core.constants import Constant, host_copy
from .._core.internals import is_readable
from .._core.layer import Layer, State
from .._core.precision import computing_dtype, like, real_dtype
from .._core.streaming import named, part_of, stream_with_context
from .._ops.plain.hocmn import WHOLE_HOCMN_STAGE, WINDOWED_HOCMN_STAGE, WholeStage, WindowedStage, log_normal_moments

Orders = float | Sequence[float] | Tensor | None
Windows = int | Sequence[int | None] | Tensor | None

_HIGHEST_ORDER = 1000.0
_LOWEST_LEARNED = 0.05  # above the order's lower bound
_checked_iterations = partial(checks.integer, minimum=1, maximum=100)


def _listed(name: str, value: Any) -> list[Any]:
    if isinstance(value, Tensor) and value.is_meta:
        raise ValueError(f"{name} was given as a meta tensor, which has no values: give a number or a list")
    value = value.tolist() if hasattr(value, "tolist") else value
    values = list(value) if isinstance(value, (list, tuple, range)) else [value]
    if not values:
        raise ValueError(f"{name} must be one value, or one for each column, got an empty list")
    return values


def _inner_orders(name: str, orders: Any) -> list[float]:
    """The order of the even step in a stage: the odd stage of order u repeats one of order u - 1."""
    low = 1.0 if name == "odd" else 0.0
    return [checks.number(name, order, low, _HIGHEST_ORDER, "(]") - low for order in _listed(name, orders)]


def _halves(name: str, windows: Windows) -> list[int]:
    """Half of each window; 0 stands for the whole row."""
    return [0 if w is None else checks.integer(f"{name}_window", w, 2) // 2 for w in _listed(f"{name}_window", windows)]


class _Stage(NamedTuple):
    """A stage that is ready for one input: its tensors have a value for each column."""

    orders: Tensor
    log_targets: Tensor
    steps: int
    odd: bool
    halves: Tensor
    shortest: int
    reach: int
    """The least and the largest of the ``halves``."""

    def windowed(self, lead: int = 0, trail: int = 0) -> WindowedStage:
        return WindowedStage(self.orders, self.log_targets, self.steps, self.odd, self.halves, self.reach, lead, trail)

    def whole(self) -> WholeStage:
        return WholeStage(self.orders, self.log_targets, self.steps, self.odd, self.halves if self.reach else None)

    def run(self, x: Tensor, lengths: Tensor, dtype: torch.dtype) -> Tensor:
        """Each of the two operations leaves the other's columns as they are."""
        if self.shortest > 0:
            return WINDOWED_HOCMN_STAGE(x, lengths, self.windowed(), dtype)
        if self.reach > 0:
            x = WINDOWED_HOCMN_STAGE(x, lengths, self.windowed(), computing_dtype(dtype))
        return WHOLE_HOCMN_STAGE(x, lengths, self.whole(), dtype)


def _order_table(orders: Tensor) -> Tensor:
    return torch.stack([orders, log_normal_moments(orders)])


def _stage_for(x: Tensor, name: str, table: Tensor, halves: list[int], half_tensor: Tensor, iterations: int) -> _Stage:
    width = x.shape[-1]
    for argument, count in ((name, table.shape[1]), (f"{name}_window", len(halves))):
        if count != 1 and count != width:
            raise ValueError(f"{argument} must be one value, or one for each of x's {width} columns, got {count}")
    orders, log_targets = table.expand(2, width)
    odd = name == "odd"
    steps = iterations if odd else 1
    return _Stage(orders, log_targets, steps, odd, half_tensor.expand(width), min(halves), max(halves))


def _run(batch: Batch, stages: list[_Stage]) -> Tensor:
    if batch.empty:
        return batch.restore(batch.data.clone())
    x = batch.data
    for stage in stages[:-1]:
        x = stage.run(x, batch.lengths, computing_dtype(batch.dtype))
    return batch.restore(stages[-1].run(x, batch.lengths, batch.dtype))


def _on_device(values: list[Any], dtype: torch.dtype, x: Tensor) -> Tensor:
    """One value is filled in on the device. A list has to be copied there, which a CUDA graph cannot record."""
    if len(values) == 1:
        return x.new_full((1,), values[0], dtype=dtype)
    return torch.tensor(values, dtype=dtype, device="cpu").to(x.device, non_blocking=True)


def _check_stages(odd: Orders, even: Orders) -> None:
    if odd is None and even is None:
        raise ValueError("odd and even must not both be None: there would be nothing to do")


def hocmn(
    x: Tensor,
    lengths: Lengths = None,
    odd: Orders = 3.0,
    even: Orders = 100.0,
    odd_window: Windows = None,
    even_window: Windows = None,
    iterations: int = 3,
) -> Tensor:
    """The function behind :class:`torchnorm.HOCMN`. Orders given as tensors receive gradients.

    Example:
        >>> y = torchnorm.functional.hocmn(torch.rand(500, 1) ** 2, even=2, iterations=8)
        >>> bool(y.pow(3).mean().abs() < 1e-4)
        True
    """
    _check_stages(odd, even)
    batch = given_frames(x, lengths)
    iterations = _checked_iterations("iterations", iterations)
    stages = []
    for name, orders, windows in (("odd", odd, odd_window), ("even", even, even_window)):
        halves = _halves(name, windows)
        if orders is None:
            continue
        if not isinstance(orders, Tensor):
            inner = _on_device(_inner_orders(name, orders), real_dtype(x), x)
        else:
            if is_readable(orders):
                _inner_orders(name, orders)
            inner = like(orders, x).reshape(-1) - (1 if name == "odd" else 0)
        stages.append(_stage_for(x, name, _order_table(inner), halves, _on_device(halves, torch.int64, x), iterations))
    return _run(batch, stages)


class HOCMN(Layer):
    """Give each column the odd and the even moment of a standard normal (Hsu and Lee, IEEE TASLP 17(2), 2009).

    The odd stage, of order u, drives ``E[sign(y) |y|^u]`` to 0. Then the even stage, of order v, makes the mean 0 and
    ``E|y|^v`` that of a standard normal. The paper's HOCMN[1,3,100] is ``odd=3, even=100``; ``odd=None, even=2`` is
    CMVN. With a window l, a whole stage is run on frames ``t - l // 2`` to ``t + l // 2`` to find frame ``t``.
    Orders and windows are one value, or one for each column.

    Args:
        odd: Any order in (1, 1000], or None to skip the stage.
        even: Any order in (0, 1000], or None to skip the stage.
        odd_window: The odd stage's window in frames; None is the whole row.
        even_window: The even stage's.
        iterations: Newton steps in the odd stage. 3 suit order 3; order 6 needs about 10.
        learnable: Train the orders: one for all columns, or one each if a list was given.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Example:
        >>> norm = torchnorm.HOCMN(odd=3, even=100, odd_window=86, even_window=86)
        >>> norm(torch.randn(2, 120, 39), [120, 75]).shape, norm.lookahead
        (torch.Size([2, 120, 39]), 86)
    """

    _instead = "give HOCMN an odd_window and an even_window"
    _shown = ("odd_window", "even_window", "iterations", "learnable")
    _settable: ClassVar[Settable] = {"iterations": _checked_iterations}
    _fixed = ("learnable",)

    def __init__(
        self,
        odd: Orders = 3.0,
        even: Orders = 100.0,
        odd_window: Windows = None,
        even_window: Windows = None,
        iterations: int = 3,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        _check_stages(odd, even)
        self.iterations = iterations
        self.learnable = checks.flag("learnable", learnable)
        self._started_from = {"odd": odd, "even": even}
        self._roles = tuple(name for name, orders in (("odd", odd), ("even", even)) if orders is not None)
        self._halves: dict[str, list[int]] = {}
        self.odd_window = odd_window
        self.even_window = even_window
        for name, orders in (("odd", odd), ("even", even)):
            if orders is None:
                continue
            inner = _inner_orders(name, orders)
            if learnable:
                self._learn(f"raw_{name}", [math.log(order) for order in inner])
            else:
                setattr(self, f"_{name}_table", Constant(name, _order_table(host_copy(inner))))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("odd", "even"):
            raise self._cannot_set(name)
        if name in ("odd_window", "even_window"):
            role = name.removesuffix("_window")
            self._halves[role] = _halves(role, value)
            setattr(self, f"_{role}_halves", Constant(name, self._halves[role], torch.int64))
        super().__setattr__(name, value)

    def _inner(self, name: str, x: Tensor | None = None) -> Tensor:
        if not self.learnable:
            return getattr(self, f"_{name}_table").host[0].clone()
        raw = getattr(self, f"raw_{name}")
        return (raw if x is None else like(raw, x)).clamp(math.log(_LOWEST_LEARNED), math.log(_HIGHEST_ORDER - 1)).exp()

    def _table(self, name: str, x: Tensor) -> Tensor:
        return _order_table(self._inner(name, x)) if self.learnable else getattr(self, f"_{name}_table").like(x)

    @property
    def odd(self) -> Tensor | None:
        """The odd orders in force."""
        return self._inner("odd") + 1 if "odd" in self._roles else None

    @property
    def even(self) -> Tensor | None:
        """The even orders in force."""
        return self._inner("even") if "even" in self._roles else None

    def _stage(self, name: str, x: Tensor) -> _Stage:
        half_tensor = getattr(self, f"_{name}_halves").on(x)
        return _stage_for(x, name, self._table(name, x), self._halves[name], half_tensor, self.iterations)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = given_frames(x, lengths)
        return _run(batch, [self._stage(name, x) for name in self._roles])

    @property
    def lookahead(self) -> int | None:
        halves = [self._halves[name] for name in self._roles]
        return sum(map(max, halves)) if all(map(min, halves)) else None

    def _stream_stage(self, name: str, chunk: Tensor, state: State | None, final: bool) -> tuple[Tensor, State]:
        stage = self._stage(name, chunk)

        def compute(frames: Tensor, start: int, stop: int) -> Tensor:
            settings = stage.windowed(lead=start, trail=frames.shape[1] - stop)
            return WINDOWED_HOCMN_STAGE(frames, as_frames(frames).lengths, settings)

        return stream_with_context(compute, chunk, state, final, keep=2 * stage.reach, delay=stage.reach)

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        if self.lookahead is None:
            raise self._cannot_stream()
        batch, new = as_frames(chunk), {}
        y = batch.data
        for name in self._roles:
            y, part = self._stream_stage(name, y, part_of(state, name), final)
            new.update(named(name, part))
        return batch.restore(y), new
