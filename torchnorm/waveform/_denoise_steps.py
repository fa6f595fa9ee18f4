"""``stream`` and ``step`` of ``Denoise``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._core.advancing import advance_child
from .._core.chain import declaration_of
from .._core.pieces import Count, Piece, as_column, at_least, at_most, choose
from .._core.streaming import Call
from .._ops import fallback
from .._ops.backend import Backend, usable_backend
from .._ops.operation import CPU
from ._resynthesis import Resynthesis

_LIVE = "live_denoise"
_CHILD = "spectral_layer"


class _Framed(NamedTuple):
    frames: Piece
    mirrored: Count
    """The samples that were put before a row's first."""
    beyond_the_end: Count
    """By so many samples, the steps of a row's last frames reach past its end."""


def next_frames(chunk: Piece, call: Call, resynthesis: Resynthesis) -> _Framed:
    """A stream starts once it has the samples to mirror, and its first frame."""
    size, shift, lead = resynthesis.size, resynthesis.shift, resynthesis.lead
    capacity = size - 1
    samples = call.kept("samples", chunk.data, capacity).then(chunk)
    had_started = call.number("started", chunk.data) > 0
    has_started = had_started | (samples.counts > choose(call.final, 0, max(lead, shift - 1)))
    call.keep_number("started", 1 * has_started)
    mirrored = lead * (has_started ^ had_started)
    total = samples.counts + mirrored
    counts = has_started * choose(call.final, (total + shift - 1) // shift, at_least(total - lead, 0) // shift)
    most = counts if call.together else (chunk.size + 2 * size) // shift
    places = (torch.arange(most * shift + size, device=chunk.data.device) - as_column(mirrored)).abs()
    padded = nn.functional.pad(samples.masked(), (0, 1))
    signal = padded.gather(1, places.clamp_max(samples.size).expand(len(padded), -1))
    call.keep("samples", Piece(signal, total).cut(0, total, signal.shape[1]), at_most(counts * shift, total), capacity)
    frames = signal.unfold(1, size, shift)[:, :most]
    return _Framed(Piece(frames, counts), mirrored, at_least(counts * shift - total, 0))


def _next_samples(layer: nn.Module, resynthesis: Resynthesis, frames: Piece, call: Call) -> tuple[Tensor, Count]:
    """The overlap-added frames that the layer has released, and their number."""
    magnitudes = resynthesis.magnitudes(frames.data)
    cleaned, counts = advance_child(layer, magnitudes, frames.counts, call.part(_CHILD))
    counts = cleaned.shape[1] if call.together else counts
    data = frames.data
    if delay := declaration_of(layer).lookahead:
        waiting = call.kept("frames", data, delay).then(frames)
        call.keep("frames", waiting, counts, delay)
        data = waiting.cut(0, counts, cleaned.shape[1]).data
        magnitudes = resynthesis.magnitudes(data)
    return resynthesis.samples(Piece(data, counts).masked(), magnitudes, cleaned), counts


def advance(layer: nn.Module, resynthesis: Resynthesis, chunk: Piece, call: Call, delay: int) -> Piece:
    framed = next_frames(chunk, call, resynthesis)
    y, frames = _next_samples(layer, resynthesis, framed.frames, call)
    size = max(resynthesis.lead, 1)
    overlap = call.value("overlap", y, (size,))
    done = frames * resynthesis.shift
    summed = Piece(y + nn.functional.pad(overlap, (0, y.shape[1] - size)), done)
    call.keep_value("overlap", summed.cut(done, done + size, size).data)
    mirrored = call.number("mirrored", y) + framed.mirrored
    skipped = at_most(mirrored, done)
    call.keep_number("mirrored", mirrored - skipped)
    return summed.cut(skipped, done - framed.beyond_the_end, chunk.size + delay)


class LiveStep:
    """The CPU's kernel for one layer. It leaves the steps in which a call starts or ends to ``advance``."""

    def __init__(self, resynthesis: Resynthesis, rule: dict[str, float]) -> None:
        self._resynthesis = resynthesis
        self._rule = rule
        self._windows = [
            each.numpy() for each in resynthesis.windows(torch.empty(0, dtype=torch.float32, device="cpu"))
        ]

    @staticmethod
    def may_serve(chunk: Piece, call: Call) -> bool:
        x = chunk.data
        if call.together or call.is_trial or usable_backend(x) is not Backend.CPU:
            return False
        has_gradient = any(value.requires_grad for value in (x, *call.old.values()))
        return x.dtype is torch.float32 and not (chunk.empty or has_gradient or _LIVE in fallback.given_up)

    def advance(self, chunk: Piece, call: Call) -> Piece | None:
        x = chunk.data
        size, shift, fft_size, preemphasis, dry = self._resynthesis
        started, mirrored = (call.value(key, x, (), torch.int64).numpy() for key in ("started", "mirrored"))
        is_starting = (chunk.counts.numpy() > 0) & ((started == 0) | (mirrored != 0))
        if is_starting.any() or torch.as_tensor(call.final).any():
            return None
        bins = fft_size // 2 + 1
        state = {
            "samples": call.value("samples", x, (size - 1,)),
            "samples_count": call.value("samples_count", x, (), torch.int64),
            f"{_CHILD}.power": call.value(f"{_CHILD}.power", x, (1, bins)),
            f"{_CHILD}.inverse": call.value(f"{_CHILD}.inverse", x, (1, bins)),
            f"{_CHILD}.age": call.value(f"{_CHILD}.age", x, (1, 1)),
            "overlap": call.value("overlap", x, (max(size - shift, 1),)),
        }
        try:
            kernel: Any = CPU.live_denoise
            frames = kernel.Frames(shift, fft_size, preemphasis, dry, *self._windows)
            rule = kernel.Rule(**{name: float(value) for name, value in self._rule.items()})
            y, counts, after = kernel.advance(x, chunk.counts, frames, rule, kernel.Calls(*state.values()))
        except Warning:
            raise
        except Exception as error:
            fallback.give_up(_LIVE, error)
            return None
        call.new.update(zip(state, after, strict=True))
        return Piece(y, counts)
