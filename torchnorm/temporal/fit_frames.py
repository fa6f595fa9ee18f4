"""Giving rows a number of frames that a model can take."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Check, Checks
from .._core.batch import Lengths, as_frames, valid_mask
from .._core.context import context
from .._core.declaration import Declaration, Domain
from .._core.fixed_length import with_own_counts, within_limit
from .._core.layer import Layer
from .._core.moves import Linear
from .._core.record import add_move

_CHECKS: dict[str, Check] = {
    "pad_to": partial(checks.optional_integer, minimum=1, maximum=1 << 24),
    "multiple_of": partial(checks.integer, minimum=1),
    "value": checks.number,
}


def fit_frames(
    x: Tensor, lengths: Lengths = None, pad_to: int | None = None, multiple_of: int = 1, value: float = 0.0
) -> tuple[Tensor, Tensor]:
    """Crop or pad the frames of each row. The layer is :class:`torchnorm.FitFrames`.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        pad_to: Fill each row up to so many frames, which then all count as valid. A longer row is an error.
        multiple_of: First leave out the last frames of each row, until their number is a multiple of this.
        value: What the added frames hold.

    Returns:
        The frames, and each row's number of them.

    Example:
        >>> torchnorm.functional.fit_frames(torch.ones(2, 5, 1), [5, 3], multiple_of=2)[1]
        tensor([4, 2])
    """
    batch = as_frames(x, lengths)
    pad_to = _CHECKS["pad_to"]("pad_to", pad_to)
    multiple_of = _CHECKS["multiple_of"]("multiple_of", multiple_of)
    value = checks.number("value", value)
    counts = batch.lengths // multiple_of * multiple_of
    size = batch.data.shape[1] // multiple_of * multiple_of if pad_to is None else pad_to
    y = torch.nn.functional.pad(batch.data, (0, 0, 0, size - batch.data.shape[1]))  # a negative number crops
    if pad_to is None:
        return batch.restore(torch.where(valid_mask(y, counts), y, 0)), counts[0] if batch.single else counts
    counts = within_limit(counts, pad_to, "frames", f"pad_to={pad_to}, and it is not cropped: split the recording")
    full = torch.full_like(counts, pad_to)
    y = batch.restore(torch.where(valid_mask(y, counts), y, value))
    return y, with_own_counts(full[0] if batch.single else full, counts)


class FitFrames(Layer):
    """Crop each row to a multiple of some frames, or fill it up to a fixed number. It returns ``(output, lengths)``.

    Args:
        pad_to: Fill each row up to so many frames, which then all count as valid. An augmentation after the layer sees
            only the row's own frames. A longer row is an error.
        multiple_of: First leave out the last frames of each row, until their number is a multiple of this.
        value: What the added frames hold.

    Shape:
        ``(batch, time, features)`` in; ``(batch, new time, features)`` and ``(batch,)`` counts out.

    Source:
        ``ASTFeatureExtractor`` and ``GraniteSpeech5FeatureExtractor`` of transformers.

    Example:
        >>> y, lengths = torchnorm.FitFrames(4, value=-1)(torch.ones(2, 1))
        >>> y.flatten(), lengths
        (tensor([ 1.,  1., -1., -1.]), tensor(4))
    """

    _streaming_hint = "leave it out, and fill each finished segment up"
    _shown = ("pad_to", "multiple_of", "value")
    _checks: ClassVar[Checks] = _CHECKS

    def __init__(self, pad_to: int | None = None, multiple_of: int = 1, value: float = 0.0) -> None:
        super().__init__()
        self.pad_to = pad_to
        self.multiple_of = multiple_of
        self.value = value

    def forward(self, x: Tensor, lengths: Lengths = None) -> tuple[Tensor, Tensor]:
        y, counts = fit_frames(x, lengths, self.pad_to, self.multiple_of, self.value)
        if context.record is not None:
            add_move(Linear(None, (x.shape[-2], y.shape[-2]), as_frames(x, lengths).lengths))
        return y, counts

    def _declaration(self) -> Declaration:
        return Declaration(gives=None if self.value >= 0 else Domain.FRAMES, returns_lengths=True)
