"""Arguments that are set after construction: each takes effect or raises."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

from torch import nn

Check = Callable[[str, Any], Any]
"""``check(name, value)`` returns the value to keep, or raises."""
Settable = Mapping[str, Check]

_UNSET = object()


class CheckedModule(nn.Module):
    """A module whose arguments are checked whenever they are set, in the constructor or later."""

    _settable: ClassVar[Settable] = {}
    """The arguments that ``forward`` reads, and their checks."""
    _fixed: ClassVar[tuple[str, ...]] = ()
    """The attributes that can be set only once, because stored state or other attributes depend on them."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._settable:
            value = self._settable[name](name, value)
        elif name in self._fixed:
            old = vars(self).get(name, _UNSET)
            if old is not _UNSET and not (type(old) is type(value) and old == value):
                raise self._cannot_set(name)
        super().__setattr__(name, value)

    def _cannot_set(self, name: str) -> AttributeError:
        kind = type(self).__name__
        return AttributeError(f"{name} cannot be changed after construction: build a new {kind}")
