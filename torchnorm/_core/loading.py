"""State that a checkpoint lacks, as when a layer is added to a pretrained model.

``from_pretrained`` of transformers builds a model on the meta device. Each tensor that the checkpoint has gets a mark,
and each other is replaced by empty memory, for the model to initialize. Then every module gets the same mark. That
model knows nothing of our layers, so they put back the values that they were built with.
"""

from typing import Any

import torch
from torch import Tensor, nn

MARK = "_is_hf_initialized"


def _is_building_on_meta() -> bool:
    return torch.get_default_device().type == "meta"


class StartingValues:
    """What the buffers and parameters of a layer on the meta device should hold."""

    def __init__(self) -> None:
        self._values: dict[str, Tensor] = {}
        self._left_empty: set[str] = set()

    def note(self, name: str, value: Tensor) -> None:
        if _is_building_on_meta():
            self._values[name] = value
        else:
            self._values.pop(name, None)

    def note_loaded(self, state_dict: dict[str, Any], prefix: str) -> None:
        self._values = {name: value for name, value in self._values.items() if prefix + name not in state_dict}

    def note_assigned(self, layer: nn.Module, name: str, value: Any) -> None:
        """When the layer itself is marked, those of its tensors that were left empty are filled."""
        if name in self._values and not hasattr(value, MARK) and not _is_building_on_meta():
            self._left_empty.add(name)
        elif name == MARK and not _is_building_on_meta():
            self._put_back(layer)

    def _put_back(self, layer: nn.Module) -> None:
        for name in self._left_empty & self._values.keys():
            empty = getattr(layer, name)
            value = self._values[name].to(empty.dtype).to(empty.device)
            if name in layer._buffers:
                layer._buffers[name] = value
            elif type(empty.data) is Tensor:  # a sharded parameter is its loader's to fill
                empty.data.copy_(value)
        self._values.clear()
