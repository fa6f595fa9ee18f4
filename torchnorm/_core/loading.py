"""State that a checkpoint lacks, as when a layer is added to a pretrained model.

``from_pretrained`` of transformers builds a model on the meta device. Each tensor that the checkpoint has gets a mark,
and each other is replaced by empty memory, for the model to initialize. Then every module gets the same mark. That
model knows nothing of our layers, so they put back the values that they were built with.
"""

from typing import Any

import torch
from torch import Tensor, nn

from .arguments import CheckedModule
from .constants import host_copy

_MARK = "_is_hf_initialized"


def _is_building_on_meta() -> bool:
    return torch.get_default_device().type == "meta"


class SelfInitializing(CheckedModule):
    def __init__(self) -> None:
        super().__init__()
        self._built_with: dict[str, Tensor] = {}
        self._left_empty: set[str] = set()

    def _note_built_with(self, name: str, value: Tensor) -> None:
        if _is_building_on_meta():
            self._built_with[name] = value
        else:
            self._built_with.pop(name, None)

    def _learn(self, name: str, start: list[Any]) -> None:
        """Register a parameter."""
        self.register_parameter(name, nn.Parameter(torch.tensor(start)))
        self._note_built_with(name, host_copy(start))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in vars(self).get("_built_with", ()) and not hasattr(value, _MARK) and not _is_building_on_meta():
            self._left_empty.add(name)
        elif name == _MARK and not _is_building_on_meta():
            self._initialize()

    def _initialize(self) -> None:
        for name in self._left_empty & self._built_with.keys():
            empty = getattr(self, name)
            value = self._built_with[name].to(empty.dtype).to(empty.device)
            if name in self._buffers:
                self._buffers[name] = value
            elif type(empty.data) is Tensor:  # a sharded parameter is its loader's to fill
                empty.data.copy_(value)
        self._built_with.clear()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        self._built_with = {name: v for name, v in self._built_with.items() if prefix + name not in state_dict}
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
