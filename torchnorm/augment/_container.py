"""The base class of the augmentations that hold branches."""

import math
from functools import partial

from torch import Tensor, nn

from .._core.augmentation import Augmentation
from .._core.batch import Batch, Lengths, Padded, frames_for_kernels, waveforms_for_kernels
from .._core.branches import Branch
from .._core.calling import Step, run, steps_for
from .._core.chain import Flow, Link, combined, flattened, links_of
from .._core.declaration import Declaration, Domain
from .._core.internals import is_readable
from .._core.layer import Layer
from .._core.resolving import resolved

_FROM_THE_MOST_SPECIFIC = (Domain.SAMPLES, Domain.SPECTRA, Domain.FRAMES)


def _through(steps: list[Step], steps_without_rows: list[Step], x: Tensor, lengths: Tensor) -> Padded:
    has_no_rows = is_readable(x) and x.shape[0] == 0
    y, counts, _ = run(steps_without_rows if has_no_rows else steps, x, lengths)
    if not isinstance(counts, Tensor):
        raise TypeError("a module in a branch must keep the time axis, or return its lengths as a tensor")
    return y, counts


def _without_rows(branch: nn.Module) -> list[nn.Module]:
    """What is called even if no row has drawn the branch: our layers must draw, and DDP waits for all weights.

    Other modules may fail on an empty batch.
    """
    return [
        module
        for module in flattened(branch)
        if any(isinstance(part, Layer) for part in module.modules()) or list(module.parameters())
    ]


def _takes(links: list[Link]) -> Domain:
    return next((link.declared.takes for link in links if link.declared.takes is not Domain.UNKNOWN), Domain.UNKNOWN)


class Container(Augmentation):
    """Its branches are its children, named by their places. Each takes the same data, and gives what it takes."""

    changes_length = True  # so transform returns lengths; the layer itself does if a branch may change them

    _fixed = ("layers",)

    def _hold(self, layers: tuple[nn.Module, ...]) -> None:
        if not layers:
            raise ValueError(f"{type(self).__name__} needs at least one layer")
        for place, layer in enumerate(layers):
            if not isinstance(layer, nn.Module):
                cause = f"each of the layers of {type(self).__name__} must be a module, got a {type(layer).__name__}"
                raise TypeError(f"{cause}: unpack a list with *, or make it one branch with Sequential")
            self.add_module(str(place), layer)

    @property
    def layers(self) -> tuple[nn.Module, ...]:
        """The branches."""
        return tuple(layer for layer in self._modules.values() if layer is not None)

    @property
    def mixes_rows(self) -> bool:  # type: ignore[override]
        """Whether one of its layers does. Its branches then get all rows, on the CPU too."""
        parts = [part for layer in self.layers for part in flattened(layer)]
        return any(isinstance(part, Augmentation) and part.mixes_rows for part in parts)

    def _copies_of(self, branches: list[Declaration]) -> int:
        """The rows that come out for each one that goes in."""
        raise NotImplementedError

    def _check_that_it_fits(self, place: int, links: list[Link], flow: Flow) -> None:
        given = flow.through(links).domain
        declared = combined(links)
        has_become_frames = _takes(links) is Domain.SAMPLES and given not in (Domain.SAMPLES, Domain.UNKNOWN)
        if has_become_frames or not math.isclose(declared.stride, 1):
            raise ValueError(
                f"branch {place} of {type(self).__name__} must give what it takes, at the same rate: "
                "put a front end, a Stack or a Resample before or after it"
            )

    def _tell_log_unit(self, factor: float, given_by: str) -> None:
        for layer in self.layers:
            Flow(Domain.FRAMES, given_by, log_unit=factor).through(links_of(layer))

    def _input_flow(self, branches: list[list[Link]]) -> Flow:
        """What the branches ask of their input. The first that asks for something sets it for the others."""
        name = f"another branch of {type(self).__name__}"
        wanted = [_takes(links) for links in branches]
        domain = next((domain for domain in _FROM_THE_MOST_SPECIFIC if domain in wanted), Domain.UNKNOWN)
        rates = [combined(links).sample_rate for links in branches]
        return Flow(domain, name, next((rate for rate in rates if rate is not None), None), name)

    def _declaration(self) -> Declaration:
        branches = [links_of(layer) for layer in self.layers]
        flow = self._input_flow(branches)
        for place, links in enumerate(branches):
            self._check_that_it_fits(place, links, flow)
        declared = [combined(links) for links in branches]
        gives_features = any(each.gives is Domain.FRAMES for each in declared)
        copies = self._copies_of(declared)
        return Declaration(
            takes=flow.domain,
            gives=Domain.SAMPLES if flow.domain is Domain.SAMPLES else Domain.FRAMES if gives_features else None,
            sample_rate=flow.sample_rate,
            delay=None if self.training else 0,
            returns_lengths=any(each.returns_lengths for each in declared),
            copies=copies,
            take_log_unit=self._tell_log_unit,
        )

    def _steps(self) -> list[Branch]:
        flow = self._input_flow([links_of(layer) for layer in self.layers])
        return [
            partial(_through, steps_for([layer], flow), steps_for(_without_rows(layer), Flow()))
            for layer in self.layers
        ]

    def _branches(self) -> list[Branch]:
        return resolved(self, self._steps)

    def _form(self) -> tuple[Domain, bool]:
        declared = self._declaration()
        return declared.takes, declared.returns_lengths

    def _takes_audio(self, x: Tensor) -> bool:
        takes, _ = resolved(self, self._form)
        return x.ndim < 3 if takes is Domain.UNKNOWN else takes is Domain.SAMPLES

    def _returns_lengths(self) -> bool:
        return resolved(self, self._form)[1]

    def _batch(self, x: Tensor, lengths: Lengths) -> Batch:
        is_audio = not isinstance(x, Tensor) or self._takes_audio(x)
        return waveforms_for_kernels(x, lengths) if is_audio else frames_for_kernels(x, lengths)

    def _checked_chunk(self, chunk: Tensor, lengths: Lengths) -> Batch:
        if self.training:
            raise self._cannot_stream()
        return self._batch(chunk, lengths).widened()
