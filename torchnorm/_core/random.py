"""Random draws for the augmentations.

A source of random numbers is often the same where it should not be: every rank has set the same seed, and every
``DataLoader`` worker of every epoch starts from a copy of one generator. So each draw is passed through a permutation
that depends on the rank and on the worker's seed. That keeps no state, and leaves alone the draws of a single process.
"""

import hashlib
import math
import multiprocessing
import os
import warnings
import weakref
from contextvars import ContextVar
from functools import cache
from multiprocessing.reduction import ForkingPickler
from typing import Any, ClassVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import get_worker_info

from . import checks
from .arguments import Checks, KeptAs
from .declaration import ON_WAVEFORMS, Declaration
from .internals import constant_when_compiled, in_backward_pass
from .layer import Layer
from .pieces import Piece
from .precision import cast_like, real_dtype, to_device_of
from .ranks import in_process_group
from .streaming import Call

_BITS = 24  # a float32 draw is a multiple of 2^-24
_MASK = (1 << _BITS) - 1
_ODD_MULTIPLIERS = (0x9E3779, 0x85EBCB, 0xC2B2AF)  # multiplying by an odd number permutes the integers modulo 2^24
_KEPT_DRAWS = 4  # calls


seeded_by_item: ContextVar[bool] = ContextVar("seeded_by_item", default=False)
"""The caller seeds the draws of each item, and they must not depend on which rank has it."""


def _rank(known: int = 0) -> int:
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
def _keys(known_rank: int, by_worker: bool) -> tuple[int, ...]:
    """The keys of this process's permutation; none if its draws stay as they are."""
    identity = (_rank(known_rank), _worker() if by_worker else None)
    if identity == (0, None) or seeded_by_item.get():
        return ()
    digest = hashlib.sha256(repr(identity).encode()).digest()
    return tuple(int.from_bytes(digest[4 * k : 4 * k + 4]) & _MASK for k in range(len(_ODD_MULTIPLIERS)))


def _permuted(draws: Tensor, keys: tuple[int, ...]) -> Tensor:
    """Uniform draws stay uniform, because each step is one to one."""
    bits = (draws * (1 << _BITS)).long()
    for key, multiplier in zip(keys, _ODD_MULTIPLIERS, strict=True):
        bits = ((bits ^ key) * multiplier) & _MASK
        bits = bits ^ (bits >> _BITS // 2)
    return bits.float() / (1 << _BITS)


class Draws:
    """A layer's source of random numbers: its ``generator``, or PyTorch's default one."""

    def __init__(self, generator: torch.Generator | None) -> None:
        self.generator = generator
        self._process = os.getpid()
        self._rank = 0
        self._seed_when_sent: int | None = None
        self._start()

    def _start(self) -> None:
        self._recent: list[Tensor] = []
        self._repeated = False
        self._has_forgotten = False
        if self.generator is not None:
            _watch_forks_and_pickles()
            _with_generators.add(self)

    def _note_fork_or_pickle(self) -> None:
        """The process is about to fork, or to pickle this for another."""
        self._rank = _rank(self._rank)
        if self.generator is not None and self._process == os.getpid():
            self._seed_when_sent = self.generator.initial_seed()

    def __getstate__(self) -> dict[str, Any]:
        self._note_fork_or_pickle()
        return {name: vars(self)[name] for name in ("generator", "_process", "_rank", "_seed_when_sent")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def _is_a_copy(self, generator: torch.Generator) -> bool:
        """Whether the generator came from another process, and has not been given a seed of its own in this one."""
        return self._process != os.getpid() and generator.initial_seed() == self._seed_when_sent

    def _repeat(self, shape: tuple[int, int]) -> Tensor:
        """The draws of the call that activation checkpointing is running again. It restores only the default source."""
        candidates = [draws for draws in self._recent if draws.shape == shape]
        self._repeated = True
        if not candidates or self._has_forgotten or not all(torch.equal(d, candidates[0]) for d in candidates[1:]):
            raise RuntimeError(
                "an augmentation with generator= runs again in the backward pass, but it has been called several times "
                "since the last one, so its draws cannot be repeated. Use generator=None, or keep the layer outside "
                "the checkpointed function"
            )
        return candidates[0]

    def _from_generator(self, generator: torch.Generator, shape: tuple[int, int]) -> Tensor:
        if in_backward_pass():
            return self._repeat(shape)
        draws = torch.rand(shape, generator=generator, device=generator.device, dtype=torch.float32)
        earlier = [] if self._repeated else self._recent
        self._has_forgotten = len(earlier) == _KEPT_DRAWS
        self._recent = [*earlier[1 - _KEPT_DRAWS :], draws]
        self._repeated = False
        return draws

    def uniform(self, count: int, x: Tensor) -> Tensor:
        """``(rows, count)`` draws from [0, 1), the same for one generator whatever ``x``'s device and dtype."""
        shape = (x.shape[0], count)
        if self.generator is None:  # the DataLoader gives the default source another seed in each worker
            is_copy = False
            draws = torch.rand(shape, device=x.device, dtype=torch.float32)
        else:
            is_copy = self._is_a_copy(self.generator)
            draws = self._from_generator(self.generator, shape)
        keys = _keys(self._rank, is_copy)
        return cast_like(to_device_of(_permuted(draws, keys) if keys else draws, x), x)

    def uniform_on_host(self, count: int, x: Tensor) -> Tensor:
        """``uniform`` for draws that the host must know, whatever the device of ``x``."""
        if self.generator is not None and self.generator.device.type != "cpu":
            warnings.warn(
                f"the generator is on {self.generator.device}, so the host must wait for it to read a SoundBank. "
                "Use a generator on the CPU, or generator=None",
                stacklevel=4,
            )
        return self.uniform(count, torch.empty(x.shape[0], 0, dtype=real_dtype(x), device="cpu"))

    @property
    def latest(self) -> Tensor:
        """What the generator gave in the last call."""
        return self._recent[-1]

    def normal(self, count: int, x: Tensor) -> Tensor:
        """The standard normal quantiles of uniform draws, each moved to the middle of its step so that none is 0."""
        return (2 * self.uniform(count, x) - 1 + 2.0**-_BITS).erfinv() * math.sqrt(2)


_with_generators: weakref.WeakSet[Draws] = weakref.WeakSet()


def _before_fork() -> None:
    for draws in list(_with_generators):
        draws._note_fork_or_pickle()


def _rebuild_generator(device: torch.device, state: bytes) -> torch.Generator:
    return torch.Generator(device).set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))


