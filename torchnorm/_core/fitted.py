"""The base class of layers with statistics, and the form of their stored state.

Checkpoint averagers agree only on floats: ESPnet sums integers, icefall floors them, and PyTorch's refuses booleans.
So since version 2 of the state, every buffer is a float of a fixed shape, the version and the flags included. An
average of equal states is then that state. In an average of different ones, a flag is the share that had it set.
"""

from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor

from .constants import default_device, host_copy
from .internals import drop_compilers_prefix, is_concrete, is_tracing
from .layer import Layer
from .loading import MARK
from .precision import has_float64
from .ranks import among_other_ranks

FLAG_TOLERANCE = 1e-6
"""A flag this near to 1 is set. Averaging rounds."""


def is_set(flag: Tensor) -> bool:
    return float(flag) > 1 - FLAG_TOLERANCE


def _statistics_device() -> torch.device:
    """Where new statistics go."""
    return default_device() if has_float64(default_device()) else torch.device("cpu")


def _stored_version(state: dict[str, Any], prefix: str, default: int) -> float:
    version = state.get(prefix + "version")
    fitted = state.get(prefix + "fitted")
    if version is None or version.is_meta:
        return default
    # ESPnet's average of states of version 1 has summed their versions, and divided their booleans.
    if not version.is_floating_point() and fitted is not None and fitted.dtype == torch.float32:
        return 1
    return float(version)


class FittedLayer(Layer):
    """A layer with statistics. Its state dict carries a version, in a buffer so that every container keeps it."""

    _STATE_VERSION = 2
    _flags: tuple[str, ...] = ("fitted",)
    _resizable: tuple[str, ...] = ()
    """Buffers that take the shape of what is loaded."""
    fitted: Tensor
    version: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._statistic("version", self._STATE_VERSION)
        for name in self._flags:
            self._statistic(name, 0)
        # These two spare forward a look at the device.
        self._known_fitted = False
        self._loaded_version = float(self._STATE_VERSION)

    def _statistic(
        self, name: str, value: Any, shape: tuple[int, ...] = (), dtype: torch.dtype = torch.float64
    ) -> None:
        """Register a buffer of ``shape`` that is filled with ``value``."""
        self.register_buffer(name, host_copy(value, dtype).expand(shape).contiguous().to(_statistics_device()))
        self._starting_values.note(name, getattr(self, name))

    def _keep_local(self, sync: bool, *names: str) -> None:
        """Unless ``sync``, keep the statistics of these names, or all, for this rank alone from now on.

        DDP replaces every rank's buffers by rank 0's, and all ranks must have the same list of them. So the buffer
        stays, and an attribute of the same name hides it. The state dict has the attribute's value.
        """
        if not sync and among_other_ranks():
            with torch.inference_mode(False):
                vars(self).update({name: getattr(self, name).clone() for name in names or self._buffers})

    def _local_names(self) -> list[str]:
        return [name for name in self._buffers if name in vars(self)]

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: getattr(self, name) for name in self._local_names()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        for name in self._local_names():
            vars(self)[name] = getattr(self, name).to(cast(Tensor, self._buffers[name]).device)
        return self

    def _replace(self, **values: Any) -> None:
        """Replace buffers instead of writing into them: earlier graphs may still hold the old ones.

        After ``share_memory`` they are written into all the same, so that the other processes see the new values.
        """
        for name, value in values.items():
            old = getattr(self, name)
            with torch.inference_mode(False):
                new = host_copy(value, old.dtype).contiguous()
                if name in vars(self):
                    vars(self)[name] = new.to(old.device)
                elif self._shares_memory and old.is_cpu and old.is_shared() and old.shape == new.shape:
                    old.copy_(new)
                else:
                    self._buffers[name] = new if new.is_meta else new.to(old.device)
            self._starting_values.note(name, new)

    def _store(self, **values: Any) -> None:
        """Replace statistics, which makes the layer fitted."""
        self._replace(**values, fitted=1, version=self._STATE_VERSION)
        self._known_fitted = True
        self._loaded_version = float(self._STATE_VERSION)

    def _assign(self, name: str, value: Any) -> None:
        if name in vars(self).get("_buffers", ()):
            vars(self).pop(name, None)
        super()._assign(name, value)
        # Some loaders, as that of transformers, assign the buffers one by one and never call load_state_dict.
        if name in ("fitted", "version", MARK):
            self._read_flags()

    def _read_flags(self) -> None:
        if all(is_concrete(flag) and not flag.is_meta for flag in (self.fitted, self.version)):
            self._known_fitted = is_set(self.fitted)
            self._loaded_version = float(self.version)

    def _check_version(self, version: float, prefix: str = "") -> None:
        if version >= self._STATE_VERSION + 0.5:
            raise RuntimeError(
                f"{prefix}version is {version:g}, but this {type(self).__name__} reads state up to version "
                f"{self._STATE_VERSION}: upgrade torchnorm"
            )

    def _require_fitted(self, remedy: str, subject: str | None = None) -> None:
        self._check_version(self._loaded_version)
        if self._known_fitted:
            return
        subject = subject or type(self).__name__
        if not self.fitted > FLAG_TOLERANCE:
            raise RuntimeError(f"{subject} is not fitted: {remedy}, or load a state dict")
        if not self.fitted > 1 - FLAG_TOLERANCE:
            raise RuntimeError(
                f"{subject} holds an average of fitted and unfitted states: fit it before the averaging starts, "
                f"leave the unfitted checkpoints out, or {remedy}"
            )
        if not is_tracing():
            self._known_fitted = True  # an averager has written into the buffers

    def _migrate(self, state: dict[str, Tensor]) -> None:
        """Bring this layer's own entries of a state of version 1 up to date, in place."""
        for name in self._flags:
            if name in state:
                state[name] = state[name] != 0  # an average of booleans may have left any share

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        drop_compilers_prefix(state_dict, prefix)
        version = _stored_version(state_dict, prefix, self._STATE_VERSION)
        self._check_version(version, prefix)
        own = {name: state_dict[prefix + name] for name in self._buffers if prefix + name in state_dict}
        if round(version) == 1:
            self._migrate(own)
        if "version" in own:
            own["version"] = torch.full_like(own["version"], self._STATE_VERSION)
        for name, value in own.items():
            vars(self).pop(name, None)
            buffer = getattr(self, name)
            state_dict[prefix + name] = value.to(buffer.dtype)  # with assign=True it would keep its dtype
            if name in self._resizable and value.shape != buffer.shape:
                self._buffers[name] = buffer.new_zeros(value.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
        self._read_flags()
