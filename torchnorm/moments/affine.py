"""A constant scale and shift."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Batch, Lengths, as_frames, zero_own_padding
from .._core.constants import Constant
from .._core.declaration import Declaration
from .._core.layer import Layer
from .._core.pieces import Piece
from .._core.streaming import Call

ByColumn = float | Sequence[float]


def _checked_values(name: str, values: Any) -> float | tuple[float, ...]:
    numbers = tuple(checks.number(name, value) for value in checks.listed(name, values))
    return numbers[0] if len(numbers) == 1 else numbers


def _table(name: str, values: Any) -> Constant:
    return Constant(name, [checks.listed(name, _checked_values(name, values))])


def _applied(batch: Batch, scale: Constant, offset: Constant) -> Tensor:
    x = batch.data
    y = offset.by_column(x)[0].addcmul(x, scale.by_column(x)[0])
    return batch.restore(zero_own_padding(y, batch.lengths))


def affine(x: Tensor, lengths: Lengths = None, scale: ByColumn = 1.0, offset: ByColumn = 0.0) -> Tensor:
    """Multiply by constants, and then add others. The layer is :class:`torchnorm.Affine`.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``. The result has the same shape.
        lengths: The number of valid frames in each row. None means that there is no padding.
        scale: One factor, or one for each column.
        offset: One number to add, or one for each column.

    Example:
        >>> torchnorm.functional.affine(torch.ones(1, 2), scale=[2, 3], offset=1)
        tensor([[3., 4.]])
    """
    return _applied(as_frames(x, lengths, is_causal=True), _table("scale", scale), _table("offset", offset))


class Affine(Layer):
    """``scale * x + offset``, with constants that belong to the configuration and not to the state dict.

    Args:
        scale: One factor, or one for each column.
        offset: One number to add, or one for each column.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        The fixed normalization in ``ASTFeatureExtractor`` and ``ClvpFeatureExtractor`` of transformers.

    Example:
        >>> torchnorm.Affine(0.5, -1)(torch.tensor([[[4.0], [9.0]]]), [1]).flatten()
        tensor([1., 0.])
    """

    _checks: ClassVar[Checks] = dict.fromkeys(("scale", "offset"), _checked_values)
    scale: ByColumn
    offset: ByColumn

    def __init__(self, scale: ByColumn = 1.0, offset: ByColumn = 0.0) -> None:
        super().__init__()
        self._set_arguments(locals())

    def _derive(self, before: Mapping[str, Any]) -> None:
        self._scale = _table("scale", self.scale)
        self._offset = _table("offset", self.offset)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return _applied(as_frames(x, lengths, is_causal=True), self._scale, self._offset)

    def _declaration(self) -> Declaration:
        return Declaration(delay=0)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        return chunk.with_data(self.forward(chunk.data, chunk.lengths))
