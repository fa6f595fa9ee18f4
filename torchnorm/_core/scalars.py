"""Parameters that hold one number.

They have the shape ``(1,)``, because ``fully_shard`` refuses a parameter without axes. Release 0.1 stored them without
one, and an optimizer's state in the same checkpoint has that shape too.
"""

import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_pre_hook

from .precision import widen

_COUNTERS = ("step", "mu_product", "eta", "mu")  # PyTorch's optimizers keep these without an axis for any parameter


def value_of(parameter: Tensor) -> Tensor:
    return widen(parameter).reshape(())


def _migrate_its_optimizer(parameter: Tensor) -> None:
    """Watch all optimizers, until one has stepped with a state for ``parameter`` or the parameter is gone."""
    reference = weakref.ref(parameter)

    def migrate(optimizer: torch.optim.Optimizer, args: Any, kwargs: Any) -> None:
        if state := optimizer.state.get(reference()):  # type: ignore[arg-type]
            for name, value in state.items():
                if isinstance(value, Tensor) and value.ndim == 0 and name not in _COUNTERS:
                    state[name] = value.reshape(1)
            optimizer.register_step_post_hook(lambda *_: hook.remove())  # not now, while PyTorch goes through its hooks

    hook = register_optimizer_step_pre_hook(migrate)
    weakref.finalize(parameter, hook.remove)


def accept_scalars(layer: nn.Module, state_dict: dict[str, Any], prefix: str, *_: Any) -> None:
    """A hook for ``load_state_dict`` that gives the axis to the layer's stored parameters."""
    for name, parameter in layer.named_parameters(recurse=False):
        if prefix + name in state_dict and state_dict[prefix + name].ndim == 0:
            state_dict[prefix + name] = state_dict[prefix + name].reshape(1)
            _migrate_its_optimizer(parameter)
