"""Running any modules on a padded batch or on a stream, so that each row gets what it would get alone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from . import foreign
from .batch import Lengths, checked_lengths, withheld_lengths
from .chain import Flow, links_of
from .checks import warn
from .declaration import Domain
from .internals import is_readable, is_tracing
from .layer import Layer
from .streaming import Call


class Passed(NamedTuple):
    """What one module hands to the next."""

    x: Tensor
    lengths: Lengths
    returns_lengths: bool = False
    """A module so far has returned its own, so the chain does too."""


class _Rows(NamedTuple):
    """The input of a module that is not a layer of ours."""

    x: Tensor
    axis: int
    """That of time."""
    counts: Tensor

    @staticmethod
    def of(x: Tensor, lengths: Any, domain: Domain) -> "_Rows":
        if domain is Domain.UNKNOWN:  # only the lengths can tell (rows, samples) from one row's (time, features)
            counts = torch.as_tensor(lengths).reshape(-1)
            is_waveform = x.ndim == 1 or (x.ndim == 2 and counts.shape[0] > 1)
            is_waveform = is_waveform or (x.shape[-2] == 1 and bool((counts > 1).any()))
        else:
            is_waveform = domain is Domain.SAMPLES
        if is_waveform:
            return _Rows(x, -1, checked_lengths(lengths, x[None] if x.ndim == 1 else x.flatten(1)))
        return _Rows(x, x.ndim - 2, checked_lengths(lengths, x[None] if x.ndim == 2 else x))

    @property
    def size(self) -> int:
        return self.x.shape[self.axis]

    def has_padding(self) -> bool:
        return bool((self.counts < self.size).any())

    def may_have_padding(self) -> bool:
        """This does not wait for a device."""
        return not is_readable(self.counts) or self.has_padding()

    def masked(self, y: Tensor) -> Tensor:
        later_axes = y.ndim - 1 - self.axis % y.ndim
        times = torch.arange(y.shape[self.axis], device=y.device).reshape(-1, *[1] * later_axes)
        return torch.where(times < self.counts.reshape(-1, *[1] * (y.ndim - 1)), y, 0)

    def keeps_time(self, y: Tensor) -> bool:
        return y.ndim > max(self.axis, 0) and y.shape[self.axis] == self.size

    def is_padded_or_cut_in(self, y: Tensor) -> bool:
        if y.ndim != self.x.ndim:
            return False
        common = min(self.size, y.shape[self.axis])
        return torch.equal(y.narrow(self.axis, 0, common), self.masked(self.x).narrow(self.axis, 0, common))


def _name(module: nn.Module) -> str:
    module = foreign.unwrapped(module)
    if isinstance(module, nn.Sequential):
        return f"Sequential({', '.join(map(_name, module.children()))})"
    return type(module).__name__


def _without_lengths(module: nn.Module, rows: _Rows) -> Any:
    """Call a module that takes none, and warn if something inside it needs them."""
    x = rows.masked(rows.x)
    if not rows.may_have_padding():
        return module(x)
    remedy = "give its forward a lengths argument and pass that on, or use torchnorm's layers in its place"
    misled = [type(part).__name__ for part in module.modules() if foreign.reads_padding(part)]
    if misled:
        warn(f"{_name(module)} takes no lengths, so {misled[0]} works on the padding too: {remedy}")
    if misled or is_tracing() or any(isinstance(part, Layer) for part in module.modules()):
        return module(x)
    token = withheld_lengths.set(f"{_name(module)} takes no lengths, but calls torchnorm on a padded batch: {remedy}")
    try:
        return module(x)
    finally:
        withheld_lengths.reset(token)


def _new_counts(module: nn.Module, rows: _Rows, y: Tensor, are_needed: bool) -> Tensor | None:
    """The lengths after a module has changed the time axis without returning them."""
    if rows.is_padded_or_cut_in(y):
        return rows.counts.clamp_max(y.shape[rows.axis])
    if "torchaudio.Resample" in foreign.classes_of(module):
        return -(-rows.counts * int(module.new_freq) // int(module.orig_freq))  # type: ignore[arg-type]
    if not rows.has_padding():
        return torch.full_like(rows.counts, y.shape[rows.axis]) if y.ndim == rows.x.ndim else None
    message = (
        f"{_name(module)} changes the time axis, from the shape {tuple(rows.x.shape)} to {tuple(y.shape)}, so the "
        "lengths of the padded rows are lost: let its forward take lengths and return (output, lengths), or use "
        "torchnorm's own Resample, LogMel or Stack"
    )
    if are_needed:
        raise ValueError(message)
    warn(message)
    return None


def _call(module: nn.Module, given: Passed, flow: Flow, later: Sequence[nn.Module]) -> Passed:
    x, lengths, returns_lengths = given
    inner = foreign.unwrapped(module)
    if foreign.is_chain(inner) and not isinstance(inner, Layer):
        return _run_pytorchs_chain(module, inner, given, flow)
    # A single layer of ours needs no watching, and nothing does without lengths.
    is_trusted = lengths is None or (isinstance(inner, Layer) and not foreign.is_chain(inner))
    rows = None if is_trusted else _Rows.of(x, lengths, flow.domain)
    takes_lengths = foreign.takes_lengths(inner)
    if takes_lengths and rows is not None and foreign.takes_fractions(inner) and rows.may_have_padding():
        warn(f"{_name(inner)} reads lengths as fractions: wrap it in a module that divides them by the padded length")
    if not takes_lengths:
        y = module(x) if rows is None else _without_lengths(module, rows)
    elif isinstance(inner, torch.fx.GraphModule):  # an exported program takes no keywords
        y = module(x, lengths if rows is None else rows.counts)
    else:
        y = module(x, lengths=lengths)
    if isinstance(y, tuple):
        if rows is not None and not takes_lengths and rows.has_padding():
            raise ValueError(f"{_name(inner)} returns a tuple but takes no lengths: give its forward that argument")
        y, lengths = y
        return Passed(y, lengths, True)
    if rows is None:
        return Passed(y, lengths, returns_lengths)
    if rows.keeps_time(y):
        return Passed(y if takes_lengths else rows.masked(y), lengths, returns_lengths)
    are_needed = returns_lengths or any(foreign.takes_lengths(each) for each in later)
    counts = _new_counts(inner, rows, y, are_needed)
    is_single = isinstance(lengths, Tensor) and lengths.ndim == 0
    return Passed(y, counts[0] if is_single and counts is not None else counts, returns_lengths)


def _run_pytorchs_chain(module: nn.Module, chain: nn.Module, given: Passed, flow: Flow) -> Passed:
    """It passes no lengths on, so its modules are called from here. The only wrapper to skip is the compiler."""
    if module is chain or (foreign.is_compiled(module) and chain in module.children()):
        return run(list(chain._modules.values()), given, flow)
    if given.lengths is not None:
        warn(f"{_name(chain)} is PyTorch's, and passes no lengths to its layers: wrap a torchnorm.Sequential instead")
    y = module(given.x)
    return Passed(y[0], y[1], True) if isinstance(y, tuple) else given._replace(x=y)


def run(modules: Sequence[nn.Module | None], passed: Passed, flow: Flow) -> Passed:
    """Call the modules in turn. They are checked at every call, since any of them may have been changed."""
    present = [module for module in modules if module is not None]
    for place, module in enumerate(present):
        after = flow.through(links_of(module))
        before = passed.x
        passed = _call(module, passed, flow, present[place + 1 :])
        # A module that declares nothing has not resampled if it has kept the shape.
        is_same_audio = flow.domain is Domain.SAMPLES and after.domain is Domain.UNKNOWN
        flow = flow if is_same_audio and passed.x.shape == before.shape else after
    return passed


def call_on_frames(name: str, module: nn.Module | None, x: Tensor, lengths: Lengths) -> Tensor:
    """Run the module in the slot ``name``."""
    if module is None:
        return x
    y, _, returns_lengths = _call(module, Passed(x, lengths), Flow(Domain.SPECTRA, name), ())
    if returns_lengths or y.shape[:-1] != x.shape[:-1]:
        raise ValueError(
            f"{name} must keep the number of frames: put {_name(module)} after the front end, in a Sequential"
        )
    return y


def advance_child(module: Any, chunk: Tensor, lengths: Any, call: Call) -> tuple[Tensor, Any]:
    """Stream a module, or step it. Its state is the part of ``call`` under that one's prefix."""
    if module is None or isinstance(module := foreign.unwrapped(module), nn.Identity):
        return chunk, lengths
    if foreign.is_chain(module) and not isinstance(module, Layer):
        return advance_children(module, chunk, lengths, call)
    state = call.own_state()
    if call.together:
        y, new = foreign.method(module, "stream")(chunk, state or None, call.final)
    else:
        if call.is_trial:
            state = foreign.method(module, "initial_state")(len(chunk), chunk.shape[2] if chunk.ndim == 3 else None)
        y, lengths, new = foreign.method(module, "step")(chunk, state, lengths, call.final)
    for key in state.keys() - new.keys():
        call.new.pop(call.prefix + key, None)
    call.new.update({call.prefix + key: value for key, value in new.items()})
    return y, lengths


def advance_children(chain: nn.Module, chunk: Tensor, lengths: Any, call: Call) -> tuple[Tensor, Any]:
    for name, module in chain._modules.items():
        chunk, lengths = advance_child(module, chunk, lengths, call.part(name))
    return chunk, lengths
