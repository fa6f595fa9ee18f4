"""Higher-order cepstral moment normalization."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, frames_for_kernels
from .._core.constants import Constant, host_copy
from .._core.declaration import Declaration
from .._core.internals import is_readable
from .._core.layer import Layer
from .._core.pieces import Piece
from .._core.precision import cast_like, real_dtype
from .._core.streaming import Call
from ._hocmn_stages import (
    EVEN,
    ODD,
    Orders,
    Role,
    Stage,
    Windows,
    half_windows,
    inner_orders,
    on_device,
    order_table,
    run_stages,
    stage_for,
    stored_orders,
    stored_table,
)

_checked_iterations = partial(checks.integer, minimum=1, maximum=100)


def _checked_windows(name: str, windows: Windows) -> Windows:
    half_windows(ODD if name == ODD.window_argument else EVEN, windows)
    return windows


def _check_stages(odd: Orders, even: Orders) -> None:
    if odd is None and even is None:
        raise ValueError("odd and even must not both be None: there would be nothing to do")


def _check_windows(has_odd: bool, has_even: bool, odd_window: Windows, even_window: Windows) -> None:
    """A window for the stage that is skipped is harmless, unless it was meant for the other."""
    if not has_odd and odd_window is not None and even_window is None:
        raise ValueError("odd_window has no effect with odd=None: give even_window")
    if not has_even and even_window is not None and odd_window is None:
        raise ValueError("even_window has no effect with even=None: give odd_window")


def hocmn(
    x: Tensor,
    lengths: Lengths = None,
    odd: Orders = 3.0,
    even: Orders = 100.0,
    odd_window: Windows = None,
    even_window: Windows = None,
    iterations: int = 3,
) -> Tensor:
    """Give each column one odd moment and one even moment of a standard normal distribution.

    The layer is :class:`torchnorm.HOCMN`, which has the formula. Each order and each window is one value, or one for
    each column. Orders that are given as tensors receive gradients.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        odd: The order of the odd stage, in (1, 1000]. None skips the stage.
        even: The order of the even stage, in (0, 1000]. None skips the stage.
        odd_window: The window of the odd stage, in frames. None uses the whole utterance.
        even_window: The window of the even stage, in frames. None uses the whole utterance.
        iterations: The number of Newton steps in the odd stage.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> y = torchnorm.functional.hocmn(torch.rand(500, 1) ** 2, even=2, iterations=8)
        >>> bool(y.pow(3).mean().abs() < 1e-4)
        True
    """
    _check_stages(odd, even)
    _check_windows(odd is not None, even is not None, odd_window, even_window)
    batch = frames_for_kernels(x, lengths)
    iterations = _checked_iterations("iterations", iterations)
    stages = []
    for role, orders, windows in ((ODD, odd, odd_window), (EVEN, even, even_window)):
        halves = half_windows(role, windows)
        if orders is None:
            continue
        if isinstance(orders, Tensor):
            if is_readable(orders):
                inner_orders(role, orders)  # only to check them
            inner = cast_like(orders, x).reshape(-1) - role.order_offset
        else:
            inner = on_device(inner_orders(role, orders), real_dtype(x), x)
        stages.append(stage_for(x, role, order_table(inner), halves, on_device(halves, torch.int64, x), iterations))
    return run_stages(batch, stages)


class HOCMN(Layer):
    """Higher-order cepstral moment normalization: each column gets an odd and an even moment of a standard normal.

    The odd stage, of order u, drives ``E[sign(y) |y|^u]`` to 0. Then the even stage, of order v, makes the mean 0 and
    ``E|y|^v`` that of a standard normal. The paper's HOCMN[1,3,100] is ``odd=3, even=100``; ``odd=None, even=2`` is
    CMVN. With a window l, a whole stage is run on frames ``t - l // 2`` to ``t + l // 2`` to find frame ``t``.
    Orders and windows are one value, or one for each column.

    Let ``M(u) = 2^(u/2) Gamma((u+1)/2) / sqrt(pi)``, which is ``E|z|^u`` of a standard normal. On a segment ``s``, the
    even stage of order v is::

        d = s - E[s]
        y = d / max((E|d|^v / M(v))^(1/v), sqrt(eps))

    The odd stage of order u repeats these lines ``iterations`` times::

        z = the even stage of order u - 1
        p = |z|^(u-1)
        c = p - E[p]
        s = z - c E[z p] / (u max(E[c^2], eps))

    Odd and even are roles, so 6.0 can be an odd order. Order 100 leaves values up to about 6.4 in size, so its output
    is on a larger scale than that of CMVN. Four things are our choices and not the paper's: ``eps = 1e-10``, segments
    that are cut off at the ends of the row, the 3 iterations, and no gradient through the odd stage of a constant
    segment.

    Args:
        odd: The order of the odd stage, in (1, 1000]. None skips the stage.
        even: The order of the even stage, in (0, 1000]. None skips the stage.
        odd_window: The window of the odd stage, in frames. None uses the whole utterance.
        even_window: The window of the even stage, in frames. None uses the whole utterance.
        iterations: The number of Newton steps in the odd stage. 3 suit order 3, and order 6 needs about 10.
        learnable: Train the orders: one for all columns, or one each if a list was given.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Hsu and Lee, IEEE Transactions on Audio, Speech, and Language Processing 17(2), 2009.

    Example:
        >>> norm = torchnorm.HOCMN(odd=3, even=100, odd_window=86, even_window=86)
        >>> norm(torch.randn(2, 120, 39), [120, 75]).shape, norm.lookahead
        (torch.Size([2, 120, 39]), 86)
    """

    _streaming_hint = "give HOCMN an odd_window and an even_window"
    _shown = ("odd_window", "even_window", "iterations", "learnable")
    _checks: ClassVar[Checks] = {
        "odd_window": _checked_windows,
        "even_window": _checked_windows,
        "iterations": _checked_iterations,
    }
    _fixed = ("odd", "even", "learnable")
    odd_window: Windows
    even_window: Windows
    iterations: int
    raw_odd: Tensor
    raw_even: Tensor
    """If the orders are learnable, the logarithms of the inner orders."""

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
        self._set_arguments(locals())
        self.learnable = checks.flag("learnable", learnable)
        self._started_from = {"odd": odd, "even": even}
        self._has_odd = odd is not None
        self._has_even = even is not None
        self._odd_table = self._keep_orders(ODD, odd)
        self._even_table = self._keep_orders(EVEN, even)

    def _keep_orders(self, role: Role, orders: Orders) -> Constant | None:
        """Fixed orders become a constant table. Learnable ones become the parameter ``raw_odd`` or ``raw_even``."""
        if orders is None:
            return None
        inner = inner_orders(role, orders)
        if self.learnable:
            self._learn(f"raw_{role.argument}", [math.log(order) for order in inner])
            return None
        return Constant(role.argument, order_table(host_copy(inner)))

    def _derive(self, before: Mapping[str, Any]) -> None:
        self._odd_halves = half_windows(ODD, self.odd_window)
        self._even_halves = half_windows(EVEN, self.even_window)
        self._odd_half_tensor = Constant("odd_window", [self._odd_halves], torch.int64)
        self._even_half_tensor = Constant("even_window", [self._even_halves], torch.int64)

    @property
    def odd(self) -> Tensor | None:
        """The odd orders in force."""
        return stored_orders(self._odd_table or self.raw_odd) + ODD.order_offset if self._has_odd else None

    @property
    def even(self) -> Tensor | None:
        """The even orders in force."""
        return stored_orders(self._even_table or self.raw_even) if self._has_even else None

    def _stages(self, x: Tensor) -> list[Stage]:
        _check_windows(self._has_odd, self._has_even, self.odd_window, self.even_window)
        stages = []
        if self._has_odd:
            table = stored_table(self.raw_odd if self._odd_table is None else self._odd_table, x)
            stages.append(
                stage_for(x, ODD, table, self._odd_halves, self._odd_half_tensor.by_column(x)[0], self.iterations)
            )
        if self._has_even:
            table = stored_table(self.raw_even if self._even_table is None else self._even_table, x)
            stages.append(
                stage_for(x, EVEN, table, self._even_halves, self._even_half_tensor.by_column(x)[0], self.iterations)
            )
        return stages

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = frames_for_kernels(x, lengths)
        return run_stages(batch, self._stages(x))

    def _declaration(self) -> Declaration:
        of_each_stage = [self._odd_halves] if self._has_odd else []
        of_each_stage += [self._even_halves] if self._has_even else []
        if any(0 in halves for halves in of_each_stage):
            return Declaration()
        return Declaration(delay=sum(max(halves) for halves in of_each_stage))

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        for stage in self._stages(chunk.data):
            chunk = stage.advance(chunk, call.part(stage.role.argument))
        return chunk
