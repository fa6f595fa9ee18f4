"""Parameters that hold one number.

They have the shape ``(1,)``, because ``fully_shard`` refuses a parameter without axes. Release 0.1 stored them without
one, and an optimizer's state in the same checkpoint has that shape too.
"""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.utils.weak import WeakIdKeyDictionary

from .precision import widen

_COUNTERS = ("step", "mu_product", "eta", "mu")  # PyTorch's optimizers keep these without an axis for any parameter


def value_of(parameter: Tensor) -> Tensor:
    return widen(parameter).reshape(())


@cache
def _migrated() -> WeakIdKeyDictionary:
    """The parameters that were loaded without an axis. The first of them starts the watch over optimizers."""
    register_optimizer_step_pre_hook(_migrate_optimizer)
    return WeakIdKeyDictionary()


def _migrate_optimizer(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
    for parameter in [parameter for parameter in _migrated() if parameter in optimizer.state]:
        state = optimizer.state[parameter]
        for name, value in state.items():
            if isinstance(value, Tensor) and value.ndim == 0 and name not in _COUNTERS:
                state[name] = value.reshape(1)
        del _migrated()[parameter]


def accept_scalars(layer: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for ``load_state_dict`` that gives the axis to the layer's stored parameters."""
    for name, parameter in layer.named_parameters(recurse=False):
        if prefix + name in state_dict and state_dict[prefix + name].ndim == 0:
            state_dict[prefix + name] = state_dict[prefix + name].reshape(1)
            _migrated()[parameter] = True
