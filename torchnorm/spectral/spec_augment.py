"""SpecAugment: a time warp, and masks over frames and over channels."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Batch, Lengths, as_frames, frames_for_kernels, zero_padding
from .._core.declaration import Declaration, Domain
from .._core.precision import widen
from .._core.random import Augmentation
from .._ops.plain.draws import DRAW_MASKS, FIRST_MASK, PARTS, Masks
from .._ops.plain.masking import MASKING, Masking

_PAPERS_WIDTH = 27
_PAPERS_COLUMNS = 80


def _checked_width(name: str, width: Any) -> int | str | None:
    return checks.choice(name, width, ("auto",)) if isinstance(width, str) else checks.optional_integer(name, width)


def _checked_fill(name: str, fill: Any) -> float | str:
    return checks.choice(name, fill, ("mean",)) if isinstance(fill, str) else checks.number(name, fill)


def _checked_pairs(name: str, pairs: Tensor | None, batch: Batch, axes: int) -> Tensor | None:
    """Integer pairs, with ``axes`` axes after the batch's."""
    if pairs is None:
        return None
    pairs = checks.tensor(name, checks.from_numpy(pairs))
    if pairs.is_floating_point():
        raise TypeError(f"{name} must hold integers, got {pairs.dtype}")
    rows = batch.data.shape[0]
    if pairs.shape[-1:] != (2,) or pairs.ndim < axes or pairs.shape[:-axes] not in ((), (1,), (rows,)):
        shape = "(batch, 2)" if axes == 1 else "(batch, masks, 2)"
        raise ValueError(f"{name} must be {shape} for {rows} rows, got shape {tuple(pairs.shape)}")
    return pairs.to(batch.data.device, torch.int64).expand(rows, *pairs.shape[-axes:])


def _augment(batch: Batch, frames: Tensor | None, channels: Tensor | None, warp: Tensor | None, fill: Any) -> Tensor:
    settings = Masking(frames, channels, warp, 0.0 if fill == "mean" else fill, filling=None)
    if fill == "mean":
        total = zero_padding(widen(batch.data), batch.lengths).sum((1, 2))
        settings = settings._replace(filling=total / (batch.lengths.clamp_min(1) * batch.data.shape[2]))
    return batch.restore(MASKING(batch.data, batch.lengths, settings))


def spec_augment(
    x: Tensor,
    lengths: Lengths = None,
    *,
    frames: Tensor | None = None,
    channels: Tensor | None = None,
    warp: Tensor | None = None,
    fill: float | str = 0.0,
) -> Tensor:
    """Apply a given time warp, and then given masks. :class:`torchnorm.SpecAugment` draws them.

    Args:
        x: ``(batch, time, features)`` or ``(time, features)``. The result has the same shape.
        lengths: The number of frames in each row.
        frames: The time masks as integers of ``(batch, masks, 2)``: each one's first frame, and the one after its last.
        channels: The frequency masks, likewise.
        warp: Integers of ``(batch, 2)``: a frame, and the place that it moves to.
        fill: The value under the masks: a number, or the ``"mean"`` of the row.

    Without the batch axis, ``frames``, ``channels`` and ``warp`` apply to all rows.

    Example:
        >>> torchnorm.functional.spec_augment(torch.ones(4, 1), frames=torch.tensor([[1, 3]])).flatten()
        tensor([1., 0., 0., 1.])
    """
    batch = as_frames(x, lengths)
    frames = _checked_pairs("frames", frames, batch, 2)
    channels = _checked_pairs("channels", channels, batch, 2)
    warp = _checked_pairs("warp", warp, batch, 1)
    fill = _checked_fill("fill", fill)
    return x.clone() if batch.empty else _augment(batch, frames, channels, warp, fill)


class SpecAugment(Augmentation):
    """Warp and mask features at random. It does nothing in ``eval()``.

    Each row has its own draws. A mask's width is uniform from 0 to its limit, and it then falls anywhere inside the
    row's own length. The limit is the smaller of the absolute one and the share.

    Args:
        freq_masks: The number of masks over channels.
        freq_width: The most channels in a mask. ``"auto"`` is the paper's 27 for 80 channels or more, and the same
            share of fewer. None sets no absolute limit. A mask that could cover all the channels is an error.
        freq_share: The largest share of the channels in a mask.
        time_masks: The number of masks over frames.
        time_width: The most frames in a mask; None sets no absolute limit.
        time_share: The largest share of the row's frames in a mask.
        time_warp: A random frame moves by up to so many frames, and the others stretch linearly. 0 turns it off.
            Rows of fewer than ``2 * time_warp + 3`` frames are not warped.
        fill: The value under the masks: a number, or the ``"mean"`` of the row. 0 suits normalized features.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Park and others, Interspeech 2019.

    Example:
        >>> masked = torchnorm.SpecAugment(freq_masks=0, time_masks=1, time_share=0.1)(torch.ones(8, 200, 80))
        >>> bool(((masked[:, :, 0] == 0).sum(1) <= 20).all())
        True
    """

    _shown = ("freq_masks", "freq_width", "time_masks", "time_width", "time_share", "time_warp")
    _checks: ClassVar[Checks] = {
        **Augmentation._checks,
        "freq_masks": partial(checks.integer, maximum=1000),
        "freq_width": _checked_width,
        "freq_share": checks.fraction,
        "time_masks": partial(checks.integer, maximum=1000),
        "time_width": checks.optional_integer,
        "time_share": checks.fraction,
        "time_warp": checks.integer,
        "fill": _checked_fill,
    }

    def __init__(
        self,
        freq_masks: int = 2,
        freq_width: int | str | None = "auto",
        freq_share: float = 1.0,
        time_masks: int = 2,
        time_width: int | None = 100,
        time_share: float = 0.2,
        time_warp: int = 5,
        fill: float | str = 0.0,
        p: float = 1.0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.freq_masks = freq_masks
        self.freq_width = freq_width
        self.freq_share = freq_share
        self.time_masks = time_masks
        self.time_width = time_width
        self.time_share = time_share
        self.time_warp = time_warp
        self.fill = fill
        self.p = p
        self.generator = generator

    def _declaration(self) -> Declaration:
        return super()._declaration()._replace(takes=Domain.FRAMES, gives=None)

    def _widest_frequency_mask(self, columns: int) -> Any:
        if self.freq_width != "auto":
            return self.freq_width
        return min(_PAPERS_WIDTH, _PAPERS_WIDTH * columns // _PAPERS_COLUMNS)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        batch = frames_for_kernels(x, lengths)
        if not self.training or batch.empty:
            return batch.restore(batch.checked().masked())
        columns = x.shape[-1]
        widest = self._widest_frequency_mask(columns)
        if self.freq_masks and self.freq_share == 1 and (widest is None or widest >= columns):
            raise ValueError(
                f"one mask of SpecAugment can cover all the {columns} columns, which erases the whole utterance: "
                "give freq_width='auto' or a smaller one, or a freq_share such as 0.3"
            )
        draws = self._draws.uniform(FIRST_MASK + 2 * (self.time_masks + self.freq_masks), batch.data)
        of_time = Masks(self.time_masks, self.time_width, round(self.time_share * PARTS))
        of_frequency = Masks(self.freq_masks, widest, round(self.freq_share * PARTS))
        settings = (columns, of_time, of_frequency, self.time_warp, self.p)
        checked, frames, channels, warp = DRAW_MASKS(draws, batch, *settings)
        return _augment(batch.with_lengths(checked), frames, channels, warp if self.time_warp else None, self.fill)
