"""``pad_to``: zeros bring all rows to one length. Their frames are all alike, so only a few are computed."""

import torch
from torch import Tensor, nn

from .._core.batch import Batch, take_frames
from .._core.calling import Slot
from .._core.fixed_length import with_filling_of, within_limit
from ._design import Design


def with_some_silence(batch: Batch, design: Design) -> Batch:
    """Each row with enough zeros that its last frame holds nothing else, unless it reaches ``pad_to`` first."""
    assert design.pad_to is not None
    remedy = "split the recording, or set pad_to=None for the features of its whole length"
    refusal = f"pad_to={design.pad_to}, and it is not cropped: {remedy}"
    lengths = within_limit(batch.lengths, design.pad_to, "samples", refusal)
    silence = design.framing.silence
    data = nn.functional.pad(batch.masked(), (0, silence))
    return batch._replace(data=data, lengths=(lengths + silence).clamp_max(design.pad_to))


def call_on_own_frames(slot: Slot, x: Tensor, own_counts: Tensor) -> Tensor:
    """Run a slot. The frames of the added zeros go around it."""
    y = slot(x, own_counts)
    if y.shape != x.shape:
        raise ValueError(f"with pad_to, {slot.name} must keep the number of columns: put it after the front end")
    return with_filling_of(x, y, own_counts)


def with_all_silence(x: Tensor, counts: Tensor, design: Design) -> tuple[Tensor, Tensor]:
    """Repeat each row's last frame up to the number of frames in ``pad_to`` samples."""
    assert design.pad_to is not None
    samples = design.pad_to + design.edges.left + design.edges.right
    total = design.framing.frame_counts(samples)
    index = torch.minimum(torch.arange(total, device=x.device), counts[:, None] - 1)
    return take_frames(x, index), torch.full_like(counts, total)
