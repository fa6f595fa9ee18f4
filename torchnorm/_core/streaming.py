"""The state of streams during one call of ``stream`` or ``step``. A state of zeros is that of a new stream."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .batch import Lengths, is_samples_by_channels
from .internals import is_exporting
from .pieces import Count, Flag, Piece, at_least, at_most, choose
from .precision import to_device_of

State = dict[str, Tensor]
Finals = Tensor | Sequence[bool] | bool | None


def checked_finals(final: Finals, x: Tensor) -> Flag:
    if final is None or isinstance(final, bool):
        return bool(final)
    flags = final if isinstance(final, Tensor) else torch.tensor(final, device="cpu")
    if flags.dtype != torch.bool and flags.numel():
        raise TypeError(f"final must hold bools, got {flags.dtype}")
    return to_device_of(torch.atleast_1d(flags.bool()), x)


def _require_a_fixed_shape(before: Tensor, after: Tensor) -> None:
    from torch.fx.experimental.symbolic_shapes import statically_known_true

    if not statically_known_true(before.shape[1] == after.shape[1]):
        raise RuntimeError("stream cannot be exported, because its state changes shape: export step instead")


class Call(NamedTuple):
    """A layer reads what earlier calls kept, and keeps what later ones need. What it does not touch stays."""

    old: State
    new: State
    final: Flag
    together: bool
    """It is a call of ``stream``."""
    is_trial: bool = False
    """``initial_state`` runs a step without a state, to see what is kept."""
    prefix: str = ""

    def part(self, name: str) -> "Call":
        return self._replace(prefix=f"{self.prefix}{name}.")

    def own_state(self) -> State:
        """What is under the prefix, without it."""
        return {key.removeprefix(self.prefix): value for key, value in self.old.items() if key.startswith(self.prefix)}

    def lengths_for(self, chunk: Tensor, lengths: Lengths) -> Lengths:
        """Many short rows look like ``(samples, channels)``. If a state has as many, lengths say that they are rows."""
        if lengths is not None or not is_samples_by_channels(chunk):
            return lengths
        are_streams = any(len(value) == len(chunk) for value in self.old.values())
        return [chunk.shape[1]] * len(chunk) if are_streams else None

    def value(self, key: str, like: Tensor, shape: tuple[int, ...], dtype: torch.dtype | None = None) -> Tensor:
        """A tensor that has the rows of ``like``, and then this fixed ``shape``."""
        shape = (like.shape[0], *shape)
        dtype = dtype or like.dtype
        stored = self.old.get(self.prefix + key)
        if stored is None and (self.together or self.is_trial):
            return like.new_zeros(shape, dtype=dtype)
        if stored is None:
            raise ValueError(f"state lacks {self.prefix + key!r}: take it from this layer's initial_state")
        if stored.shape != shape:
            raise ValueError(
                f"chunk must have the rows and columns of its state: got {tuple(like.shape)}, while state holds "
                f"{tuple(stored.shape)} under {self.prefix + key!r}"
            )
        return stored if stored.dtype == dtype and stored.is_cpu and like.is_cpu else stored.to(like.device, dtype)

    def keep_value(self, key: str, value: Tensor) -> None:
        if self.together and is_exporting() and self.prefix + key in self.old and not self.final:
            _require_a_fixed_shape(self.old[self.prefix + key], value)
        self.new[self.prefix + key] = value

    def number(self, key: str, like: Tensor) -> Count:
        """In ``stream`` it is kept as the length of a tensor without values, which the host can read."""
        if not self.together:
            return self.value(key, like, (), torch.int64)
        stored = self.old.get(self.prefix + key)
        if stored is None:
            return 0
        if stored.ndim == 1 or f"{self.prefix}{key}_count" in self.old:
            raise ValueError("state is one for step, as initial_state gives it: start stream with state=None")
        return stored.shape[1]

    def keep_number(self, key: str, number: Count) -> None:
        self.keep_value(key, number if isinstance(number, Tensor) else torch.empty(0, number))

    def kept(self, key: str, like: Tensor, capacity: int) -> Piece:
        """Up to ``capacity`` samples or frames, as wide as those of ``like``."""
        if self.together:
            count: Any = self.number(key, like)
            return Piece(self.value(key, like, (count, *like.shape[2:])), count)
        return Piece(self.value(key, like, (max(capacity, 1), *like.shape[2:])), self.number(f"{key}_count", like))

    def keep(self, key: str, piece: Piece, start: Count, capacity: int) -> None:
        """Keep what is in ``piece`` from ``start`` on."""
        rest = piece.cut(start, piece.counts, max(capacity, 1))
        if self.together:  # a view would keep the whole chunk alive, and change if the caller reused its buffer
            self.keep_value(key, rest.data.clone())
        else:
            self.keep_padded(key, rest)

    def keep_padded(self, key: str, piece: Piece) -> None:
        self.keep_value(key, piece.data)
        self.keep_number(f"{key}_count", piece.counts)

    def with_history(self, key: str, chunk: Piece, count: int) -> Piece:
        """The chunk, behind up to ``count`` samples or frames of those before it."""
        joined = self.kept(key, chunk.data, count).then(chunk)
        self.keep(key, joined, at_least(joined.counts - count, 0), count)
        return joined

    def held_back(self, chunk: Piece, wait: int) -> Piece:
        """Nothing until more than ``wait`` samples or frames have come. Then all of those, and later each chunk."""
        if wait == 0:
            return chunk
        waiting = self.kept("waiting", chunk.data, wait).then(chunk)
        seen = self.number("seen", chunk.data) + chunk.counts
        ready = choose((seen > wait) | self.final, waiting.counts, 0)
        self.keep("waiting", waiting, ready, wait)
        self.keep_number("seen", at_most(seen, wait + 1))
        return waiting.cut(0, ready, waiting.size)

    def first_of_all(self, key: str, candidate: Tensor, counts: Count) -> Tensor:
        """The ``candidate`` of the first call in which a row's count was not 0."""
        has_one = self.number(f"{key}_count", candidate)
        value = choose(has_one > 0, self.value(key, candidate, candidate.shape[1:]), candidate)
        has_one = at_most(has_one + counts, 1)
        self.keep_value(key, choose(has_one > 0, value, torch.zeros_like(value)))
        self.keep_number(f"{key}_count", has_one)
        return value

    def next_state(self) -> State:
        """The rows that have ended start again."""
        if self.final is False:
            return self.new
        if self.together:
            return {}
        return {key: choose(self.final, torch.zeros_like(value), value) for key, value in self.new.items()}


