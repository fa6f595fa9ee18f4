"""The fused operations. Each record holds a plain definition and the kernels that must equal it."""

import importlib
from functools import partial
from typing import Any

from .operation import Operation
from .plain import (
    activity,
    analysis,
    cepstra,
    cmvn,
    convolution,
    deltas,
    filters,
    global_cmvn,
    heq,
    hocmn,
    map_cmn,
    minimum,
    mixing,
    mmse,
    sliding,
    speed,
    subtraction,
)


class _OnFirstUse:
    """A subpackage whose modules are imported when first needed. numba and Triton load slowly, and may be missing."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # tools that inspect modules ask for such names
            raise AttributeError(attribute)
        value = importlib.import_module(f"{self._name}.{attribute}", __name__)
        setattr(self, attribute, value)
        return value


_cpu = _OnFirstUse(".cpu")
_triton = _OnFirstUse(".triton")

CMVN = Operation(
    "cmvn",
    cmvn.Cmvn,
    plain=cmvn.definition,
    cpu=lambda: _cpu.cmvn.KERNEL,
    triton=lambda: _triton.cmvn.KERNEL,
)
GLOBAL_CMVN = Operation(
    "global_cmvn",
    global_cmvn.GivenMoments,
    plain=global_cmvn.definition,
    cpu=lambda: _cpu.global_cmvn.KERNEL,
    triton=lambda: _triton.global_cmvn.KERNEL,
)
SLIDING_CMVN = Operation(
    "sliding_cmvn",
    sliding.SlidingWindow,
    plain=sliding.definition,
    cpu=lambda: _cpu.sliding.KERNEL,
    triton=lambda: _triton.sliding.KERNEL,
)
MAP_CMN = Operation(
    "map_cmn",
    map_cmn.RunningMean,
    plain=map_cmn.definition,
    cpu=lambda: _cpu.map_cmn.KERNEL,
    triton=lambda: _triton.map_cmn.KERNEL,
)
LINEAR_FILTER = Operation(
    "linear_filter",
    filters.LinearFilter,
    plain=filters.definition,
    cpu=lambda: _cpu.filters.KERNEL,
    triton=lambda: _triton.filters.KERNEL,
)
DELTAS = Operation(
    "deltas",
    deltas.DeltaWindows,
    plain=partial(deltas.definition, LINEAR_FILTER),
    triton=lambda: _triton.deltas.KERNEL,
    output_shape=deltas.output_shape,
)
WHOLE_HOCMN_STAGE = Operation(
    "whole_hocmn_stage",
    hocmn.WholeStage,
    plain=hocmn.whole_definition,
    cpu=lambda: _cpu.hocmn_whole.KERNEL,
    triton=lambda: _triton.hocmn_whole.KERNEL,
)
WINDOWED_HOCMN_STAGE = Operation(
    "windowed_hocmn_stage",
    hocmn.WindowedStage,
    plain=hocmn.windowed_definition,
    cpu=lambda: _cpu.hocmn_windowed.KERNEL,
    triton=lambda: _triton.hocmn_windowed.KERNEL,
    output_shape=hocmn.windowed_shape,
    sample=hocmn.windowed_sample,
    in_pieces=True,
)
RANK_BALANCE = Operation(
    "rank_balance",
    heq.RankWindow,
    plain=heq.balance_definition,
    cpu=lambda: _cpu.heq.BALANCE_KERNEL,
    output_shape=heq.output_shape,
    in_pieces=True,
)
WINDOWED_HEQ = Operation(
    "windowed_heq",
    heq.RankWindow,
    plain=partial(heq.definition, RANK_BALANCE, WINDOWED_HOCMN_STAGE),
    triton=lambda: _triton.heq.KERNEL,
    output_shape=heq.output_shape,
    sample=heq.sample,
)
SUBTRACTION = Operation(
    "subtraction",
    subtraction.Subtraction,
    plain=partial(subtraction.definition, LINEAR_FILTER),
    cpu=lambda: _cpu.subtraction.KERNEL,
    triton=lambda: _triton.subtraction.KERNEL,
    rows_share=subtraction.rows_share,
)
ANALYSIS = Operation(
    "analysis",
    analysis.Analysis,
    plain=analysis.definition,
    cpu=lambda: _cpu.analysis.KERNEL,
    triton=lambda: _triton.analysis.KERNEL,
    output_shape=analysis.output_shape,
    sample=analysis.sample,
    rows_share=analysis.rows_share,
)
CEPSTRA = Operation(
    "cepstra",
    cepstra.Cepstra,
    plain=cepstra.definition,
    cpu=lambda: _cpu.cepstra.KERNEL,
    triton=lambda: _triton.cepstra.KERNEL,
    output_shape=cepstra.output_shape,
)
MIXING = Operation(
    "mixing",
    mixing.Mixing,
    plain=mixing.definition,
    cpu=lambda: _cpu.mixing.KERNEL,
    triton=lambda: _triton.mixing.KERNEL,
    sizes_vary=True,
)
ACTIVITY = Operation(
    "activity",
    activity.Activity,
    plain=activity.definition,
    cpu=lambda: _cpu.activity.KERNEL,
    output_shape=activity.output_shape,
)
SPEED = Operation(
    "speed",
    speed.Speed,
    plain=speed.definition,
    cpu=lambda: _cpu.speed.KERNEL,
    triton=lambda: _triton.speed.KERNEL,
    output_shape=speed.output_shape,
    sample=speed.sample,
    in_pieces=True,
    sizes_vary=True,
)
REVERBERATION = Operation(
    "reverberation",
    convolution.Room,
    plain=convolution.definition,
    cpu=lambda: _cpu.convolution.KERNEL,
)
TRAILING_MINIMUM = Operation(
    "trailing_minimum",
    minimum.Trailing,
    plain=minimum.definition,
    cpu=lambda: _cpu.minimum.KERNEL,
)
ROW_MOMENTS = Operation(
    "row_moments",
    cmvn.NoSettings,
    plain=cmvn.moments_definition,
    cpu=lambda: _cpu.cmvn.MOMENTS_KERNEL,
    output_shape=cmvn.moments_shape,
)
WHOLE_HEQ = Operation(
    "whole_heq",
    cmvn.NoSettings,
    plain=heq.whole_definition,
    cpu=lambda: _cpu.heq.WHOLE_KERNEL,
)
MMSE = Operation(
    "mmse",
    mmse.Estimation,
    plain=mmse.definition,
    cpu=lambda: _cpu.mmse.KERNEL,
)
