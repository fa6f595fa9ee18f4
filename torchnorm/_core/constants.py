"""Tensors that follow from a layer's arguments."""

from typing import Any

import torch
from torch import Tensor

from .checks import from_numpy
from .internals import is_concrete, with_fixed_shape, write_count
from .precision import real_dtype

_ALIGNED_VALUES = 4  # a kernel would first copy a row that does not start at a multiple of 16 bytes


def default_device() -> torch.device:
    """Where a new layer's tensors go. They keep their values when a model is built on the meta device."""
    default = torch.get_default_device()
    return torch.device("cpu") if default.type == "meta" else default


def host_copy(value: Any, dtype: torch.dtype = torch.float64) -> Tensor:
    """``value`` as a new tensor on the host, whatever the default device. A meta tensor stays one."""
    with torch.inference_mode(False):
        if not isinstance(value := from_numpy(value), Tensor):
            return torch.as_tensor(value, dtype=dtype, device="cpu").clone()
        moved = value.detach() if value.is_meta else value.detach().cpu()  # before the cast: MPS has no float64
        return moved.to(dtype, copy=True)


class Constant:
    """A tensor that stays on the host, and is copied to each device and dtype when it is first needed there.

    It is not a buffer on purpose. Loaders replace buffers by empty memory, averagers and mixed precision change them,
    and DDP sends rank 0's to all others at every step.

    Args:
        name: What the user calls it, for an error message.
    """

    def __init__(self, name: str, value: Any, dtype: torch.dtype = torch.float64) -> None:
        self.name = name
        self.host = with_fixed_shape(host_copy(value, dtype))
        self._start_on(default_device())

    def _start_on(self, device: torch.device) -> None:
        self.device = device
        self._copies: dict[tuple[torch.device, torch.dtype, int | None], Tensor] = {}
        self._writes = write_count(self.host)
        usual_dtype = torch.float32 if self.host.is_floating_point() else self.host.dtype
        self._placed = self._copy(self.host.device if self.host.is_meta else device, usual_dtype)

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "host": self.host}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start_on(torch.device("cpu"))

    def __deepcopy__(self, memo: Any) -> "Constant":
        copy = Constant(self.name, self.host, self.host.dtype)
        copy.place(self.device)
        return copy

    def _copy(self, device: torch.device, dtype: torch.dtype, width: int | None = None) -> Tensor:
        if (copy := self._copies.get((device, dtype, width))) is None:
            with torch.inference_mode(False):  # a later graph may have to keep it
                copy = self.host.to(dtype).to(device)
                if width is not None:
                    room = copy.new_empty(len(copy), width + -width % _ALIGNED_VALUES)
                    copy = room[:, :width].copy_(copy)
                self._copies[device, dtype, width] = with_fixed_shape(copy)
        return copy

    def place(self, device: torch.device) -> None:
        """Follow the layer to ``device``. A traced graph, which cannot keep a copy of its own, then finds one there."""
        if device != self.device:
            self._start_on(device)

    def on(self, x: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        """The values on the device of ``x``, by default in their own dtype."""
        dtype = self.host.dtype if dtype is None else dtype
        if self.host.is_meta and not x.is_meta:
            raise RuntimeError(
                f"{self.name} was given as a meta tensor, which has no values, and it is not in the state dict: "
                "give a list, a path, or a tensor made with device='cpu'"
            )
        if not is_concrete(x):
            return (self._placed if self._placed.dtype == dtype else self.host).to(dtype).to(x.device)
        if write_count(self.host) != self._writes:  # the user changed it in place
            self._start_on(self.device)
        return self._copy(x.device, dtype)

    def cast_like(self, x: Tensor) -> Tensor:
        """The values, ready for a computation on ``x``."""
        return self.on(x, real_dtype(x))

    def by_column(self, x: Tensor) -> Tensor:
        """``cast_like``, for a table with one column or one for each of ``x``'s. Each row is ready for a kernel."""
        table = self.cast_like(x) if self.host.is_floating_point() else self.on(x)
        if table.shape[1] != 1 and table.shape[1] != x.shape[-1]:
            raise ValueError(
                f"{self.name} must be one value, or one for each of x's {x.shape[-1]} columns, got {table.shape[1]}"
            )
        return self._copy(x.device, table.dtype, x.shape[-1]) if is_concrete(x) else table.expand(-1, x.shape[-1])
