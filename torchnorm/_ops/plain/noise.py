"""The noise estimate that all spectral layers share: from the leading frames, given, or tracked.

A tracked estimate follows ``N[t] = beta N[t-1] + (1 - beta) P[t]`` at quiet frames, and stays as it is at the others.
Which frames are quiet has no slope. With ``keep[t]`` equal to ``beta`` at a quiet frame and otherwise 1::

    total[t] = dN[t] + keep[t+1] total[t+1]
    dP[t] = (1 - keep[t]) total[t]
    dstart = keep[0] total[0]
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._core.batch import take_frames, valid_mask, zero_padding
from .filters import LINEAR_FILTER, smoothing_from_first_frame
from .scan import trailing_max

QUIET_SPAN = 128
QUIET_RATIO = 1.5
"""A frame is quiet if its level is at most this many times the lowest of the last ``QUIET_SPAN`` frames."""
NO_PHASE = 1e-15
"""A complex bin of a smaller magnitude has no phase, and gives 0."""


def magnitudes_of(spectrum: Tensor) -> Tensor:
    return spectrum.abs() if spectrum.is_complex() else spectrum


def with_phase(cleaned: Tensor, spectrum: Tensor, magnitudes: Tensor) -> Tensor:
    if not spectrum.is_complex():
        return cleaned
    return spectrum * torch.where(magnitudes < NO_PHASE, 0, cleaned / magnitudes.clamp_min(NO_PHASE))


def levels_of(magnitudes: Tensor) -> Tensor:
    return magnitudes.detach().mean(2, keepdim=True)


def first_estimate(magnitudes: Tensor, lengths: Tensor, noise_frames: int, noise: Tensor | None) -> Tensor:
    """The given ``noise``, of ``(1 or batch, bins)``, or else the mean of the leading frames."""
    if noise is not None:
        return noise[:, None]
    counts = lengths.clamp_max(noise_frames)
    index = torch.arange(noise_frames, device=lengths.device).clamp_max(magnitudes.shape[1] - 1)
    return zero_padding(magnitudes[:, index], counts).sum(1, keepdim=True) / counts.clamp_min(1)[:, None, None]


def quiet_frames(levels: Tensor) -> Tensor:
    return levels <= QUIET_RATIO * -trailing_max(-levels, QUIET_SPAN)


def track(magnitudes: Tensor, is_quiet: Tensor, start: Tensor, beta: float) -> Tensor:
    """Smooth the noise over the quiet frames.

    The detector does not depend on the estimate, so the quiet frames can be packed together and filtered at once.
    """
    rows, size, bins = magnitudes.shape
    quiet = is_quiet[:, :, 0]
    updates = quiet.cumsum(1)
    place = torch.where(quiet, updates, size + 1)[:, :, None].expand(rows, size, bins)  # the last place takes the rest
    packed = torch.cat([start.expand(rows, 1, bins), magnitudes.new_zeros(rows, size + 1, bins)], 1)
    packed = packed.scatter(1, place, magnitudes * quiet[:, :, None])
    return take_frames(LINEAR_FILTER(packed, updates[:, -1] + 1, smoothing_from_first_frame(beta)), updates)


def estimate(
    magnitudes: Tensor,
    lengths: Tensor,
    noise_frames: int,
    noise: Tensor | None,
    tracking: float | None,
) -> Tensor:
    """The noise's mean magnitude, broadcastable against ``magnitudes``, whose padding is 0."""
    start = first_estimate(magnitudes, lengths, noise_frames, noise)
    if tracking is None:
        return start
    levels = torch.where(valid_mask(magnitudes, lengths), levels_of(magnitudes), torch.inf)
    return track(magnitudes, quiet_frames(levels), start, tracking)


def clean_magnitudes(x: Tensor, lengths: Tensor, clean: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply ``clean`` to the magnitudes of a padded spectrum, and keep its phase if it has one."""
    spectrum = zero_padding(x, lengths)
    magnitudes = magnitudes_of(spectrum)
    return zero_padding(with_phase(clean(magnitudes), spectrum, magnitudes), lengths)
