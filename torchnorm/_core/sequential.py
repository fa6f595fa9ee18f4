"""Composition."""

from typing import Any

from torch import Tensor, nn

from .advancing import advance_children
from .batch import Lengths, checked_lengths
from .calling import Step, run, steps_for
from .chain import Flow, declaration_of, flattened, links_of
from .declaration import Declaration, Domain
from .layer import Layer
from .resolving import resolved
from .streaming import Call


class Sequential(nn.Sequential, Layer):
    """Layers in a row. It passes ``lengths`` from each to the next, and streams if they all do.

    With a layer that changes the time axis, such as a front end or a :class:`Stack`, it returns ``(output, lengths)``,
    as those do. A call is refused if a layer would not get the kind of data and the sample rate that it is made for.

    A layer may be compiled or wrapped. Any other module gets the lengths if its ``forward`` has an argument
    ``lengths``. Otherwise it must keep the time axis and work frame by frame, and it gets zeros in the padding.

    Example:
        >>> mva = torchnorm.Sequential(torchnorm.CMVN(), torchnorm.ARMA())
        >>> mva(torch.randn(2, 50, 13), [50, 30]).shape
        torch.Size([2, 50, 13])
    """

    def __init__(self, *layers: Any) -> None:
        super().__init__(*layers)

    def _steps(self) -> list[Step]:
        return steps_for(self._modules.values(), Flow())

    def _declaration(self) -> Declaration:
        return declaration_of(self)

    @property
    def num_features(self) -> int | None:
        """The number of columns that come out. It is None if that depends on the input, or if waveforms come out."""
        return self._declaration().width(None)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Any:
        y, lengths, returns_lengths = run(resolved(self, self._steps), x, lengths)
        return (y, lengths) if returns_lengths else y

    def _takes_audio(self, x: Tensor) -> bool:
        known = [link.declared.takes for link in links_of(self) if link.declared.takes is not Domain.UNKNOWN]
        return known[0] is Domain.SAMPLES if known else x.ndim < 3

    def _input_width(self) -> int | None:
        first = next(iter(flattened(self)), None)
        return first._input_width() if isinstance(first, Layer) else None

    def _run(self, chunk: Tensor, lengths: Lengths, call: Call, **options: Any) -> tuple[Tensor, Any]:
        resolved(self, self._steps)  # this checks that the layers fit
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
