"""Cutting a stretch of a fixed length out of each row."""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import Augmentation, drawn_within
from .._core.batch import Lengths, Padded, as_waveforms, zero_padding
from .._core.moves import Draws
from .._core.precision import to_device_of

_SHORT_ROWS = ("pad", "repeat")
_MOST_SAMPLES = 1 << 30
_checked_samples = partial(checks.integer, minimum=1, maximum=_MOST_SAMPLES)
_checked_short = partial(checks.choice, allowed=_SHORT_ROWS)


def _cropped(x: Tensor, lengths: Tensor, start: Tensor, samples: int, short: str) -> Padded:
    """The padding of the result holds anything."""
    places = start[:, None] + torch.arange(samples, device=x.device)
    if short == "repeat":
        places = places % lengths.clamp_min(1)[:, None]
        counts = torch.where(lengths > 0, samples, 0)
    else:
        counts = (lengths - start).clamp(0, samples)
    if x.shape[1] == 0:
        x = torch.nn.functional.pad(x, (0, 1))
    return x.gather(1, places.clamp(0, x.shape[1] - 1)), counts


def crop(
    x: Tensor, lengths: Lengths = None, *, samples: int, start: int | Tensor = 0, short: str = "pad"
) -> tuple[Tensor, Tensor]:
    """Cut a given stretch out of each row. :class:`torchnorm.Crop` draws where it starts.

    Args:
        x: ``(batch, samples)`` or ``(samples,)``.
        lengths: The number of samples in each row.
        samples: The length of the stretch.
        start: Its first sample: an integer, or a tensor with one for each row.
        short: A row that ends within the stretch is left so with ``"pad"``, and begins again with ``"repeat"``.

    Returns:
        The stretches, padded to ``samples``, and their lengths.

    Example:
        >>> torchnorm.functional.crop(torch.tensor([0.1, 0.2, 0.3]), samples=4, start=1, short="repeat")
        (tensor([0.2000, 0.3000, 0.1000, 0.2000]), tensor(4))
    """
    batch = as_waveforms(x, lengths)
    if isinstance(start, Tensor):
        if start.is_floating_point() or start.shape not in ((), batch.lengths.shape):
            raise ValueError(f"start must be one integer or one for each of the {len(batch.lengths)} rows")
        checks.finite_tensor("start", start, low=0)
        starts = to_device_of(start, batch.lengths).long().expand_as(batch.lengths)
    else:
        starts = torch.full_like(batch.lengths, checks.integer("start", start, maximum=_MOST_SAMPLES))
    settings = (_checked_samples("samples", samples), _checked_short("short", short))
    y, counts = _cropped(batch.data, batch.lengths, starts, *settings)
    return batch.restore(zero_padding(y, counts)), counts[0] if batch.single else counts


class Crop(Augmentation):
    """Cut a stretch of a fixed length out of each row, at a random place. It does nothing in ``eval()``.

    It returns ``(waveforms, lengths)``, and :class:`Sequential` passes the new lengths on.

    Args:
        samples: The length of the stretch.
        short: A shorter row keeps its own length with ``"pad"``. With ``"repeat"`` it is repeated up to ``samples``.
        p: The probability that a row is cut; the others stay whole.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)`` in. The output is padded to ``samples``, and with ``p`` below 1 to the
        input's padded length if that is more.

    Source:
        The training chunks of speaker models, as in Snyder and others, ICASSP 2018.

    Example:
        >>> y, lengths = torchnorm.Crop(300)(torch.zeros(2, 1000), [1000, 200])
        >>> y.shape, lengths
        (torch.Size([2, 300]), tensor([300, 200]))
    """

    changes_speech = True
    changes_length = True
    _shown = ("samples", "short", "p")
    _checks: ClassVar[Checks] = {**Augmentation._checks, "samples": _checked_samples, "short": _checked_short}

    def __init__(
        self, samples: int, short: str = "pad", p: float = 1.0, generator: torch.Generator | None = None
    ) -> None:
        super().__init__(p, generator)
        self.samples = samples
        self.short = short

    def _latest_start(self, lengths: Tensor) -> Tensor:
        return (lengths - self.samples).clamp_min(0)

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """The ``"start"`` of each row's stretch, in samples."""
        return {"start": self.integers(x, self._latest_start(lengths) + 1)}

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        start = drawn_within("start", draws["start"], 0, self._latest_start(lengths))
        return _cropped(x, lengths, start, self.samples, self.short)

    def time_map(self, lengths: Tensor, draws: Draws) -> tuple[float, Tensor]:
        return 1.0, -draws["start"]

    def _wraps(self) -> bool:
        return self.short == "repeat"
