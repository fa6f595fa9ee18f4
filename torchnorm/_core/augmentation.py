"""The base class of the augmentations."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, ClassVar

import torch
from torch import Tensor

from . import checks
from .arguments import Checks
from .batch import Batch, Lengths, Padded, frames_for_kernels, waveforms_for_kernels, zero_padding
from .branches import one_for_each_row, selections_of, unchanged
from .context import context
from .declaration import Declaration, Domain
from .fixed_length import own_counts_of, with_filling_of, with_own_counts
from .internals import asserted, is_readable
from .layer import Layer
from .moves import Draws, Linear, Move, OfSpeech
from .pieces import Piece
from .random import GENERATOR, RandomSource, generator_of
from .ranges import Range, pick, within
from .record import APPLIED, add_move
from .streaming import Call


def _with_zero_padding(x: Tensor, lengths: Tensor) -> Tensor:
    is_full = is_readable(lengths) and min(lengths.tolist(), default=0) == x.shape[1]
    return x if is_full else zero_padding(x, lengths)


def drawn_within(name: str, values: Tensor, low: Any, high: Any) -> Tensor:
    """Draws that may have been given by the user, for whom ``transform`` must not read outside its tensors."""
    if context.record is None:
        return values
    are_right = (values >= low) & (values <= high)
    message = f"the draws of {name!r} do not fit this layer and these lengths"
    if not is_readable(are_right):
        return asserted(values, are_right, message)
    if not are_right.all():
        raise ValueError(f"{message}, in row {int(are_right.logical_not().nonzero()[0, 0])}")
    return values


def counted_rows(draws: Draws) -> Tensor:
    """The rows whose result is kept. In a branch on a GPU, the others are computed too."""
    mask = None if context.selection is None else context.selection.mask
    return torch.ones_like(draws[APPLIED]) if mask is None else mask


class Augmentation(Layer):
    """The base of the augmentations, and of your own. A subclass defines :meth:`draw` and :meth:`transform`.

    The base then takes care of ``p``, of doing nothing in ``eval()``, of the padding, of half precision and int16, of
    other draws in each rank and worker, and of ``run`` with its replay. Keep each argument of the constructor in an
    attribute of its name, and ``to_config`` describes the layer.

    Args:
        p: The probability that a row is changed.
        generator: The source of the draws; None is PyTorch's default one.

    Attributes:
        takes_frames: It works on ``(batch, time, features)``, and not on ``(batch, samples)``.
        changes_speech: It changes the speech itself, as a gain does, so ``follow`` applies it to the target too.
            Otherwise it counts as a corruption, as a noise does.
        changes_length: ``transform`` returns ``(output, lengths)``, and so does the layer.
        mixes_rows: A row's result depends on other rows, so ``transform`` gets even those that are not applied.
        sample_rate: The rate of the waveforms, if the result depends on it. A chain then checks it.

    Source:
        The division into drawing and applying is that of torchvision's transforms.

    Example:
        >>> class Flip(torchnorm.Augmentation):
        ...     changes_speech = True
        ...     def draw(self, x, lengths):
        ...         return {"sign": 2 * self.integers(x, 2) - 1}
        ...     def transform(self, x, lengths, draws):
        ...         return x * draws["sign"][:, None]
        >>> result = Flip().run(torch.ones(4, 100))
        >>> torch.equal(result.x[:, 0].long(), result.draws[""]["sign"])
        True
    """

    takes_frames = False
    changes_speech = False
    changes_length = False
    mixes_rows = False
    sample_rate: Any = None
    generator = property(generator_of)
    p: float
    _source: RandomSource
    _checks: ClassVar[Checks] = {"p": checks.fraction, "generator": GENERATOR}
    _streaming_hint = "call eval(), in which it does nothing, or apply it before streaming"
    _is_fused = False
    """Its ``transform`` never reads the padding, writes zeros there, and leaves out the rows that are not applied."""
    _when_idle: Mapping[str, float] = MappingProxyType({})
    """What ``run`` reports for the rows that are not applied, where that is not 0."""

    def __init__(self, p: float = 1.0, generator: torch.Generator | None = None) -> None:
        super().__init__()
        # A subclass has not set its own arguments yet, so nothing can be derived from them.
        self._assign("p", checks.fraction("p", p))
        self._assign(GENERATOR.attribute, GENERATOR.check("generator", generator))

    def draw(self, x: Tensor, lengths: Tensor) -> dict[str, Tensor]:
        """Draw what is to be done, with :meth:`uniform` and :meth:`integers`.

        Args:
            x: The batch, in float32 or float64 and with zeros in the padding.
            lengths: The length of each row, on the device of ``x``.

        Returns:
            Tensors with one value for each row, in real units. The base adds ``"applied"``.
        """
        raise NotImplementedError(f"{type(self).__name__} must define draw")

    def transform(self, x: Tensor, lengths: Tensor, draws: dict[str, Tensor]) -> Any:
        """Apply the draws, without drawing more. On the CPU it may get only the rows that are applied.

        Args:
            x: As for :meth:`draw`. It must not be changed in place.
            lengths: The length of each row.
            draws: What :meth:`draw` gave for these rows.

        Returns:
            The new batch, whose padding may hold anything.
        """
        raise NotImplementedError(f"{type(self).__name__} must define transform")

    def time_map(self, lengths: Tensor, draws: dict[str, Tensor]) -> tuple[Any, Any] | None:
        """For a layer that moves time, so that labels follow: what lies at ``t`` goes to ``scale * t + offset``.

        Args:
            lengths: The length of each row, before the change.
            draws: What :meth:`draw` gave for these rows.

        Returns:
            The scale and the offset, each a number or one for each row. None means that nothing moves.
        """
        return None

    def uniform(self, x: Tensor, bounds: Range = (0.0, 1.0)) -> Tensor:
        """A random number for each row of ``x``.

        Args:
            x: The batch.
            bounds: ``(low, high)``, or one number.
        """
        return within(
            (bounds, bounds) if isinstance(bounds, (int, float)) else bounds, self._source.uniform(1, x)[:, 0]
        )

    def integers(self, x: Tensor, count: int | Tensor) -> Tensor:
        """A random integer from 0 to ``count - 1`` for each row of ``x``.

        Args:
            x: The batch.
            count: One number, or one for each row.
        """
        return pick(self.uniform(x), count)

    def _declaration(self) -> Declaration:
        return Declaration(
            takes=Domain.FRAMES if self.takes_frames else Domain.SAMPLES,
            gives=None if self.takes_frames else Domain.SAMPLES,
            sample_rate=self.sample_rate,
            delay=None if self.training else 0,
            returns_lengths=self.changes_length,
        )

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        """It streams in ``eval()``, so that a trained chain can go live whole."""
        return chunk.with_data(chunk.data.clone())

    def _as_written(self, key: str, value: Any) -> Any:
        """One row's draw as ``draws.jsonl`` has it, where a file stands by its name and not by its number."""
        return value

    def _wraps(self) -> bool:
        """Whether an output from beyond one end of a row comes from the other end."""
        return False

    def _move(self, x: Tensor, lengths: Tensor, draws: Draws, y: Tensor) -> Move | None:
        """How ``transform`` has moved time and level on its way from ``x`` to ``y``."""

        def follow(audio: Tensor, counts: Tensor, room: str) -> Padded:
            return self._transformed(audio, counts, draws)

        if (line := self.time_map(lengths, draws)) is not None:
            return Linear(follow, (x.shape[1], y.shape[1]), lengths, *line, wraps=self._wraps())
        return OfSpeech(follow) if self.changes_speech else None

    def _transformed(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        if x.numel() == 0 and not self.changes_length:
            return x.clone(), lengths
        result = self.transform(x, lengths, draws)
        y, counts = result if self.changes_length else (result, lengths)
        if not isinstance(y, Tensor) or (not self.changes_length and y.shape != x.shape):
            raise ValueError(
                f"{type(self).__name__}.transform must return a tensor of its input's shape, "
                "or set changes_length = True and return (output, lengths)"
            )
        return y if self._is_fused else _with_zero_padding(y.to(x.dtype), counts), counts

    def _with_its_move(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        y, counts = self._transformed(x, lengths, draws)
        if context.record is not None and (move := self._move(x, lengths, draws, y)) is not None:
            add_move(move)
        return y, counts

    def _on_applied_rows(self, x: Tensor, lengths: Tensor, draws: Draws) -> Padded:
        applied, others = selections_of([draws[APPLIED], ~draws[APPLIED]], x, self.mixes_rows)

        def changed(own: Tensor, counts: Tensor) -> Padded:
            return self._with_its_move(own, counts, {key: applied.take(values) for key, values in draws.items()})

        return one_for_each_row([changed, unchanged], [applied, others], x, lengths)

    def _drawn(self, x: Tensor, lengths: Tensor, is_replayed: bool) -> Draws:
        self._source.begin_call(x, is_replayed)
        draws = self.draw(x, lengths)
        if APPLIED not in draws:
            draws = {APPLIED: self.uniform(x) < self.p, **draws}
        self._source.end_call()
        for key, values in draws.items():
            if not isinstance(values, Tensor) or values.shape[:1] != x.shape[:1]:
                raise ValueError(f"{type(self).__name__}.draw must give {key!r} as a tensor with a value for each row")
        return draws if context.record is None else context.record.drawn(self, draws, x, self._when_idle)

    def _augmented(self, batch: Batch, given: Draws | None = None) -> Padded:
        """``given`` are the arguments of ``forward`` that replace draws."""
        batch = batch.widened()
        lengths = batch.lengths
        x = batch.data if self._is_fused else _with_zero_padding(batch.data, lengths)
        is_replayed = context.record is not None and context.record.replays(self)
        draws = {**self._drawn(x, lengths, is_replayed), **(given or {})}
        # In a replay, even a layer with p=1 may be told to leave a row alone.
        may_leave_rows = self.p < 1 or (is_replayed and not _are_surely_all(draws[APPLIED], self._returns_lengths()))
        if may_leave_rows and not self._is_fused:
            return self._on_applied_rows(x, lengths, draws)
        y, counts = self._with_its_move(x, lengths, draws)
        return y.clone() if y is batch.data else y, counts

    def _in_few_launches(self, batch: Batch) -> Padded:
        """``_augmented`` where nobody sees the draws, so that a kernel can go from random numbers to its settings."""
        return self._augmented(batch)

    def _numbers_of_a_call(self, count: int, x: Tensor) -> Tensor:
        """For ``_in_few_launches``, which draws only once."""
        self._source.begin_call(x)
        numbers = self._numbers(count, x)
        self._source.end_call()
        return numbers

    def _numbers(self, count: int, x: Tensor) -> Tensor:
        """``(rows, count)``, uniform from 0 to 1."""
        return self._source.uniform(count, x)

    def _batch(self, x: Tensor, lengths: Lengths) -> Batch:
        return frames_for_kernels(x, lengths) if self.takes_frames else waveforms_for_kernels(x, lengths)

    def _returns_lengths(self) -> bool:
        return self.changes_length

    def _in_form_of(self, batch: Batch, y: Tensor, counts: Tensor) -> Any:
        if not self._returns_lengths():
            return batch.restore(y)
        if y.shape[0] != batch.data.shape[0]:
            batch = batch._replace(single=False)
        return batch.restore(y), counts[0] if batch.single else counts

    def _forward(self, batch: Batch, given: Draws | None = None) -> Any:
        if not self.training:
            batch = batch.checked()
            return self._in_form_of(batch, batch.masked(), batch.lengths.clone())
        is_as_we_wrote_it = type(self).__module__.startswith("torchnorm.")
        if context.record is None and given is None and is_as_we_wrote_it and not (batch.empty or batch.single):
            return self._in_form_of(batch, *self._in_few_launches(batch))
        return self._in_form_of(batch, *self._augmented(batch, given))

    def _on_own_frames(self, x: Tensor, lengths: Lengths, own_counts: Tensor) -> Any:
        """Behind a layer that fills rows up to a fixed length. What that one added stays as it is."""
        before = self._batch(x, lengths).checked()
        result = self._forward(self._batch(x, own_counts))
        after = self._batch(*result) if isinstance(result, tuple) else self._batch(result, own_counts)
        if after.data.shape[1:] != before.data.shape[1:]:
            raise ValueError(f"{type(self).__name__} changes the frames' number: put it before they are filled up")
        copies = self._declaration().copies if self._returns_lengths() else 1
        filled = before.data if copies == 1 else before.data.repeat(copies, 1, 1)
        y = with_filling_of(filled, after.data, after.lengths)
        if not isinstance(result, tuple):
            return after.restore(y)
        counts = before.lengths.repeat(copies)
        return after.restore(y), with_own_counts(counts[0] if after.single else counts, result[1])

    def forward(self, x: Tensor, lengths: Lengths = None) -> Any:
        own_counts = own_counts_of(lengths)
        if own_counts is not None and self.training:
            return self._on_own_frames(x, lengths, own_counts)
        return self._forward(self._batch(x, lengths))


def _are_surely_all(applied: Tensor, changes_length: bool) -> bool:
    """On a GPU that is not known. Leaving rows alone would then change the shape of a layer that changes the length."""
    if is_readable(applied):
        return bool(applied.all())
    if changes_length and context.selection is None:
        asserted(applied.long(), applied, "on a GPU, a layer with p=1 that changes the length is applied to every row")
    return changes_length
