"""Reading the declarations of any modules in a row, and checking that each can take what the one before it gives."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import nn

from . import foreign
from .declaration import NOTHING, Declaration, Domain
from .layer import Layer

SAME_RATE = 0.01
"""Rates within this share of each other count as equal. HTK's are rounded: a period of 227 stands for 44.1 kHz."""


class Link(NamedTuple):
    name: str
    """For messages."""
    declared: Declaration


def flattened(module: nn.Module | None) -> list[nn.Module]:
    """The modules that run one after another, without their chains and wrappers."""
    if module is None or isinstance(module := foreign.unwrapped(module), nn.Identity):
        return []
    if foreign.is_chain(module):
        return [part for child in module._modules.values() for part in flattened(child)]
    return [module]


def links_of(module: nn.Module | None) -> list[Link]:
    return [
        Link(type(part).__name__, part._declaration() if isinstance(part, Layer) else foreign.declaration_for(part))
        for part in flattened(module)
    ]


def combined(links: Iterable[Link]) -> Declaration:
    total = NOTHING
    for link in links:
        total = total.then(link.declared)
    return total


def declaration_of(module: nn.Module | None) -> Declaration:
    return combined(links_of(module))


class Flow(NamedTuple):
    """What is known of the data at one place in a chain, and which layers it is known from."""

    domain: Domain = Domain.UNKNOWN
    given_by: str = ""
    sample_rate: float | None = None
    rate_from: str = ""
    log_unit: float | None = None

    def through(self, links: Iterable[Link]) -> "Flow":
        """Check that the data fits each link in turn, and return what comes out of the last."""
        flow = self
        for link in links:
            flow._check_domain(link)
            if link.declared.take_log_unit is not None and flow.log_unit is not None:
                link.declared.take_log_unit(flow.log_unit, flow.given_by)
            flow = flow._with_rate_after(link)
            if link.declared.gives is not None:
                flow = flow._replace(
                    domain=link.declared.gives, given_by=link.name, log_unit=link.declared.gives_log_unit
                )
        return flow

    def _check_domain(self, link: Link) -> None:
        takes = link.declared.takes
        if takes in (self.domain, Domain.UNKNOWN) or self.domain is Domain.UNKNOWN:
            return
        mismatch = f"{link.name} takes {takes.value}, but {self.given_by} gives it {self.domain.value}"
        if takes is Domain.SAMPLES or self.domain is Domain.SAMPLES:
            raise ValueError(f"{mismatch}: put the layers for waveforms first, then one front end, then the others")
        if self.domain is Domain.TRANSPOSED:
            raise ValueError(f"{mismatch}: use torchnorm.LogMel, which gives (batch, time, features)")
        if takes is Domain.SPECTRA:
            remedy = f"logarithms and normalizations must come after {link.name}"
            raise ValueError(f"{mismatch}, which can be negative: {remedy}")

    def _with_rate_after(self, link: Link) -> "Flow":
        declared = link.declared
        flow = self
        if declared.sample_rate is not None:
            flow._check_rate(link.name, declared.sample_rate)
            flow = flow._replace(sample_rate=declared.sample_rate, rate_from=link.name)
        may_give_audio = declared.gives in (Domain.SAMPLES, Domain.UNKNOWN, None)
        if flow.sample_rate is None or declared.may_resample or not may_give_audio:
            return flow._replace(sample_rate=None)
        return flow._replace(sample_rate=flow.sample_rate / declared.stride)

    def _check_rate(self, name: str, rate: float) -> None:
        if self.sample_rate is not None and abs(rate / self.sample_rate - 1) >= SAME_RATE:
            raise ValueError(
                f"{self.rate_from} gives audio at {self.sample_rate:.0f} Hz, but {name} has {rate:.0f} Hz: "
                "give them one sample_rate, or put a torchnorm.Resample between them"
            )