def with_context(
    compute: Callable[[Piece, Count, Count, int], Piece],
    chunk: Piece,
    call: Call,
    keep: int,
    delay: int,
    warmup: int = 0,
) -> Piece:
    """Stream an operation with a finite context, by running it on the last ``keep`` frames and the chunk.

    An output is ready when ``delay`` later frames have come, and ``warmup`` frames in all. ``compute`` gets the frames
    and the arguments of ``cut``, and gives those outputs.
    """

    def ready(count: Count) -> Count:
        return choose(count >= warmup, at_least(count - delay, 0), 0) if warmup else at_least(count - delay, 0)

    frames = call.with_history("frames", chunk, keep)
    start = ready(frames.counts - chunk.counts)
    stop = choose(call.final, frames.counts, ready(frames.counts))
    return compute(frames, start, stop, chunk.size + max(delay, warmup - 1))


def on_all_frames(forward: Callable[[Tensor, Tensor], Tensor]) -> Callable[[Piece, Count, Count, int], Piece]:
    """The ``compute`` of a layer that cannot leave out the outputs that are not wanted."""
    return lambda frames, *span: frames.with_data(forward(frames.data, frames.lengths)).cut(*span)


def on_inner_frames(
    operation: Callable[[Tensor, Tensor, int, int], Tensor],
) -> Callable[[Piece, Count, Count, int], Piece]:
    """The ``compute`` of ``operation(x, lengths, lead, trail)``, which leaves out so many outputs at each end."""

    def compute(frames: Piece, start: Count, stop: Count, most: int) -> Piece:
        if frames.empty or (isinstance(start, int) and start == stop):
            return frames.cut(start, stop, most)
        if isinstance(start, Tensor) or isinstance(stop, Tensor):  # each row wants other outputs
            return frames.with_data(operation(frames.data, frames.lengths, 0, 0)).cut(start, stop, most)
        return Piece(operation(frames.data, frames.lengths, start, frames.size - stop), stop - start)

    return compute
