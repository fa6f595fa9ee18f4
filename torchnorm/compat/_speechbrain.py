"""Our layers among SpeechBrain's, whose lengths are shares of the padded length."""

from typing import Any

from torch import Tensor, nn

from .._core import checks


class RelativeLengths(nn.Module):
    """Let a layer take and return relative lengths, so that it can stand in SpeechBrain's ``Augmenter``.

    Args:
        layer: One of torchnorm's layers, or a chain of them.

    Shape:
        That of the layer. If the layer returns ``(output, lengths)``, these lengths are relative too.

    Source:
        SpeechBrain's convention for padded batches.

    Example:
        >>> faster = torchnorm.compat.RelativeLengths(torchnorm.SpeedPerturb([2.0]))
        >>> y, shares = faster(torch.zeros(2, 1000), torch.tensor([1.0, 0.5]))
        >>> y.shape, shares
        (torch.Size([2, 500]), tensor([1.0000, 0.5000]))
    """

    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        if not isinstance(layer, nn.Module):
            raise TypeError(f"layer must be a module, got a {type(layer).__name__}")
        self.layer = layer

    def forward(self, x: Tensor, lengths: Tensor | None = None) -> Any:
        """``lengths`` holds each row's share of the padded length, from 0 to 1."""
        counts = None
        if lengths is not None:
            if not checks.tensor("lengths", lengths).is_floating_point():
                raise TypeError("lengths must be shares from 0 to 1: for counts, call the layer itself")
            counts = (lengths.float() * x.shape[1]).round().long()
        y = self.layer(x, counts)
        return (y[0], y[1] / max(y[0].shape[1], 1)) if isinstance(y, tuple) else y
