"""SpecAugment: a time warp, and masks over frames and over channels."""

from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation, drawn_within
from .._core.batch import Batch, Lengths, Padded, as_frames, zero_padding
from .._core.moves import Draws, Move, Warp
from .._core.precision import widen
from .._core.ranges import Count, count_range, ends_of
from .._ops.plain.draws import DRAW_MASKS, FIRST_MASK, MASKS_APPLIED, PARTS, Masks, masks_and_warp
from .._ops.plain.masking import MASKING, Masking

_PAPERS_WIDTH = 27
_PAPERS_COLUMNS = 80
_MOST_MASKS = 1000


def _checked_width(name: str, width: Any) -> Count | str | None:
    if isinstance(width, str):
        return checks.choice(name, width, ("auto",))
    return None if width is None else count_range(name, width)


def _masks(count: Count, width: Any, share: float, total_share: float | None, overhang: bool) -> Masks:
    fewest, number = ends_of(count)
    narrowest, widest = width if isinstance(width, tuple) else (0, width)
    total_parts = None if total_share is None else round(total_share * PARTS)
    draws = 2 * number + (fewest < number)
    return Masks(fewest, number, narrowest, widest, round(share * PARTS), total_parts, overhang, draws)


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


def _augment(
    x: Tensor, lengths: Tensor, frames: Tensor | None, channels: Tensor | None, warp: Tensor | None, fill: Any
) -> Tensor:
    settings = Masking(frames, channels, warp, 0.0 if fill == "mean" else fill, filling=None)
    if fill == "mean":
        total = zero_padding(widen(x), lengths).sum((1, 2))
        settings = settings._replace(filling=total / (lengths.clamp_min(1) * x.shape[2]))
    return MASKING(x, lengths, settings)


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
    return (
        x.clone() if batch.empty else batch.restore(_augment(batch.data, batch.lengths, frames, channels, warp, fill))
    )


