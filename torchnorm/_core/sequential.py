"""Composition."""

import inspect
from typing import Any

from torch import Tensor, nn

from .batch import Lengths, as_frames
from .layer import Layer, State
from .streaming import stream_child, total_lookahead


def call(layer: nn.Module | None, x: Tensor, lengths: Lengths) -> Any:
    """Run any module on a padded batch. One without ``lengths`` gets zeros in the padding, and leaves zeros."""
    if layer is None:
        return x
    if isinstance(layer, Layer) or "lengths" in inspect.signature(layer.forward).parameters:
        return layer(x, lengths=lengths)
    if lengths is None or x.ndim != 3:
        return layer(x)
    before = as_frames(x, lengths)
    after = as_frames(layer(before.restore(before.masked())), lengths)
    return after.restore(after.masked())


class Sequential(nn.Sequential, Layer):
    """Layers in a row. It passes ``lengths`` to those that take it, and streams if they all do.

    With a front end or a :class:`Stack` among its layers it returns ``(features, lengths)``, as those do.

    Example:
        >>> mva = torchnorm.Sequential(torchnorm.CMVN(), torchnorm.ARMA())
        >>> mva(torch.randn(2, 50, 13), [50, 30]).shape
        torch.Size([2, 50, 13])
    """

    def __init__(self, *layers: Any) -> None:
        super().__init__(*layers)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Any:
        reframed = False
        for layer in self:
            x = call(layer, x, lengths)
            if isinstance(x, tuple):
                x, lengths = x
                reframed = True
        return (x, lengths) if reframed else x

    @property
    def lookahead(self) -> int | None:
        # Waveform layers count their delay in samples, so what comes before a front end is left out.
        layers = list(self)
        first = max((k for k, layer in enumerate(layers) if hasattr(layer, "fft_size")), default=0)
        return None if total_lookahead(*layers) is None else total_lookahead(*layers[first:])

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        new: State = {}
        for name, layer in self._modules.items():
            chunk = stream_child(name, layer, chunk, state, new, final)
        return chunk, new