def _send_generator(generator: torch.Generator) -> Any:
    """PyTorch would send the state as a tensor in shared memory, which is freed before a spawned worker can open it."""
    if not any(draws.generator is generator for draws in list(_with_generators)):
        return generator.__reduce__()
    return _rebuild_generator, (generator.device, generator.get_state().numpy().tobytes())


@cache
def _watch_forks_and_pickles() -> None:
    """From the first layer that is given a generator on. Other generators are sent as PyTorch sends them."""
    ForkingPickler.register(torch.Generator, _send_generator)
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_fork)


GENERATOR = KeptAs("_draws", lambda name, generator: Draws(checks.generator(name, generator)))
"""The check of the argument ``generator``."""


def generator_of(layer: Any) -> torch.Generator | None:
    """The source of the draws; None is PyTorch's default one."""
    return layer._draws.generator


class Augmentation(Layer):
    """A layer that draws in training mode, and returns its input in ``eval()``.

    There it streams, so a trained chain can go live whole.
    """

    _checks: ClassVar[Checks] = {"p": checks.fraction, "generator": GENERATOR}
    _draws: Draws
    p: float
    generator = property(generator_of)
    _streaming_hint = "call eval(), in which it does nothing, or apply it before streaming"

    def _declaration(self) -> Declaration:
        """Most augmentations work on waveforms."""
        return ON_WAVEFORMS._replace(delay=None if self.training else 0)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        return chunk.with_data(chunk.data.clone())

    def _describe(self, draws: Tensor, waveform: Tensor) -> dict[str, Any] | None:
        """What its ``draws`` did to one waveform, in plain values; None if it was left as it is."""
        raise NotImplementedError


def pick(draw: Tensor, count: Tensor | int) -> Tensor:
    """An integer from 0 to ``count - 1``. The product alone could be rounded up to ``count``."""
    return (draw * count).long().clamp(max=count - 1)


def interval(name: str, value: Any, **limits: Any) -> tuple[float, float]:
    """One number, or a ``(low, high)`` pair."""
    ends = [checks.number(name, end, **limits) for end in checks.listed(name, value)]
    if len(ends) > 2 or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be a number or a pair (low, high) with low <= high, got {value!r}")
    return ends[0], ends[-1]


def within(bounds: tuple[float, float], draw: Tensor) -> Tensor:
    return bounds[0] + (bounds[1] - bounds[0]) * draw
