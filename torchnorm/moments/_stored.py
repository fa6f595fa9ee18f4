"""What the layers that keep a mean and a variance share: their buffers and their files."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.constants import host_copy
from .._core.declaration import Declaration, fixed_width
from .._core.fitted import FittedLayer, is_set
from .._core.precision import cast_like
from .._core.statistics import Batches
from .._formats.files import FileFormatError, PathLike
from .._formats.htk.statistics import means_in, with_unused_means
from .._formats.statistics import HTKStatistics, Statistics
from .._formats.statistics_files import read_statistics, write_statistics
from ._gathering import corpus_moments


def checked_vector(name: str, value: Any, width: int, least: float = -torch.inf) -> Tensor:
    vector = host_copy(value)
    if vector.shape != (width,):
        raise ValueError(f"{name} must hold num_features={width} values, got shape {tuple(vector.shape)}")
    return checks.finite_tensor(name, vector, least)


def given_moment(name: str, value: Any, x: Tensor, least: float = -torch.inf, rows: int | None = None) -> Tensor:
    """A mean or a variance that a function is given, ready for computing on ``x``. Each of ``rows`` may have one."""
    moment = checks.finite_tensor(name, value, least)
    if moment.shape != x.shape[-1:] and (rows is None or moment.shape != (rows, x.shape[-1])):
        by_row = "" if rows is None else f", or such values for each of its {rows} rows"
        raise ValueError(
            f"{name} must hold one value for each of x's {x.shape[-1]} columns{by_row}, got {tuple(moment.shape)}"
        )
    return cast_like(moment, x)


class StoredMoments(FittedLayer):
    _shown: tuple[str, ...] = ("num_features", "norm_vars", "mean_dims")
    _checks: ClassVar[Checks] = {"norm_vars": checks.flag, "mean_dims": checks.optional_integer}
    _fixed: tuple[str, ...] = ("num_features",)
    _flags: tuple[str, ...] = ("fitted", "has_var")
    count: Tensor
    mean: Tensor
    var: Tensor
    has_var: Tensor

    def __init__(self, num_features: int, norm_vars: bool, mean_dims: int | None) -> None:
        super().__init__()
        self.num_features = checks.integer("num_features", num_features, 1)
        self.norm_vars = norm_vars
        self.mean_dims = checks.optional_integer("mean_dims", mean_dims, 0, self.num_features)
        self._statistic("count", 0)
        self._statistic("mean", 0, (self.num_features,))
        self._statistic("var", 1, (self.num_features,))

    def _declaration(self) -> Declaration:
        return Declaration(width=fixed_width(self.num_features), delay=0)

    def _input_width(self) -> int | None:
        return self.num_features

    def _adopt(self, mean: Tensor, var: Tensor | None, count: float | None) -> None:
        self._store(mean=mean, count=count or 0)
        if var is not None:
            self._store(var=var, has_var=1)

    def _fit(self, batches: Batches, sync: bool) -> Self:
        total = corpus_moments(batches, self.num_features, sync)
        if not total.total:
            raise ValueError("batches must hold at least one frame")
        self._keep_local(sync)
        self._adopt(total.mean, total.var, total.total)
        return self

    def _statistics_to_save(self) -> Statistics:
        self._require_fitted("call update")
        return Statistics(self.mean.cpu(), self.var.cpu() if is_set(self.has_var) else None, float(self.count) or None)

    @classmethod
    def from_file(cls, path: PathLike, key: str | None = None, **options: Any) -> Self:
        """Build the layer from statistics in any form that :func:`torchnorm.io.read_statistics` knows.

        Args:
            path: The file.
            key: The speaker, in a Kaldi archive that has several.
            **options: Arguments of the layer. By default its width is the file's, an HTK or Julius mean
                that covers only the leading columns sets ``mean_dims``, and :class:`GlobalCMVN` scales if the file
                has variances.
        """
        return cls._from_statistics(read_statistics(path, key), path, **options)

    @classmethod
    def _from_statistics(cls, statistics: Statistics, path: PathLike, **options: Any) -> Self:
        mean = host_copy([]) if statistics.mean is None else statistics.mean
        var = statistics.var
        width = options.pop("num_features", len(mean) if var is None else len(var))
        may_be_shorter = isinstance(statistics, HTKStatistics) and var is None
        if len(mean) > width or (statistics.width != width and not may_be_shorter):
            raise FileFormatError(
                path, f"the statistics have {statistics.width} columns, but the features have {width}"
            )
        if var is None and options.get("norm_vars"):
            raise FileFormatError(path, "it has no variances, which norm_vars=True needs")
        used = means_in(statistics)
        if used < width and options.get("mean_dims") is None:
            options["mean_dims"] = used
        layer = cls(width, **cls._file_defaults(statistics) | options)
        layer._adopt(torch.nn.functional.pad(mean, (0, width - len(mean))), var, statistics.count)
        return layer

    @staticmethod
    def _file_defaults(statistics: Statistics) -> dict[str, Any]:
        return {}

    def save(self, path: PathLike, format: str = "htk", kind: str | None = None) -> None:
        """Write the statistics.

        Args:
            path: The file.
            format: One of those of :func:`torchnorm.io.write_statistics`. ``"htk"`` holds only what the layer uses,
                because Julius cannot load variances without ``-cvn``.
            kind: The parameter kind of the features, such as ``"MFCC_0"``. HTK compares it with its own.
        """
        statistics = replace(self._statistics_to_save(), kind=kind)
        if format == "htk":
            assert statistics.mean is not None
            mean = with_unused_means(statistics.mean[: self.mean_dims] + 0.0, self.num_features)  # -0 + 0 is 0
            statistics = replace(statistics, mean=mean, var=statistics.var if self.norm_vars else None)
        write_statistics(path, statistics, format)
