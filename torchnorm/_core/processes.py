"""Giving each rank and each worker its own random numbers.

A source of random numbers is often the same where it should not be: every rank has set the same seed, and every
``DataLoader`` worker of every epoch starts from a copy of one generator. So each draw is passed through a permutation
that depends on the rank and on the worker's seed. That keeps no state, and leaves alone the draws of a single process.
"""

import hashlib
import multiprocessing
import os
from contextvars import ContextVar

import torch.distributed as dist
from torch import Tensor
from torch.utils.data import get_worker_info

from .internals import constant_when_compiled
from .ranks import in_process_group

BITS = 24  # a float32 draw is a multiple of 2^-24
_MASK = (1 << BITS) - 1
_ODD_MULTIPLIERS = (0x9E3779, 0x85EBCB, 0xC2B2AF)  # multiplying by an odd number permutes the integers modulo 2^24

seeded_by_item: ContextVar[bool] = ContextVar("seeded_by_item", default=False)
"""The caller seeds the draws of each item, and they must not depend on which rank has it."""


def own_rank(known: int = 0) -> int:
    """A spawned worker has no process group, so there the ``known`` rank of the process that sent the layer counts."""
    if in_process_group():
        return dist.get_rank()
    if get_worker_info() is None:
        return 0
    return known or int(os.environ.get("RANK", 0))


def _worker() -> int | str | None:
    """What tells this process from the others that have a copy of a generator. Ranks are told apart otherwise."""
    if (worker := get_worker_info()) is not None:
        return worker.seed  # it changes with the epoch
    is_child = multiprocessing.parent_process() is not None and not in_process_group()
    return multiprocessing.current_process().name if is_child else None


@constant_when_compiled
def keys_of_this_process(known_rank: int, by_worker: bool) -> tuple[int, ...]:
    """The keys of this process's permutation; none if its draws stay as they are."""
    identity = (own_rank(known_rank), _worker() if by_worker else None)
    if identity == (0, None) or seeded_by_item.get():
        return ()
    digest = hashlib.sha256(repr(identity).encode()).digest()
    return tuple(int.from_bytes(digest[4 * k : 4 * k + 4]) & _MASK for k in range(len(_ODD_MULTIPLIERS)))


def permuted(draws: Tensor, keys: tuple[int, ...]) -> Tensor:
    """Uniform draws stay uniform, because each step is one to one."""
    bits = (draws * (1 << BITS)).long()
    for key, multiplier in zip(keys, _ODD_MULTIPLIERS, strict=True):
        bits = ((bits ^ key) * multiplier) & _MASK
        bits = bits ^ (bits >> BITS // 2)
    return bits.float() / (1 << BITS)
