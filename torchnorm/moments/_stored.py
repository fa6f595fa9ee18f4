"""What the layers that keep a mean and a variance share: their buffers and their files."""

from typing import Any, Self

import torch
from torch import Tensor

from .._core import checks
from .._core.layer import FittedLayer
from .._formats.files import FileFormatError, PathLike
from .._formats.statistics import Statistics, read_statistics, write_statistics


def checked_vector(name: str, value: Any, width: int, least: float = -torch.inf) -> Tensor:
    vector = torch.as_tensor(value.cpu() if isinstance(value, Tensor) else value, dtype=torch.float64)
    if vector.shape != (width,):
        raise ValueError(f"{name} must hold num_features={width} values, got shape {tuple(vector.shape)}")
    if not (vector.isfinite() & (vector >= least)).all():
        raise ValueError(f"{name} must be finite{' and not negative' if least == 0 else ''}")
    return vector


def check_widths(x: Tensor, **vectors: Tensor | None) -> None:
    for name, vector in vectors.items():
        if vector is not None and vector.shape != x.shape[-1:]:
            raise ValueError(
                f"{name} must hold one value for each of x's {x.shape[-1]} columns, got {tuple(vector.shape)}"
            )


class StoredMoments(FittedLayer):
    count: Tensor
    mean: Tensor
    var: Tensor
    _shown: tuple[str, ...] = ("num_features", "norm_vars", "mean_dims")

    def __init__(self, num_features: int, norm_vars: bool, mean_dims: int | None) -> None:
        super().__init__()
        self.num_features = checks.integer("num_features", num_features, 1)
        self.norm_vars = checks.flag("norm_vars", norm_vars)
        self.mean_dims = checks.optional_integer("mean_dims", mean_dims, 0, self.num_features)
        self._statistic("count", torch.zeros(()))
        self._statistic("mean", torch.zeros(self.num_features))
        self._statistic("var", torch.ones(self.num_features))
        self.register_buffer("has_var", torch.tensor(False))

    has_var: Tensor

    def _adopt(self, mean: Tensor, var: Tensor | None, count: float | None) -> None:
        self._store(mean=mean, count=torch.tensor(count or 0.0, dtype=torch.float64))
        if var is not None:
            self._store(var=var, has_var=torch.tensor(True))

    @classmethod
    def from_file(cls, path: PathLike, key: str | None = None, **options: Any) -> Self:
        """Build the layer from statistics in any form that :func:`torchnorm.io.read_statistics` knows.

        Args:
            path: The file.
            key: The speaker, in a Kaldi archive that has several.
            **options: Arguments of the layer. By default its width is the file's, a mean that covers only the
                leading columns sets ``mean_dims``, and :class:`GlobalCMVN` scales if the file has variances.
        """
        return cls._from_statistics(read_statistics(path, key), path, **options)

    @classmethod
    def _from_statistics(cls, statistics: Statistics, path: PathLike, **options: Any) -> Self:
        mean = torch.zeros(0, dtype=torch.float64) if statistics.mean is None else statistics.mean
        var = statistics.var
        width = options.pop("num_features", len(mean) if var is None else len(var))
        if len(mean) > width or (var is not None and len(var) != width):
            raise FileFormatError(
                path, f"the statistics have {statistics.width} columns, but the features have {width}"
            )
        if var is None and options.get("norm_vars"):
            raise FileFormatError(path, "it has no variances, which norm_vars=True needs")
        if len(mean) < width and options.get("mean_dims") is None:
            options["mean_dims"] = len(mean)
        layer = cls(width, **cls._file_defaults(statistics) | options)
        layer._adopt(torch.nn.functional.pad(mean, (0, width - len(mean))), var, statistics.count)
        return layer

    @staticmethod
    def _file_defaults(statistics: Statistics) -> dict[str, Any]:
        return {}

    def save(self, path: PathLike, format: str = "htk") -> None:
        """Write the statistics; :func:`torchnorm.io.write_statistics` lists the formats."""
        self._require_fitted("call update")
        mean, var = self.mean.cpu(), self.var.cpu() if self.has_var else None
        if format == "htk" and var is not None and self.mean_dims is not None:
            mean = mean[: self.mean_dims]  # only this form can say that the other columns keep their mean
        write_statistics(path, Statistics(mean if len(mean) else None, var, float(self.count) or None), format)
