"""Counting launches and bytes on meta tensors, which have shapes but no values. Nothing runs, and nothing is timed."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchnorm._ops.triton import launch as triton_launches
from torchnorm._ops.triton.launch import Launch

from ..peers import Function

aten = torch.ops.aten
_ALLOCATIONS = (aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided)
_VIEWS = (aten._unsafe_view, aten.lift_fresh)  # besides those that their schema marks
_FILLS = (aten.new_full, aten.new_zeros, aten.new_ones, aten.full_like, aten.zeros_like, aten.ones_like)


def _size(tensor: Tensor) -> int:
    """The values that a tensor really holds: an expanded axis counts once."""
    return torch.Size(size for size, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride).numel()


class Traffic(NamedTuple):
    launches: int
    on_data: int
    """The launches that have a tensor with at least a value for each frame."""
    bytes: int
    """Each launch counts each of its tensors once."""
    kernels: list[Launch]
    """The launches of Triton kernels."""


class _Counter(TorchDispatchMode):
    def __init__(self, frames: int) -> None:
        super().__init__()
        self.frames = frames
        self.traffic = Traffic(0, 0, 0, [])

    def _add(self, values: Iterable[Any], kernels: list[Launch]) -> None:
        tensors = [value for value in values if isinstance(value, Tensor)]
        has_data = any(_size(t) >= self.frames and (t.is_floating_point() or t.is_complex()) for t in tensors)
        self.traffic = Traffic(
            launches=self.traffic.launches + 1,
            on_data=self.traffic.on_data + has_data,
            bytes=self.traffic.bytes + sum(_size(tensor) * tensor.element_size() for tensor in tensors),
            kernels=self.traffic.kernels + kernels,
        )

    def add_kernel(self, launch: Launch) -> None:
        self._add(launch.arguments, [launch])

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if function.overloadpacket in _FILLS:
            self._add([result], [])
        elif not function.is_view and function.overloadpacket not in (*_ALLOCATIONS, *_VIEWS):
            self._add(tree_leaves([args, result]), [])
        return result

    def count(self, job: Callable[[], Any]) -> Any:
        triton_launches.observers.append(self.add_kernel)
        try:
            with self:
                return job()
        finally:
            triton_launches.observers.remove(self.add_kernel)


class Passes(NamedTuple):
    forward: Traffic
    backward: Traffic | None
    """None for a function that has no gradient."""
    least_bytes: int
    """The size of the input and the output."""
    with_graph: Traffic
    """The forward pass before a backward one, which may take other kernels."""


def count_passes(function: Function, x: Tensor, parameters: Iterable[Tensor] = (), backward: bool = True) -> Passes:
    """The traffic of ``function`` on a batch, without a graph; and that of its backward pass."""
    with_graph = _Counter(1)
    y = with_graph.count(lambda: function(x.requires_grad_(backward)))
    frames = y.shape[0] * y.shape[1]
    forward = _Counter(frames)
    with torch.no_grad():
        function(x)  # a first call prepares its constants
        forward.count(lambda: function(x))
    least_bytes = x.nbytes + y.nbytes
    if not y.requires_grad:
        return Passes(forward.traffic, None, least_bytes, with_graph.traffic)
    grad = torch.empty_like(y)
    back = _Counter(frames)
    back.count(lambda: torch.autograd.grad(y, [x, *parameters], grad))
    return Passes(forward.traffic, back.traffic, least_bytes, with_graph.traffic)
