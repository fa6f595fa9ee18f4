"""Kaldi's online CMVN: a sliding window that the statistics of the speaker and of a corpus fill up at the start."""

from functools import partial
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Batch, Lengths, frames_for_kernels
from .._core.pieces import Piece
from .._core.precision import number_like
from .._core.statistics import Batches, Moments
from .._core.streaming import Call, on_all_frames, with_context
from .._formats.files import FileFormatError, PathLike
from .._formats.htk.statistics import means_in
from .._formats.statistics import Statistics
from .._ops.backend import buffer_for
from .._ops.plain.sliding import SLIDING_CMVN, SlidingWindow
from ._gathering import corpus_moments
from ._stored import StoredMoments, given_moment

_checked_window = partial(checks.integer, minimum=1)


def _run(batch: Batch, window: int, norm_vars: bool, priors: tuple[Tensor, float, Tensor, Tensor, float]) -> Tensor:
    settings = SlidingWindow(window - 1, 0, 1, norm_vars, *priors)
    return batch.restore(batch.data.clone() if batch.empty else SLIDING_CMVN(batch.data, batch.lengths, settings))


def online_cmvn(
    x: Tensor,
    lengths: Lengths = None,
    *,
    mean: Tensor,
    var: Tensor | None = None,
    window: int = 600,
    global_frames: int = 200,
    speaker_mean: Tensor | None = None,
    speaker_var: Tensor | None = None,
    speaker_frames: float | Tensor = 600,
) -> Tensor:
    """Normalize each frame over a window that ends there, and that earlier statistics fill up at the start.

    The layer is :class:`torchnorm.OnlineCMVN`, which has the formula.

    Args:
        x: The features, ``(batch, time, features)`` or ``(time, features)``.
        lengths: The number of valid frames in each row. None means that there is no padding.
        mean: The global mean, ``(features,)``.
        var: The global variance. With None, nothing is scaled.
        window: The length of the window, in frames.
        global_frames: The most frames that the global statistics stand for.
        speaker_mean: The mean of the speaker's earlier utterances, ``(features,)`` or ``(batch, features)``, or None.
        speaker_var: Their variance, which is needed if there is a ``var``.
        speaker_frames: The most frames that these stand for: one number, or one for each row. Kaldi takes no more than
            the speaker has spoken.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> torchnorm.functional.online_cmvn(torch.full((3, 1), 6.0), mean=torch.zeros(1), window=3).flatten()
        tensor([4., 2., 0.])
    """
    batch = frames_for_kernels(x, lengths, is_causal=True)
    rows = batch.data.shape[0]
    window = _checked_window("window", window)

    global_frames = checks.integer("global_frames", global_frames)
    mean = given_moment("mean", mean, x)
    var = None if var is None else given_moment("var", var, x, 0)
    speaker_frames = checks.number_or_tensor("speaker_frames", speaker_frames, 0)
    if speaker_var is not None and (speaker_mean is None or var is None):
        raise ValueError("speaker_var needs a speaker_mean and a var")
    if speaker_mean is None:
        speaker_mean, speaker_var, speaker_frames = mean, var, 0
    elif var is not None and speaker_var is None:
        raise ValueError("speaker_var is needed too, since there are var and speaker_mean")
    counts = number_like(speaker_frames, x).reshape(-1, 1)
    if counts.shape[0] != 1 and counts.shape[0] != rows:
        raise ValueError(f"speaker_frames must be one number, or one for each of the {rows} rows")
    speaker_mean = given_moment("speaker_mean", speaker_mean, x, rows=rows)
    speaker_var = mean * 0 if speaker_var is None else given_moment("speaker_var", speaker_var, x, 0, rows)
    speaker = torch.stack(torch.broadcast_tensors(counts, speaker_mean, speaker_var), 1)
    priors = (speaker, float(window), mean, mean * 0 if var is None else var, float(global_frames))
    return _run(batch, window, var is not None, priors)


class OnlineCMVN(StoredMoments):
    """CMVN over the last ``window`` frames, with no delay, as Kaldi's ``apply-cmvn-online``.

    While an utterance has only ``n`` frames, the speaker's statistics stand for
    ``s = min(window - n, speaker_frames, frames that the speaker has spoken)`` more, and the global ones for
    ``min(window - n - s, global_frames)``. The mean and the variance are those of all these frames together.

    The global statistics come from :meth:`fit` or :meth:`from_file`. The speaker's are empty until :meth:`update`.

    Args:
        num_features: The number of columns.
        window: The length of the window, in frames. It is Kaldi's ``--cmn-window``.
        speaker_frames: The most frames that the speaker's statistics stand for.
        global_frames: The most frames that the global statistics stand for.
        norm_vars: Also divide by the standard deviation.

    Shape:
        ``(batch, time, num_features)`` or ``(time, num_features)``, in and out.

    Source:
        Kaldi's ``OnlineCmvn``, with its defaults.

    Example:
        >>> norm = torchnorm.OnlineCMVN(1, window=3).fit([torch.zeros(10, 1)])
        >>> norm(torch.full((3, 1), 6.0)).flatten()
        tensor([4., 2., 0.])
    """

    _shown = ("num_features", "window", "speaker_frames", "global_frames", "norm_vars")
    _checks: ClassVar[Checks] = {
        "window": _checked_window,
        "speaker_frames": checks.not_negative,
        "global_frames": checks.integer,
        "norm_vars": checks.flag,
    }
    _fixed = ("num_features", "mean_dims")
    speaker: Tensor
    """For each column: the number of frames that the speaker has spoken, their mean and their variance."""

    def __init__(
        self,
        num_features: int,
        window: int = 600,
        speaker_frames: float = 600,
        global_frames: int = 200,
        norm_vars: bool = False,
    ) -> None:
        super().__init__(num_features, norm_vars, mean_dims=None)
        self.window = window
        self.speaker_frames = speaker_frames
        self.global_frames = global_frames
        self._statistic("speaker", 0, (3, self.num_features))

    @classmethod
    def _from_statistics(cls, statistics: Statistics, path: PathLike, **options: Any) -> Self:
        if means_in(statistics) < options.get("num_features", statistics.width):
            raise FileFormatError(path, "it lacks the means of some columns, and OnlineCMVN needs them all")
        return super()._from_statistics(statistics, path, **options)

    def fit(self, batches: Batches, sync: bool = True) -> Self:
        """Replace the global statistics by those of an iterable of ``(x, lengths)``, over all ranks if ``sync``."""
        return self._fit(batches, sync)

    def update(self, x: Tensor, lengths: Lengths = None) -> None:
        """Add finished utterances to this rank's speaker, as Kaldi does with ``--spk2utt``."""
        counts, mean, var = self.speaker.cpu()
        so_far = Moments(float(counts[0]), mean, var)
        total = so_far.merge(corpus_moments([(x, lengths)], self.num_features, sync=False))
        self._keep_local(False, "speaker")
        self._replace(speaker=torch.stack([torch.full_like(mean, total.total), total.mean, total.var]))

    def forget_speaker(self) -> None:
        """Start again from the global statistics alone."""
        self._keep_local(False, "speaker")
        self._replace(speaker=torch.zeros_like(self.speaker))

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        self._require_fitted("call fit, use from_file")
        batch = frames_for_kernels(x, lengths, self.num_features, is_causal=True)
        speaker, mean, var = (buffer_for(each, x) for each in (self.speaker, self.mean, self.var))
        priors = (speaker[None], self.speaker_frames, mean, var, float(self.global_frames))
        return _run(batch, self.window, self.norm_vars, priors)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        return with_context(on_all_frames(self.forward), chunk, call, keep=self.window, delay=0)
