"""The search for a speaker's VTLN factor."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._core.batch import Lengths, as_waveforms
from .._core.constants import host_copy
from .._core.precision import cast_like
from ..frontend._engine import Engine
from ._mixture_checks import require_single
from .gmm import DiagonalGMM

_USUAL_FACTORS = [percent / 100 for percent in range(80, 121, 2)]


def estimate_warp(
    waveform: Tensor,
    lengths: Lengths = None,
    *,
    front_end: Engine,
    gmm: DiagonalGMM,
    speakers: Sequence[Hashable] | Tensor | None = None,
    factors: Sequence[float] | Tensor | None = None,
) -> Tensor:
    """The factor whose features are likeliest under ``gmm``, for each row; pass it to the front end as ``warp``.

    All factors go through the front end in one batch. Higher formants, as from a shorter vocal tract, give a factor
    under 1. Give the front end a :class:`CMVN`: without it, a warp that only shrinks the features looks likelier.

    Args:
        waveform: ``(batch, samples)`` or ``(samples,)``.
        lengths: The number of valid samples in each row.
        front_end: The front end that makes the normalized features that ``gmm`` was fitted to.
        gmm: A single mixture.
        speakers: A name for each row. Rows of one speaker pool their evidence and get one factor.
        factors: The grid; None is 0.80 to 1.20 in steps of 0.02. A tie goes to the factor nearest 1.

    Example:
        >>> front, audio = torchnorm.FrontEnd(kind="MFCC", normalize=torchnorm.CMVN()), 0.1 * torch.randn(3, 8000)
        >>> gmm = torchnorm.adaptation.DiagonalGMM(2, 12).fit([front(audio)], iterations=2)
        >>> torchnorm.adaptation.estimate_warp(audio, front_end=front, gmm=gmm, speakers=["a", "b", "a"]).shape
        torch.Size([3])
    """
    batch = as_waveforms(waveform, lengths)
    rows = len(batch.lengths)
    grid = cast_like(host_copy(_USUAL_FACTORS if factors is None else factors), batch.data)
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"factors must be a non-empty list of numbers, got shape {tuple(grid.shape)}")
    require_single(gmm)
    if speakers is not None and len(speakers) != rows:
        raise ValueError(f"speakers must name each of the {rows} rows, got {len(speakers)} names")
    grid = grid[(grid - 1).abs().argsort(stable=True)]
    with torch.no_grad():
        features = front_end(
            batch.data.repeat(len(grid), 1), batch.lengths.repeat(len(grid)), grid.repeat_interleave(rows)
        )
        scores = gmm(*features).sum(1).reshape(len(grid), rows)
    if speakers is not None:
        if not isinstance(speakers, Tensor):
            names = list(speakers)
            speakers = torch.tensor([names.index(name) for name in names], device="cpu")
        speakers = speakers.to(scores.device)
        scores = torch.where(speakers[:, None] == speakers, scores[:, None], 0).sum(2)
    best = grid[scores.argmax(0)]
    return best[0] if batch.single else best
