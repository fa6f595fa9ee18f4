"""Speech feature normalization as batched, differentiable PyTorch layers."""

import importlib as _importlib
import typing as _typing

from . import _forks

if _typing.TYPE_CHECKING:
    from . import adaptation, compat, functional, io
    from ._layers import (
        ARMA,
        CMVN,
        HEQ,
        HOCMN,
        MAPCMN,
        PCEN,
        RASTA,
        AddNoise,
        Channel,
        Deltas,
        Denoise,
        FrontEnd,
        GlobalCMVN,
        KaldiFrontEnd,
        LogMel,
        MMSEEstimator,
        RemoveDC,
        Reverb,
        Sequential,
        SlidingCMVN,
        SoundBank,
        SpecAugment,
        SpectralSubtraction,
        SpeedPerturb,
        Stack,
        TemporalFilter,
        use_backend,
    )

__version__ = "0.1.0"
__all__ = [
    "ARMA",
    "CMVN",
    "HEQ",
    "HOCMN",
    "MAPCMN",
    "PCEN",
    "RASTA",
    "AddNoise",
    "Channel",
    "Deltas",
    "Denoise",
    "FrontEnd",
    "GlobalCMVN",
    "KaldiFrontEnd",
    "LogMel",
    "MMSEEstimator",
    "RemoveDC",
    "Reverb",
    "Sequential",
    "SlidingCMVN",
    "SoundBank",
    "SpecAugment",
    "SpectralSubtraction",
    "SpeedPerturb",
    "Stack",
    "TemporalFilter",
    "adaptation",
    "compat",
    "functional",
    "io",
    "use_backend",
]
_MODULES = ("adaptation", "compat", "functional", "io")

_forks.end_threads_before_forks()


def __getattr__(name: str) -> _typing.Any:
    # Names load on first use, so that the command line can answer --help without importing PyTorch.
    if name not in __all__:
        raise AttributeError(f"module 'torchnorm' has no attribute {name!r}")
    if name in _MODULES:
        return _importlib.import_module(f".{name}", __name__)
    globals()[name] = getattr(_importlib.import_module("._layers", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
