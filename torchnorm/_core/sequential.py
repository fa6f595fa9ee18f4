"""Composition."""

from typing import Any

from torch import Tensor, nn

from .batch import Lengths, checked_lengths
from .calling import Passed, advance_children, run
from .chain import Flow, declaration_of, flattened, links_of
from .declaration import Declaration
from .layer import Layer
from .streaming import Call


class Sequential(nn.Sequential, Layer):
    """Layers in a row. It passes ``lengths`` from each to the next, and streams if they all do.

    With a layer that changes the time axis, such as a front end or a :class:`Stack`, it returns ``(output, lengths)``,
    as those do. It checks that each layer gets the kind of data and the sample rate that it is made for.

    A layer may be compiled or wrapped. Any other module gets the lengths if its ``forward`` has an argument
    ``lengths``, and otherwise a batch with zeros in the padding.

    Example:
        >>> mva = torchnorm.Sequential(torchnorm.CMVN(), torchnorm.ARMA())
        >>> mva(torch.randn(2, 50, 13), [50, 30]).shape
        torch.Size([2, 50, 13])
    """

    def __init__(self, *layers: Any) -> None:
        super().__init__(*layers)
        self._check_links()

    def _check_links(self) -> None:
        Flow().through(links_of(self))

    def _declaration(self) -> Declaration:
        return declaration_of(self)

    @property
    def num_features(self) -> int | None:
        """The number of columns that come out. It is None if that depends on the input, or if waveforms come out."""
        return self._declaration().width(None)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Any:
        y, lengths, returns_lengths = run(list(self), Passed(x, lengths), Flow())
        return (y, lengths) if returns_lengths else y

    def _input_width(self) -> int | None:
        first = next(iter(flattened(self)), None)
        return first._input_width() if isinstance(first, Layer) else None

    def _run(self, chunk: Tensor, lengths: Lengths, call: Call, **options: Any) -> tuple[Tensor, Any]:
        if not call.old:
            self._check_links()
        if not call.together and not flattened(self):
            return chunk, checked_lengths(lengths, chunk)
        return advance_children(self, chunk, lengths, call)

    # PyTorch's operators would give its own Sequential, which takes no lengths.
    def __add__(self, other: nn.Sequential) -> "Sequential":
        return Sequential(*super().__add__(other))

    def __radd__(self, other: nn.Sequential) -> "Sequential":
        return Sequential(*other, *self) if isinstance(other, nn.Sequential) else NotImplemented

    def __mul__(self, times: int) -> "Sequential":
        return Sequential(*super().__mul__(times))
