"""Streaming state. What has been emitted follows from the shapes, so no counter is ever read from a device."""

from collections.abc import Callable

import torch
from torch import Tensor

from .layer import State


def require_like_before(chunk: Tensor, kept: Tensor) -> None:
    if kept.shape[0] != chunk.shape[0] or kept.shape[2:] != chunk.shape[2:]:
        raise ValueError(
            f"chunk must have the rows and columns of the chunks before it: got {tuple(chunk.shape)}, "
            f"while state holds {tuple(kept.shape)}"
        )


def extend(state: State | None, key: str, chunk: Tensor) -> Tensor:
    """The frames kept under ``key``, followed by ``chunk``."""
    if not state or key not in state:
        return chunk
    require_like_before(chunk, state[key])
    return torch.cat([state[key], chunk], 1)


def last(x: Tensor, count: int) -> Tensor:
    """A copy: a view would keep the whole chunk alive, and change if the caller reused its buffer."""
    return x[:, max(x.shape[1] - count, 0) :].clone()


def stream_with_context(
    compute: Callable[[Tensor, int, int], Tensor],
    chunk: Tensor,
    state: State | None,
    final: bool,
    *,
    keep: int,
    delay: int,
    warmup: int = 0,
) -> tuple[Tensor, State]:
    """Stream an operation with a finite context by running it on the last ``keep`` frames and the chunk.

    ``compute(frames, start, stop)`` gives outputs ``start`` to ``stop``. An output is ready when ``delay`` later
    frames have come, and ``warmup`` frames in all.
    """

    def ready(count: int) -> int:
        return max(count - delay, 0) if count >= warmup else 0

    frames = extend(state, "frames", chunk)
    total = frames.shape[1]
    start = ready(total - chunk.shape[1])
    stop = total if final else ready(total)
    y = compute(frames, start, stop) if start < stop and 0 not in frames.shape else frames[:, start:stop]
    return y, {} if final else {"frames": last(frames, keep)}


def part_of(state: State | None, name: str) -> State | None:
    prefix = name + "."
    return {key[len(prefix) :]: value for key, value in (state or {}).items() if key.startswith(prefix)} or None


def named(name: str, state: State) -> State:
    return {f"{name}.{key}": value for key, value in state.items()}
