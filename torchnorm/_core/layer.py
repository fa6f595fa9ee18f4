"""The base class of all layers."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .arguments import CheckedModule
from .constants import Constant, host_copy
from .declaration import Declaration
from .internals import drop_compilers_prefix
from .loading import StartingValues
from .precision import has_float64

State = dict[str, Tensor]


class Layer(CheckedModule):
    """A module whose buffers and constants follow it to other devices but never to other dtypes."""

    _streaming_hint = "process whole utterances with forward"
    """What to do, for a layer that cannot stream."""
    _shown: tuple[str, ...] = ()
    """Attributes for ``repr``."""
    _started_from: Mapping[str, Any] = MappingProxyType({})
    """The arguments whose attributes have been learned since, as they were given."""
    _shares_memory = False
    __jit_unused_properties__: ClassVar = ["lookahead"]  # TorchScript would compile it

    def __init__(self) -> None:
        super().__init__()
        self._starting_values = StartingValues()

    def _declaration(self) -> Declaration:
        """What a chain must know of this layer, with its present arguments."""
        return Declaration()

    @property
    def lookahead(self) -> int | None:
        """The longest that ``stream`` holds its input back; None if the layer cannot stream.

        It counts input frames. For a front end it counts that one's frames, and for a waveform layer samples.
        """
        return self._declaration().lookahead

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        """Process the next chunk of all rows. The outputs, joined, equal ``forward`` on the whole input.

        Args:
            chunk: Shaped like ``forward``'s input, of any length, 0 included.
            state: None at the start of an input, then what the previous call returned.
            final: True for the last chunk; what was held back is then released.

        Returns:
            The output that has become ready, and the next state: a flat dict of tensors, bounded in size.
        """
        raise self._cannot_stream()

    def _cannot_stream(self) -> RuntimeError:
        return RuntimeError(
            f"{type(self).__name__} needs the whole utterance and cannot stream: {self._streaming_hint}"
        )

    def _learn(self, name: str, start: list[Any]) -> None:
        """Register a parameter."""
        self.register_parameter(name, nn.Parameter(torch.tensor(start)))
        self._starting_values.note(name, host_copy(start))

    def _fix_as_learned(self, **starts: Any) -> None:
        """These arguments only start parameters, so they cannot be set again."""
        self._started_from = starts
        self._fixed += tuple(starts)

    def _assign(self, name: str, value: Any) -> None:
        if isinstance(value, Constant) and isinstance(old := vars(self).get(name), Constant):
            value.place(old.device)
        super()._assign(name, value)
        if "_starting_values" in vars(self):  # a subclass may set attributes before it calls __init__
            self._starting_values.note_assigned(self, name, value)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        drop_compilers_prefix(state_dict, prefix)
        self._starting_values.note_loaded(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``to``, ``half``, ``to_empty`` and the like all come here. A trial shows the device that ``fn`` chooses."""

        def trial(source: torch.device) -> Tensor:
            return fn(torch.empty(1, dtype=torch.float32, device=source))

        kept = {name: b for name, b in self._buffers.items() if b is not None and b.is_floating_point()}
        self._buffers.update(dict.fromkeys(kept))
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(kept)
        for name, buffer in kept.items():
            moved = trial(buffer.device)
            device = moved.device
            if not has_float64(device):
                device = torch.device("cpu")
            self._buffers[name] = torch.zeros_like(buffer, device=device) if buffer.is_meta else buffer.to(device)
            if moved.is_cpu and moved.is_shared():  # fn is that of share_memory
                self.get_buffer(name).share_memory_()
                self._shares_memory = True
        for value in vars(self).values():
            if isinstance(value, Constant):
                value.place(trial(value.device).device)
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown)
