"""The records that describe a fused operation.

An operation maps a padded batch ``x``, its ``lengths`` and its *settings* to a padded batch. It never reads the
padding, and it writes zeros there. The settings are a ``NamedTuple`` of numbers and of tensors, the *coefficients*.
Numbers may be grouped in further records. On a GPU, the ``lengths`` may be unchecked and the coefficients float64.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.batch import in_range
from .._core.internals import autograd_enabled, is_readable
from .._core.precision import real_dtype, saturate, widen

Settings = TypeVar("Settings", bound=NamedTuple)
Definition = Callable[[Tensor, Tensor, Settings], Tensor]
"""``definition(x, lengths, settings)``, for ``x`` in float32 or float64."""

SAMPLE_FRAMES = 150
"""The length of the input of a kernel's first check: more than two tiles."""
_MOST_SAMPLE_FRAMES = 20_000
_MOST_VALUES_AT_ONCE = 1 << 21
"""glibc maps each block over 32 MB afresh, and the page faults of such temporaries cost more than their arithmetic."""


def sample_frames(window: int) -> int:
    """The same, if a window must fill up and then move."""
    return SAMPLE_FRAMES + min(2 * window, _MOST_SAMPLE_FRAMES)


def strip_columns(rows: int) -> int:
    """How many columns a GPU's program takes, if it walks along a whole row. Few rows must still fill the GPU."""
    return 16 if rows >= 32 else 8 if rows >= 16 else 4


def _accepts_all(x: Tensor, settings: Any) -> bool:
    return True


@dataclass(frozen=True)
class Kernel(Generic[Settings]):
    """One back end's implementation of an operation. All the tensors that it gets are contiguous and not empty."""

    forward: Callable[[Tensor, Tensor, Settings, Tensor], None]
    """``forward(x, lengths, settings, y)`` fills ``y``."""
    backward: Callable[[Tensor, Tensor, Settings, Tensor, Tensor], Settings | None] | None = None
    """``backward(x, lengths, settings, grad, grad_x)`` fills ``grad_x``."""
    learns: bool = False
    """``backward`` also takes ``learn=True``, and then returns the settings with gradients for their coefficients."""
    accepts: Callable[[Tensor, Settings], bool] = _accepts_all
    """Whether it covers this input and these settings. The plain definition takes the rest."""


def _same_shape(x: Tensor, settings: Any) -> Sequence[int]:
    return x.shape


def _usual_sample(settings: Settings) -> tuple[int, Settings]:
    return SAMPLE_FRAMES, settings


@dataclass(frozen=True, eq=False)
class Implementations(Generic[Settings]):
    """All the ways to compute one operation. Kernels are behind functions, so that their compilers load late."""

    name: str
    settings_type: type[Settings]
    plain: Definition[Settings]
    cpu: Callable[[], Kernel[Settings]] | None = None
    triton: Callable[[], Kernel[Settings]] | None = None
    output_shape: Callable[[Tensor, Settings], Sequence[int]] = _same_shape
    sample: Callable[[Settings], tuple[int, Settings]] = _usual_sample
    """The input length and the settings on which a kernel is first checked."""
    in_pieces: bool = False
    """The plain definition loops over pieces of the time axis, which ``torch.compile`` must not unroll."""
    sizes_vary: bool = False
    """The sizes of its tensors change from call to call, and the compiled code does not depend on them."""
    by_row: tuple[str, ...] = ()
    """The settings that may have a value for each row."""
    rows_share: Callable[[Settings], bool] | None = None
    """Whether these settings are the same for all rows. On the CPU the definition then takes a few rows at a time."""

    counts_output: bool = False
    """The ``lengths`` are those of the result, and not of ``x``."""
    has_backward: bool = True
    """Whether its kernels have gradients. If not, ``torch.compile`` gets the definition where one is needed."""

    def by_definition(self, x: Tensor, lengths: Tensor, settings: Settings, dtype: torch.dtype) -> Tensor:
        if not x.is_cpu:
            lengths = in_range(lengths, x.shape[1])
        if real_dtype(x) != torch.float64:
            settings = with_coefficients(settings, [coefficient.float() for coefficient in coefficients(settings)])
        if self.rows_share and is_readable(x) and x.numel() > _MOST_VALUES_AT_ONCE and self.rows_share(settings):
            rows = max(_MOST_VALUES_AT_ONCE // x[0].numel(), 1)
            groups = zip(widen(x).split(rows), lengths.split(rows), strict=True)
            return saturate(torch.cat([self.plain(part, counts, settings) for part, counts in groups]), dtype)
        return saturate(self.plain(widen(x), lengths, settings), dtype)

    def gradients_by_definition(
        self, x: Tensor, lengths: Tensor, settings: Settings, grad: Tensor, learn: bool
    ) -> list[Tensor]:
        """The gradient of ``x`` and, if ``learn``, those of the coefficients."""
        with autograd_enabled():
            x = x.detach().requires_grad_()
            leaves = [coefficient.detach().requires_grad_(learn) for coefficient in coefficients(settings)]
            y = self.by_definition(x, lengths, with_coefficients(settings, leaves), grad.dtype)
            return list(torch.autograd.grad(y, [x, *leaves] if learn else [x], grad, materialize_grads=True))


def is_coefficient(value: object) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def coefficients(settings: NamedTuple) -> list[Tensor]:
    """The tensors that can have a gradient, in the order of their fields."""
    return [value for value in settings if is_coefficient(value)]


def with_coefficients(settings: Settings, replacements: Sequence[Tensor]) -> Settings:
    waiting = iter(replacements)
    return settings._make(next(waiting) if is_coefficient(value) else value for value in settings)
