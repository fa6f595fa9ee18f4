"""Live mean normalization that starts from a generic mean, as in Julius."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _ops
from .._core import checks
from .._core.batch import Lengths, as_frames, check_frames, given_frames
from .._core.layer import State
from .._core.precision import like, number_like, real_dtype
from .._core.statistics import Moments, from_all_ranks, merged, row_moments
from .._formats.statistics import Statistics
from .._ops.plain.cmvn import centred_columns
from .._ops.plain.global_cmvn import scale_of
from .._ops.plain.map_cmn import RunningMean, subtract_running
from ._stored import StoredMoments, check_widths, checked_vector


def map_cmn(
    x: Tensor,
    lengths: Lengths = None,
    mean: Tensor | None = None,
    var: Tensor | None = None,
    weight: float | Tensor = 100.0,
    mean_dims: int | None = None,
) -> Tensor:
    """The function behind :class:`torchnorm.MAPCMN`. Without ``mean``, the plain running mean is removed.

    Example:
        >>> torchnorm.functional.map_cmn(torch.full((2, 1), 6.0), mean=torch.zeros(1), weight=1.0).flatten()
        tensor([3., 2.])
    """
    batch = given_frames(x, lengths)
    width = x.shape[-1]
    check_widths(x, mean=mean, var=var)
    weight = number_like(weight if isinstance(weight, Tensor) else checks.number("weight", weight, 0), x)
    if weight.numel() != 1:
        raise ValueError(f"weight must be one number, got shape {tuple(weight.shape)}")
    if mean is None:
        mean = x.new_zeros(width, dtype=real_dtype(x))
        weight = weight * 0
    settings = RunningMean(
        mean=like(mean, x),
        var=None if var is None else like(var, x),
        weight=weight.reshape(()),
        mean_dims=checks.leading_columns(mean_dims, width),
    )
    if batch.empty:
        return x.clone()
    return batch.restore(_ops.MAP_CMN(batch.data, batch.lengths, settings))


class MAPCMN(StoredMoments):
    """Remove ``(weight * mean + x[1] + ... + x[t]) / (weight + t)`` from frame ``t``: no delay, and a stable start.

    Until there is a generic mean, it removes the plain running mean. Until there is a variance, it scales nothing.

    Args:
        num_features: The number of columns.
        weight: How many frames the generic mean counts for.
        mean: The generic mean to start from.
        var: A variance, which :meth:`update` then leaves as it is.
        norm_vars: Also divide by the standard deviation, which is fixed during an input.
        mean_dims: Remove the mean from this many leading columns only.
        history: :meth:`update` goes back over whole inputs until it has this many frames.

    Shape:
        ``(batch, time, num_features)`` or ``(time, num_features)``, in and out.

    Example:
        >>> norm = torchnorm.MAPCMN(1)
        >>> norm.update(torch.full((200, 1), 5.0))
        >>> norm(torch.full((2, 1), 5.0)).flatten()
        tensor([0., 0.])
    """

    _resizable = ("recent",)
    _shown = (*StoredMoments._shown, "weight", "history")
    recent: Tensor
    fixed_var: Tensor

    def __init__(
        self,
        num_features: int,
        weight: float = 100.0,
        mean: Tensor | Sequence[float] | None = None,
        var: Tensor | Sequence[float] | None = None,
        norm_vars: bool = False,
        mean_dims: int | None = None,
        history: int = 500,
    ) -> None:
        super().__init__(num_features, norm_vars, mean_dims)
        self.weight, self.history = checks.number("weight", weight, 0), checks.integer("history", history, 1)
        # For each recent input, newest first: its count, means and variances.
        self._statistic("recent", torch.zeros(0, 1 + 2 * self.num_features))
        self.register_buffer("fixed_var", torch.tensor(var is not None))
        if mean is not None:
            self._store(mean=checked_vector("mean", mean, self.num_features))
        if var is not None:
            self.var, self.has_var = (
                checked_vector("var", var, self.num_features, 0).detach().clone(),
                torch.tensor(True),
            )

    @staticmethod
    def _file_defaults(statistics: Statistics) -> dict[str, Any]:
        return {"var": statistics.var}

    def update(self, x: Tensor, lengths: Lengths = None, sync: bool = True) -> None:
        """Between inputs, set the generic mean (and variance) to that of the latest inputs.

        The rows of a batch count as inputs in order. Under ``torch.distributed`` every rank must call it, unless
        ``sync`` is False; the ranks' rows follow one another in rank order.
        """
        own = row_moments(x, lengths, self.num_features)
        self._remember([moments for rank in from_all_ranks(own, sync) for moments in rank])

    def _remember(self, inputs: list[Moments]) -> None:
        newest_first = [moments for moments in reversed(inputs) if moments.total]
        if not newest_first:
            return
        newest_first += [Moments(float(row[0]), *row[1:].chunk(2)) for row in self.recent.cpu()]
        kept, frames = [], 0.0
        for moments in newest_first:
            kept.append(moments)
            frames += moments.total
            if frames >= self.history and len(kept) > 1:
                break
        total = merged(kept)
        self._adopt(total.mean, None if self.fixed_var else total.var, total.total)
        self._store(recent=torch.stack([torch.cat([m.mean.new_tensor([m.total]), m.mean, m.var]) for m in kept]))

    def _weight(self, x: Tensor) -> Tensor:
        return like(self.fitted, x) * self.weight

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        check_frames(x, self.num_features)
        return map_cmn(x, lengths, self.mean, self.var if self.norm_vars else None, self._weight(x), self.mean_dims)

    @property
    def lookahead(self) -> int:
        return 0

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        batch = as_frames(chunk, None, self.num_features)
        x = batch.data
        if not state:
            zeros = x.new_zeros(x.shape[0], 1, x.shape[2])
            state = {"origin": zeros, "sum": zeros.clone(), "lost": zeros.clone(), "count": batch.lengths.new_zeros(())}
        elif state["sum"].shape[0] != x.shape[0]:
            raise ValueError(
                f"chunk must have the {state['sum'].shape[0]} rows of the chunks before it, got {x.shape[0]}"
            )
        weight = self._weight(x)
        start = torch.where(weight > 0, like(self.mean, x), x[:, :1].detach().sum(1, keepdim=True))
        origin = torch.where(state["count"] > 0, state["origin"], start)
        gaps = x - origin
        y = subtract_running(gaps, state["sum"], weight + state["count"])
        centred = centred_columns(checks.leading_columns(self.mean_dims, self.num_features), x)
        y = torch.where(centred > 0, y, x) * scale_of(like(self.var, x) if self.norm_vars else None, x)
        added = gaps.sum(1, keepdim=True) + state["lost"]  # Kahan's sum: float32 alone drifts over an hour of chunks
        total = state["sum"] + added
        lost = added - (total - state["sum"])
        new = {"origin": origin, "sum": total, "lost": lost, "count": state["count"] + x.shape[1]}
        return batch.restore(y), {} if final else new