class SpecAugment(Augmentation):
    """Warp and mask features at random. It does nothing in ``eval()``.

    Each row has its own draws. A mask's width is uniform from 0 to its limit, and it then falls anywhere inside the
    row's own length. The limit is the smaller of the absolute one and the share.

    Args:
        freq_masks: The number of masks over channels, or a range ``(low, high)`` from which each row draws it.
        freq_width: The most channels in a mask, or ``(least, most)``. ``"auto"`` is the paper's 27 for 80 channels or
            more, and the same share of fewer. None sets no absolute limit. A mask that could cover all is an error.
        freq_share: The largest share of the channels in a mask.
        time_masks: The number of masks over frames, or a range.
        time_width: The most frames in a mask, or ``(least, most)``. None sets no absolute limit.
        time_share: The largest share of the row's frames in one mask.
        time_warp: A random frame moves by up to so many frames, and the others stretch linearly. 0 turns it off.
            Rows of fewer than ``2 * time_warp + 3`` frames are not warped.
        fill: The value under the masks: a number, or the ``"mean"`` of the row. 0 suits normalized features.
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.
        time_total_share: The largest share of the row's frames in all its masks together. A row then gets only as
            many masks as that share needs, and they divide it equally.
        overhang: Let a mask start anywhere, and cut it off at the end of its axis.

    Shape:
        ``(batch, time, features)`` or ``(time, features)``, in and out.

    Source:
        Park and others, Interspeech 2019.

    Example:
        >>> masked = torchnorm.SpecAugment(freq_masks=0, time_masks=1, time_share=0.1)(torch.ones(8, 200, 80))
        >>> bool(((masked[:, :, 0] == 0).sum(1) <= 20).all())
        True
    """

    takes_frames = True
    _is_fused = True
    _shown = ("freq_masks", "freq_width", "time_masks", "time_width", "time_share", "time_warp")
    _checks: ClassVar[Checks] = {
        **Augmentation._checks,
        "freq_masks": partial(count_range, maximum=_MOST_MASKS),
        "freq_width": _checked_width,
        "freq_share": checks.fraction,
        "time_masks": partial(count_range, maximum=_MOST_MASKS),
        "time_width": checks.optional(count_range),
        "time_share": checks.fraction,
        "time_warp": checks.integer,
        "fill": _checked_fill,
        "time_total_share": checks.optional(checks.fraction),
        "overhang": checks.flag,
    }

    def __init__(
        self,
        freq_masks: int | tuple[int, int] = 2,
        freq_width: int | tuple[int, int] | str | None = "auto",
        freq_share: float = 1.0,
        time_masks: int | tuple[int, int] = 2,
        time_width: int | tuple[int, int] | None = 100,
        time_share: float = 0.2,
        time_warp: int = 5,
        fill: float | str = 0.0,
        p: float = 1.0,
        generator: torch.Generator | None = None,
        time_total_share: float | None = None,
        overhang: bool = False,
    ) -> None:
        super().__init__(p, generator)
        self.freq_masks = freq_masks
        self.freq_width = freq_width
        self.freq_share = freq_share
        self.time_masks = time_masks
        self.time_width = time_width
        self.time_share = time_share
        self.time_warp = time_warp
        self.fill = fill
        self.time_total_share = time_total_share
        self.overhang = overhang

    def _masks_for(self, columns: int) -> tuple[Masks, Masks]:
        """Those over frames, and those over channels."""
        width = self.freq_width
        if width == "auto":
            width = min(_PAPERS_WIDTH, _PAPERS_WIDTH * columns // _PAPERS_COLUMNS)
        of_frequency = _masks(self.freq_masks, width, self.freq_share, None, self.overhang)
        may_cover_all = self.freq_share == 1 and (of_frequency.widest is None or of_frequency.widest >= columns)
        if of_frequency.number and columns and may_cover_all:
            raise ValueError(
                f"one mask of SpecAugment can cover all the {columns} columns, which erases the whole utterance: "
                "give freq_width='auto' or a smaller one, or a freq_share such as 0.3"
            )
        of_time = _masks(self.time_masks, self.time_width, self.time_share, self.time_total_share, self.overhang)
        return of_time, of_frequency

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """``"frames"``, ``"channels"`` and ``"warp"``, as :func:`~torchnorm.functional.spec_augment` takes them."""
        of_time, of_frequency = self._masks_for(x.shape[2])
        numbers = self._numbers(FIRST_MASK + of_time.draws + of_frequency.draws, x)
        frames, channels, warp = masks_and_warp(numbers, lengths, x.shape[2], of_time, of_frequency, self.time_warp, 1)
        draws = {"applied": numbers[:, MASKS_APPLIED] < self.p, "frames": frames, "channels": channels}
        return {**draws, "warp": torch.minimum(warp, lengths[:, None])} if self.time_warp else draws

    def _warp(self, lengths: Tensor, draws: Draws) -> Tensor | None:
        if "warp" not in draws:
            return None
        return drawn_within("warp", draws["warp"], 0, lengths[:, None]) * draws["applied"][:, None]

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        applied = draws["applied"][:, None, None]
        frames = drawn_within("frames", draws["frames"], 0, lengths[:, None, None]) * applied
        channels = drawn_within("channels", draws["channels"], 0, x.shape[2]) * applied
        return _augment(x, lengths, frames, channels, self._warp(lengths, draws), self.fill)

    def _move(self, x: Tensor, lengths: Tensor, draws: Draws, y: Tensor) -> Move | None:
        warp = self._warp(lengths, draws)
        return None if warp is None else Warp(warp[:, 0], warp[:, 1], lengths)

    def _in_few_launches(self, batch: Batch) -> Padded:
        columns = batch.data.shape[2]
        of_time, of_frequency = self._masks_for(columns)
        numbers = self._numbers_of_a_call(FIRST_MASK + of_time.draws + of_frequency.draws, batch.data)
        settings = (columns, of_time, of_frequency, self.time_warp, self.p)
        lengths, frames, channels, warp = DRAW_MASKS(numbers, batch, *settings)
        return _augment(batch.data, lengths, frames, channels, warp if self.time_warp else None, self.fill), lengths
