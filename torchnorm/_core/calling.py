"""Running any modules on a padded batch, so that each row gets what it would get alone.

A module either takes ``lengths``, or keeps the time axis and works frame by frame. ``steps_for`` works out once which
each module does, and ``run`` is then a plain loop.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import foreign
from .batch import Lengths
from .chain import Flow, links_of
from .context import context
from .declaration import Domain
from .internals import has_hooks
from .layer import Layer
from .rows import Rows

Result = tuple[Tensor, Lengths, bool]
"""The output, its lengths, and whether a module has returned those."""
Step = Callable[[Tensor, Lengths], Result]
_PASS_THEM_ON = "give its forward a lengths argument and pass that on, or use torchnorm.Sequential and its layers"


def _name(module: nn.Module) -> str:
    module = foreign.unwrapped(module)
    name = type(module).__name__
    return f"{name}({', '.join(map(_name, module.children()))})" if isinstance(module, nn.Sequential) else name


def _after_a_change_of_time(module: Any, rows: Rows, x: Tensor, y: Tensor) -> Result:
    if "torchaudio.Resample" in foreign.classes_of(module := foreign.unwrapped(module)):
        return y, -(-rows.counts * int(module.new_freq) // int(module.orig_freq)), False
    rows.refuse_padding(
        f"{_name(module)} changes the time axis, so the lengths of the padded rows are lost: let its forward take "
        "lengths and return (output, lengths), or use torchnorm's own Resample, LogMel or Stack"
    )
    return y, torch.full_like(rows.counts, y.shape[rows.axis]) if y.ndim == x.ndim else None, False


class _OwnLayer(NamedTuple):
    module: nn.Module

    def __call__(self, x: Tensor, lengths: Lengths) -> Result:
        y = self.module(x, lengths=lengths)
        return (y[0], y[1], True) if isinstance(y, tuple) else (y, lengths, False)


class _WithLengths(NamedTuple):
    module: nn.Module
    inner: nn.Module
    domain: Domain

    def _output(self, x: Tensor, lengths: Lengths) -> Any:
        if isinstance(self.inner, torch.fx.GraphModule):  # an exported program takes no keywords and no lists
            return self.module(x, lengths if lengths is None else Rows.of(x, lengths, self.domain).counts)
        if lengths is not None and foreign.takes_fractions(self.inner):
            rows = Rows.of(x, lengths, self.domain)
            remedy = "wrap it in a module that divides them by the padded length"
            rows.refuse_padding(f"{_name(self.inner)} reads lengths as fractions: {remedy}")
            return self.module(x, lengths=torch.ones_like(rows.counts, dtype=torch.float32))
        return self.module(x, lengths=lengths)

    def __call__(self, x: Tensor, lengths: Lengths) -> Result:
        y = self._output(x, lengths)
        if isinstance(y, tuple):
            return y[0], y[1], True
        if lengths is None or y.shape == x.shape or (rows := Rows.of(x, lengths, self.domain)).fit(y):
            return y, lengths, False
        return _after_a_change_of_time(self.module, rows, x, y)


class _WithoutLengths(NamedTuple):
    modules: tuple[nn.Module, ...]
    """One, or several of PyTorch's that are known to work frame by frame. Those need no zeros between them."""
    domain: Domain
    follows_zeros: bool
    """The step before it leaves zeros in the padding."""
    suspects: tuple[nn.Module, ...]
    name: str

    def _output(self, x: Tensor) -> Any:
        for module in self.modules:
            x = module(x)
        return x

    def _output_of_padded(self, x: Tensor, rows: Rows) -> Any:
        for part in self.suspects:
            if foreign.reads_padding(part):
                cause = f"{self.name} takes no lengths, so {type(part).__name__} would work on the padding too"
                rows.refuse_padding(f"{cause}: {_PASS_THEM_ON}")
        before = context.refuse_padding
        context.refuse_padding = lambda: rows.refuse_padding(
            f"{self.name} takes no lengths, but calls torchnorm on a padded batch: {_PASS_THEM_ON}"
        )
        try:
            return self._output(x if self.follows_zeros else rows.masked(x))
        finally:
            context.refuse_padding = before

    def __call__(self, x: Tensor, lengths: Lengths) -> Result:
        rows = None if lengths is None else Rows.of(x, lengths, self.domain)
        padded = None if rows is None or rows.are_surely_full() else rows
        y = self._output(x) if padded is None else self._output_of_padded(x, padded)
        if isinstance(y, tuple):
            if padded is not None:
                padded.refuse_padding(f"{self.name} returns a tuple but takes no lengths: {_PASS_THEM_ON}")
            return y[0], y[1], True
        if rows is None or rows.fit(y):
            return y if padded is None else padded.masked(y), lengths, False
        return _after_a_change_of_time(self.modules[0], rows, x, y)


def _opened(modules: Iterable[nn.Module | None]) -> Iterator[nn.Module]:
    """PyTorch's chain passes no lengths on. Unless hooks watch it, calling its modules is the same as calling it."""
    for module in modules:
        if module is not None and foreign.is_chain(module) and not isinstance(module, Layer) and not has_hooks(module):
            yield from _opened(module._modules.values())
        elif module is not None:
            yield module


def _leaves_zeros(steps: list[Any]) -> bool:
    return len(steps) > 0 and not isinstance(steps[-1], _WithLengths)


def steps_for(modules: Iterable[nn.Module | None], flow: Flow) -> list[Step]:
    """How to call each module. It raises if one does not fit what comes before it."""
    steps: list[Any] = []
    follows_frame_wise = False
    for module in _opened(modules):
        inner = foreign.unwrapped(module)
        if isinstance(inner, Layer) and not foreign.is_chain(inner):
            steps.append(_OwnLayer(module))
        elif foreign.takes_lengths(inner):
            steps.append(_WithLengths(module, inner, flow.domain))
        elif follows_frame_wise and foreign.is_frame_wise(module):
            steps[-1] = steps[-1]._replace(modules=(*steps[-1].modules, module))
        else:
            suspects = tuple(part for part in module.modules() if foreign.may_read_padding(part))
            steps.append(_WithoutLengths((module,), flow.domain, _leaves_zeros(steps), suspects, _name(module)))
        follows_frame_wise = foreign.is_frame_wise(module)
        flow = flow.through(links_of(module))
    return steps


def run(steps: list[Step], x: Tensor, lengths: Lengths) -> Result:
    returns_lengths = False
    for step in steps:
        x, lengths, has_returned_them = step(x, lengths)
        returns_lengths |= has_returned_them
    return x, lengths, returns_lengths


class Slot:
    """A place for a module that works on frames and keeps their number."""

    def __init__(self, name: str, module: nn.Module | None) -> None:
        """Its owner checks that the module fits."""
        self.name = name
        self.steps = steps_for([module], Flow(Domain.SPECTRA, name))

    def __call__(self, x: Tensor, lengths: Lengths) -> Tensor:
        if not self.steps:
            return x
        y, _, returns_lengths = run(self.steps, x, lengths)
        if returns_lengths or y.shape[:-1] != x.shape[:-1]:
            raise ValueError(
                f"{self.name} must keep the number of frames: put its module after the front end, in a Sequential"
            )
        return y if lengths is None or _leaves_zeros(self.steps) else Rows.of(y, lengths, Domain.FRAMES).masked(y)
