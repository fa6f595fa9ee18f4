"""Checking the mixture that a layer is given."""

from typing import Any

from .gmm import DiagonalGMM


def checked_gmm(name: str, gmm: Any) -> DiagonalGMM:
    if not isinstance(gmm, DiagonalGMM):
        raise TypeError(f"{name} must be a DiagonalGMM, got {gmm!r}")
    return gmm


def require_single(gmm: DiagonalGMM) -> DiagonalGMM:
    if gmm.num_mixtures is not None:
        raise ValueError("gmm must be a single mixture, with num_mixtures=None")
    return gmm
