"""Streaming or stepping the modules that a chain or a front end holds."""

from typing import Any

from torch import Tensor, nn

from . import foreign
from .layer import Layer
from .streaming import Call


def _method(module: nn.Module, name: str) -> Any:
    if not hasattr(module, name):
        raise RuntimeError(f"{type(module).__name__} has no {name} method: apply it to the streamed output instead")
    return getattr(module, name)


def advance_child(module: Any, chunk: Tensor, lengths: Any, call: Call) -> tuple[Tensor, Any]:
    """Stream a module, or step it. Its state is the part of ``call`` under that one's prefix."""
    if module is None or isinstance(module := foreign.unwrapped(module), nn.Identity):
        return chunk, lengths
    if foreign.is_chain(module) and not isinstance(module, Layer):
        return advance_children(module, chunk, lengths, call)
    state = call.own_state()
    if call.together:
        y, new = _method(module, "stream")(chunk, state or None, call.final)
    else:
        if call.is_trial:
            state = _method(module, "initial_state")(len(chunk), chunk.shape[2] if chunk.ndim == 3 else None)
        y, lengths, new = _method(module, "step")(chunk, state, lengths, call.final)
    for key in state.keys() - new.keys():
        call.new.pop(call.prefix + key, None)
    call.new.update({call.prefix + key: value for key, value in new.items()})
    return y, lengths


def advance_children(chain: nn.Module, chunk: Tensor, lengths: Any, call: Call) -> tuple[Tensor, Any]:
    for name, module in chain._modules.items():
        chunk, lengths = advance_child(module, chunk, lengths, call.part(name))
    return chunk, lengths
