"""The base classes of all layers."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from .precision import has_float64

State = dict[str, Tensor]


class Layer(nn.Module):
    """A module whose buffers follow it to other devices but never to other dtypes."""

    _instead = "process whole utterances with forward"
    """What to do, for a layer that cannot stream."""
    _shown: tuple[str, ...] = ()
    """Attributes for ``repr``."""

    @property
    def lookahead(self) -> int | None:
        """The longest that ``stream`` holds a frame back, in frames; None if the layer cannot stream."""
        return None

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
        return RuntimeError(f"{type(self).__name__} needs the whole utterance and cannot stream: {self._instead}")

    def _constant(self, name: str, value: Any) -> None:
        tensor = None if value is None else torch.as_tensor(value, dtype=torch.float64).detach().clone()
        self.register_buffer(name, tensor, persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        kept = {name: b for name, b in self._buffers.items() if b is not None and b.is_floating_point()}
        self._buffers.update(dict.fromkeys(kept))
        try:
            super()._apply(fn, recurse)
        finally:
            self._buffers.update(kept)
        for name, buffer in kept.items():
            device = fn(torch.empty(0, dtype=torch.float32, device=buffer.device)).device
            if buffer.is_meta:
                self._buffers[name] = torch.empty_like(buffer, device=device)
            elif has_float64(device):
                self._buffers[name] = buffer.to(device)
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in self._shown)


class FittedLayer(Layer):
    """A layer with statistics. Its state dict carries a version, in a buffer so that every container keeps it."""

    _STATE_VERSION = 1
    _resizable: tuple[str, ...] = ()
    """Buffers whose shape depends on the data."""
    fitted: Tensor
    version: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("version", torch.tensor(self._STATE_VERSION))
        self.register_buffer("fitted", torch.tensor(False))
        self._known_fitted = False  # spares forward a look at the device

    def _statistic(self, name: str, value: Tensor) -> None:
        self.register_buffer(name, value.to(torch.float64))

    def _store(self, **values: Tensor) -> None:
        """Replace buffers instead of writing into them: earlier graphs may still hold the old ones."""
        with torch.inference_mode(False):
            for name, value in {**values, "fitted": torch.tensor(True)}.items():
                old = getattr(self, name)
                setattr(self, name, value.detach().to(old.device, old.dtype, copy=True).contiguous())
        self._known_fitted = True

    def _require_fitted(self, remedy: str) -> None:
        if not self._known_fitted and not self.fitted:
            raise RuntimeError(f"{type(self).__name__} is not fitted: {remedy}, or load a state dict")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        version = int(state_dict.get(prefix + "version", self._STATE_VERSION))
        if version > self._STATE_VERSION:
            raise RuntimeError(
                f"{prefix}version is {version}, but this {type(self).__name__} reads state up to version "
                f"{self._STATE_VERSION}: upgrade torchnorm"
            )
        for name in self._resizable:
            if prefix + name in state_dict:
                setattr(self, name, getattr(self, name).new_zeros(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._known_fitted = bool(state_dict.get(prefix + "fitted", self._known_fitted))
