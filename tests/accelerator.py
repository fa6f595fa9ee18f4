"""A stand-in for an accelerator, which computes on the CPU and records what crosses to the host."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICE = torch.device("lazy", 0)  # a device type that every build of PyTorch knows
aten = torch.ops.aten
_CROSSING = (aten._to_copy, aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        self = cls._make_wrapper_subclass(cls, values.shape, **layout, dtype=values.dtype, device=DEVICE)
        self.host = values
        return self

    def __repr__(self):
        return f"Remote({self.host})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


def _compute(function, args, kwargs):
    tensors = [value for value in tree_leaves((args, kwargs)) if isinstance(value, torch.Tensor)]
    has_remote = any(isinstance(tensor, Remote) for tensor in tensors)
    target = kwargs.get("device")
    stays_remote = has_remote if target is None else target.type == DEVICE.type
    if not (has_remote or stays_remote):
        return function(*args, **kwargs)
    if function.overloadpacket not in _CROSSING and any(type(t) is torch.Tensor and t.ndim for t in tensors):
        raise RuntimeError(f"{function} mixes tensors of the host and of the device")
    host_args, host_kwargs = tree_map(lambda value: value.host if isinstance(value, Remote) else value, (args, kwargs))
    result = function(*host_args, **host_kwargs | ({} if target is None else {"device": torch.device("cpu")}))
    if function is aten.copy_.default:
        return args[0]
    if not stays_remote:
        return result
    result = tree_map(lambda value: Remote(value) if isinstance(value, torch.Tensor) else value, result)
    return return_and_correct_aliasing(function, args, kwargs, result)


@dataclass
class Accelerator(TorchDispatchMode):
    lacks: tuple = ()
    """Operators and dtypes that the device refuses."""
    fetched: list = field(default_factory=list)
    """The size of each copy to the host."""

    def __post_init__(self):
        super().__init__()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = _compute(function, args, kwargs or {})
        results = [value for value in tree_leaves(result) if isinstance(value, torch.Tensor)]
        remote = [tensor for tensor in (*tree_leaves(args), *results) if isinstance(tensor, Remote)]
        if remote:
            if function.overloadpacket in self.lacks or any(tensor.dtype in self.lacks for tensor in remote):
                raise TypeError(f"the device cannot run {function} on {[tensor.dtype for tensor in remote]}")
            self.fetched += [tensor.numel() for tensor in results if not isinstance(tensor, Remote)]
        return result


@contextmanager
def accelerator(lacks=()):
    with Accelerator(lacks) as mode:
        yield mode
