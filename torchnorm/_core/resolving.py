"""Keeping what a chain has worked out, until it or one of its modules changes."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

from .internals import has_hooks

_Result = TypeVar("_Result")
RESOLVED = "_resolved"
"""The attribute that holds it."""


class _Resolved:
    """A result, and how the modules stood when it was worked out."""

    def __init__(self, owner: nn.Module, result: Any) -> None:
        self.result = result
        self._parts = list(owner.modules())[1:]  # holding the owner too would keep it from being freed at once
        self._layers = [part for part in self._parts if hasattr(part, "_revision")]
        self._chains = [part for part in self._parts if isinstance(part, nn.Sequential)]
        self._marks = [copy.copy(mark) for mark in self._marks_of(owner)]

    def _marks_of(self, owner: Any) -> list[Any]:
        """These change with a container's modules, with a layer's attributes, and with the hooks on a chain."""
        marks = [owner._revision, owner._modules]
        for part in self._parts:
            marks.append(part._modules)
        for layer in self._layers:
            marks.append(layer._revision)
        for chain in self._chains:
            marks.append(has_hooks(chain))
        return marks

    def holds_for(self, owner: nn.Module) -> bool:
        return self._marks_of(owner) == self._marks


def resolved(owner: nn.Module, resolve: Callable[[], _Result]) -> _Result:
    """The result of ``resolve``, a method of ``owner``. It is that of the last time, if nothing has changed since."""
    if torch.compiler.is_compiling():  # the compiler runs this once, and then watches for changes itself
        return resolve()
    known = owner.__dict__.get(RESOLVED, {}).get(resolve.__name__)
    if known is None or not known.holds_for(owner):
        known = _Resolved(owner, resolve())
        # A new dict, because the replicas of DataParallel share the old one.
        owner.__dict__[RESOLVED] = {**owner.__dict__.get(RESOLVED, {}), resolve.__name__: known}
    return known.result
