"""Reverberation by the impulse responses of rooms."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.augmentation import drawn_within
from .._core.batch import Lengths, as_waveforms
from .._core.declaration import Declaration
from .._core.moves import Draws, Move
from .._core.precision import cast_like, to_device_of
from .._core.ranges import pick
from .._ops.plain.convolution import REVERBERATION, Room
from .._ops.plain.mixing import Stretches
from ._filters import checked_responses
from ._rooms import into_room, room_of
from ._sounds import Recordings
from ._with_sounds import RECORDINGS, WithSounds
from .sound_bank import SoundBank

_ALIGNMENTS = ("direct", "peak")
_APPLIED, _WHICH = range(2)  # the columns of the draws


def reverb(
    x: Tensor,
    lengths: Lengths = None,
    *,
    impulse_response: Tensor,
    align: str = "direct",
    sample_rate: float = 16000,
) -> Tensor:
    """Convolve each row with a room's impulse response, without a delay and without a change of level.

    Args:
        x: ``(batch, samples)`` or ``(samples,)``. The result has the same shape.
        lengths: The number of samples in each row.
        impulse_response: ``(taps,)``, or ``(batch, taps)`` for a room for each row.
        align: The tap that comes without a delay is that of the ``"direct"`` sound, or the ``"peak"``.
        sample_rate: The sample rate of the waveforms and of the response, in Hz.

    Example:
        >>> click, room = torch.tensor([0.5, 0.0, 0.0]), torch.tensor([0.0, 0.0, 4.0, 3.0])
        >>> torchnorm.functional.reverb(click, impulse_response=room).round(decimals=4).abs()
        tensor([0.4000, 0.3000, 0.0000])
    """
    batch = as_waveforms(x, lengths)
    rows = batch.data.shape[0]
    impulse_response = checked_responses("impulse_response", impulse_response, batch.data.shape[0])
    shape = tuple(impulse_response.shape)
    if shape[:-1] not in ((), (1,), (rows,)):
        raise ValueError(f"impulse_response must be (taps,) or (batch, taps) for {rows} rows, got shape {shape}")
    align = checks.choice("align", align, _ALIGNMENTS)
    sample_rate = checks.sample_rate("sample_rate", sample_rate)
    if batch.empty:
        return x.clone()
    responses = Stretches.of_rows(cast_like(impulse_response, batch.data).expand(rows, -1))
    every_row = torch.ones_like(batch.lengths, dtype=torch.bool)
    room = room_of(responses, shape[-1], every_row, align, sample_rate)
    return batch.restore(REVERBERATION(batch.data, batch.lengths, room))


class Reverb(WithSounds):
    """Put each row in a random room. It does nothing in ``eval()``.

    The direct sound is not delayed, so frame labels stay valid. Each row keeps its length and its RMS level; the
    reverberation past its end is dropped.

    Args:
        impulse_responses: A :class:`SoundBank`, or the paths to make one from. Or tensors or arrays at the speech's
            rate: a list of them, or one of ``(taps,)`` or ``(count, taps)``.
        p: The probability that a row is changed.
        align: ``"direct"`` finds the direct sound as the strongest tap in the millisecond after the response first
            reaches half its peak. ``"peak"`` takes the peak itself, which in a large room can be a reflection.
        sample_rate: The sample rate of the waveforms, in Hz. None is a given bank's, or else 16000.
        generator: The source of the draws; None is PyTorch's default one.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        Ko and others, ICASSP 2017.

    Example:
        >>> room = torch.randn(4000) * 0.999 ** torch.arange(4000)
        >>> speech = 0.1 * torch.randn(16000)
        >>> round(float(torchnorm.Reverb(room)(speech).norm() / speech.norm()), 3)
        1.0
    """

    _shown = ("p", "align")
    _checks: ClassVar[Checks] = {
        **WithSounds._checks,
        "impulse_responses": RECORDINGS,
        "align": partial(checks.choice, allowed=_ALIGNMENTS),
    }
    align: str

    def __init__(
        self,
        impulse_responses: Recordings,
        p: float = 1.0,
        align: str = "direct",
        sample_rate: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self._set_arguments(locals())

    @property
    def impulse_responses(self) -> SoundBank | Sequence[Tensor]:
        """The bank; or the tensors, in float32 on the host."""
        return self._sounds.recordings

    def _declaration(self) -> Declaration:
        return self._declared_with_rate(self.align == "direct")  # it is sought within a millisecond

    def draw(self, x: Tensor, lengths: Tensor) -> Draws:
        """Each row's ``"impulse_response"``, by its number."""
        numbers = self._numbers(2, x)
        applied = to_device_of(numbers[:, _APPLIED] < self.p, x)
        return {"applied": applied, "impulse_response": pick(numbers[:, _WHICH], self._sounds.count)}

    def _drawn_room(self, x: Tensor, draws: Draws) -> Room:
        clip = drawn_within("impulse_response", draws["impulse_response"], 0, self._sounds.count - 1)
        start = torch.zeros_like(draws["applied"], dtype=torch.int64)
        responses = self._sounds.stretches(clip, start, x, self._sounds.longest, torch.zeros_like(clip))
        return room_of(responses, self._sounds.longest, draws["applied"], self.align, self.sample_rate)

    def transform(self, x: Tensor, lengths: Tensor, draws: Draws) -> Tensor:
        return REVERBERATION(x, lengths, self._drawn_room(x, draws))

    def _move(self, x: Tensor, lengths: Tensor, draws: Draws, y: Tensor) -> Move | None:
        return into_room(x, self._drawn_room(x, draws), self.sample_rate) if x.numel() else None

    def _as_written(self, key: str, value: Any) -> Any:
        return self._sounds.name_of(value)
