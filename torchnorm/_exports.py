"""The public names of a namespace. This module does not import PyTorch.

A name is made public by one line, ``from .module import Name as Name``, which type checkers understand as an export.
``__all__`` is derived from those lines, and is hidden from type checkers because they can read only a literal list.
"""

from collections.abc import Mapping
from types import ModuleType


def public_names(namespace: Mapping[str, object]) -> list[str]:
    own = (name for name, value in namespace.items() if not isinstance(value, ModuleType))
    return sorted(name for name in own if not name.startswith("_"))
