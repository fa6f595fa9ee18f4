"""Turning stored HTK features into another kind, as HCopy does."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.batch import Lengths, as_frames, zero_padding
from .._core.precision import cast_like, matmul
from .._formats.htk.kinds import Kind
from ..moments.cmvn import cmvn
from ..temporal.deltas import deltas
from ._filterbank import cepstral_basis

_FROM_CHANNELS = ("MELSPEC", "FBANK")


class Conversion(NamedTuple):
    """The settings that matter once there are no samples. The defaults are HTK's."""

    kind: str
    num_ceps: int = 12
    lifter: float = 22
    delta_window: int = 2
    acc_window: int = 2

    @classmethod
    def of(cls, front_end: object) -> "Conversion":
        return cls._make(getattr(front_end, name) for name in cls._fields)


def _why_not_convertible(source: Kind, target: Kind, width: int) -> str | None:
    is_new_base = source.base != target.base
    rules = [
        (
            is_new_base and not (source.base in _FROM_CHANNELS and target.base in (*_FROM_CHANNELS, "MFCC")),
            "their bases differ",
        ),
        (source.has("T") or target.has("T"), "third differences are not supported"),
        (source.has("N"), "the static energy is gone"),
        (source.has("Z") and not target.has("Z"), "the mean is gone"),
        (source.has("Z") and is_new_base and "MELSPEC" in (source.base, target.base), "the mean is gone"),
        (target.has("E") and not source.has("E"), "there is no energy"),
        (target.has("0") and not source.has("0") and not is_new_base, "there is no c0"),
        (target.has("A") and not target.has("D"), "_A needs _D"),
        (
            target.has("N") and not (target.has("D") and (target.has("E") or target.has("0"))),
            "_N needs _D, and _E or _0",
        ),
        (width % (1 + source.delta_order) != 0, f"{width} columns do not fit the first"),
    ]
    return next((reason for is_broken, reason in rules if is_broken), None)


def _in_new_base(channels: Tensor, source: Kind, target: Kind, settings: Conversion) -> Tensor:
    if target.base == "MELSPEC":
        return channels.exp()
    logarithms = channels.clamp_min(1).log() if source.base == "MELSPEC" else channels
    if target.base == "FBANK":
        return logarithms
    if not 1 <= settings.num_ceps <= channels.shape[2]:
        raise ValueError(f"{channels.shape[2]} channels cannot give {settings.num_ceps} cepstra")
    basis = cepstral_basis(channels.shape[2], settings.num_ceps, settings.lifter, target.has("0"))
    return matmul(logarithms, cast_like(basis, channels))


def _statics(stored: Tensor, source: Kind, target: Kind, settings: Conversion) -> Tensor:
    count = stored.shape[2] - source.has("0") - source.has("E")
    base, c0, energy = stored.split([count, int(source.has("0")), int(source.has("E"))], 2)
    if source.base != target.base:
        parts = [_in_new_base(base, source, target, settings)]
    else:
        parts = [base, c0] if target.has("0") else [base]
    return torch.cat([*parts, energy] if target.has("E") else parts, 2)


def convert(x: Tensor, lengths: Lengths, kind: str, settings: Conversion) -> Tensor:
    """``x`` is of ``kind``. Stored differences are kept unless the statics change; energy is never normalized again."""
    batch = as_frames(x, lengths)
    source = Kind.parse(kind).without("CK")
    target = Kind.parse(settings.kind).without("CK")
    if source == target:
        return batch.restore(batch.masked())
    if reason := _why_not_convertible(source, target, x.shape[-1]):
        raise ValueError(f"{source} cannot be converted to {target}: {reason}")
    blocks = list(batch.masked().chunk(1 + source.delta_order, 2))
    if source.without("DAZN") != target.without("DAZN"):
        blocks = [_statics(blocks[0], source, target, settings)]
    for window in (settings.delta_window, settings.acc_window)[len(blocks) - 1 : target.delta_order]:
        blocks.append(deltas(blocks[-1], batch.lengths, 1, window).chunk(2, 2)[1])
    statics, *differences = blocks[: 1 + target.delta_order]
    if target.has("Z") and not source.has("Z"):
        statics = cmvn(statics, batch.lengths, norm_vars=False, mean_dims=statics.shape[2] - target.has("E"))
    if target.has("N"):
        statics = statics[:, :, :-1]
    return batch.restore(zero_padding(torch.cat([statics, *differences], 2), batch.lengths))
