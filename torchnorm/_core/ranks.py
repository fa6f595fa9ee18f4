"""Sharing small objects on the host between ranks."""

from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import torch
import torch.distributed as dist

_T = TypeVar("_T")
_host_groups: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def in_process_group() -> bool:
    return dist.is_available() and dist.is_initialized()


def among_other_ranks() -> bool:
    return in_process_group() and dist.get_world_size() > 1


def _group_for_the_host() -> Any:
    """The default group if it can send from the host, and otherwise a Gloo group beside it.

    NCCL would send through the current GPU, which is the same one on all ranks unless the program has set it.
    """
    if "cpu:" in dist.get_backend_config() or not dist.is_gloo_available():
        return None
    world = dist.group.WORLD
    if world not in _host_groups:
        _host_groups[world] = dist.new_group(backend="gloo")
    return _host_groups[world]


def from_all_ranks(value: _T, sync: bool = True) -> list[_T]:
    """Every rank's value in rank order, so that all ranks merge them to the same bits."""
    if not (sync and in_process_group()):
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    with torch.device("cpu"):
        dist.all_gather_object(values, value, _group_for_the_host())
    return values
