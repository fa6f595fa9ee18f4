"""The front end of the Julius recognizer."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.advancing import advance_child
from .._core.arguments import CheckedModule
from .._core.batch import FULL_SCALE, as_waveforms, to_int16
from .._core.fitted import FittedLayer
from .._core.layer import Layer, State
from .._core.statistics import Moments, valid_rows
from .._core.streaming import Call
from .._formats.files import FileFormatError
from .._formats.htk.config import front_end_arguments
from .._formats.htk.kinds import UNITS_IN_A_SECOND, Kind
from .._formats.julius.noise import read_noise_for
from .._formats.julius.options import parse_options
from .._formats.statistics import Statistics
from .._formats.statistics_files import read_statistics, write_statistics
from .._ops.plain.cepstra import normalized_energy
from .._ops.plain.framing import next_power_of_two
from ..frontend.frontend import FrontEnd
from ..moments.cmvn import CMVN
from ..moments.global_cmvn import GlobalCMVN
from ..moments.map_cmn import MAPCMN
from ..spectral.subtraction import SpectralSubtraction
from ..waveform.remove_dc import RemoveDC

_STREAM_DC_SAMPLES = 48000
_FIRST_ENERGY_PEAK = 5.0


class _LaggedEnergy(FittedLayer):
    """``-enormal`` in a stream, which measures the last column from the previous input's highest energy."""

    peak: Tensor

    def __init__(self, scale: float, silence_floor: float) -> None:
        super().__init__()
        self.scale = scale
        self.silence_floor = silence_floor
        self._statistic("peak", _FIRST_ENERGY_PEAK)

    def stream(self, chunk: Tensor, state: State | None = None, final: bool = False) -> tuple[Tensor, State]:
        energy = chunk[..., -1:]
        y = torch.cat(
            [chunk[..., :-1], normalized_energy(energy, float(self.peak), self.scale, self.silence_floor)], -1
        )
        seen = torch.cat([energy.detach().flatten(), *(state or {}).values()])
        if final and len(seen):
            self._store(peak=seen.max())
        return y, {"highest": seen.max()[None]} if len(seen) and not final else {}


def _static_columns(kind: Kind, dim: int) -> int:
    statics, remainder = divmod(checks.integer("dim", dim, 1) + kind.has("N"), 1 + kind.delta_order)
    if remainder or statics <= kind.has("E") + kind.has("0"):
        less = ", less 1" if kind.has("N") else ""
        raise ValueError(f"dim must fit kind {kind}: {1 + kind.delta_order} equal blocks{less}; got {dim}")
    return statics


def _subtraction(
    settings: dict[str, Any], rate: int, size: int, shift: int, stream: bool
) -> SpectralSubtraction | None:
    """Take the options of spectral subtraction out of ``settings``. The defaults are those of Julius."""
    alpha = settings.pop("ssalpha", 2.0)
    floor = settings.pop("ssfloor", 0.5)
    measures_noise = settings.pop("sscalc", False)
    milliseconds = settings.pop("sscalclen", 300)
    path = settings.pop("ssload", None)
    if measures_noise and stream:
        raise ValueError("options: -sscalc is for file input only")
    if measures_noise:
        samples = milliseconds * rate // 1000
        if samples < size:
            raise ValueError(f"options: -sscalclen must span at least one frame, got {milliseconds}")
        return SpectralSubtraction(
            alpha, floor, "julius", noise_frames=(samples - size) // max(shift, 1) + 1, noise_from="leading"
        )
    if path is None:
        return None
    return SpectralSubtraction(alpha, floor, "julius", noise=read_noise_for(path, next_power_of_two(size)))


class Julius(CheckedModule):
    """The features that Julius 4.6 computes, as if with ``-nostrip``. Call it with one waveform to get ``(time, dim)``.

    Unlike the layers, it changes as it is used: like the recognizer, it carries the generic mean and the highest
    energy from one streamed input to the next, and ``-cmnsave`` writes after each.

    Args:
        options: As on Julius's command line. Decoder options are ignored; others that would change the features
            and are not supported are refused.
        kind: The acoustic model's parameter kind.
        dim: Its vector length.
        stream: Compute as for a microphone instead of a file. ``-realtime`` and ``-norealtime`` take precedence.

    Source:
        Julius 4.6 and its manual.

    Example:
        >>> julius = torchnorm.compat.Julius("-zmeanframe -cvn", "MFCC_E_N_D_Z", 25)
        >>> julius(0.1 * torch.randn(16000)).shape
        torch.Size([98, 25])
    """

    _fixed = ("options", "kind", "dim", "stream", "streaming", "sample_rate")

    def __init__(self, options: str | Sequence[str], kind: str, dim: int, stream: bool = False) -> None:
        super().__init__()
        parsed = Kind.computable(kind)
        settings = parse_options(options)
        self.options = options
        self.kind = str(parsed)
        self.dim = dim
        self.stream = checks.flag("stream", stream)
        self.streaming = stream = settings.pop("realtime", self.stream)
        self.sample_rate: int = settings.pop("sample_rate")
        statics = _static_columns(parsed, dim)
        self.remove_dc = RemoveDC(_STREAM_DC_SAMPLES if stream else None) if settings.pop("zmean", False) else None
        without_energy = statics - (parsed.has("E") or parsed.has("N"))
        self._set_up_normalization(settings, mean_dims=without_energy if parsed.has("Z") else 0)

        size = settings.pop("fsize")
        shift = settings.pop("fshift")
        rate = UNITS_IN_A_SECOND / settings.pop("period")
        settings["num_ceps" if parsed.base == "MFCC" else "num_channels"] = statics - parsed.has("E") - parsed.has("0")
        settings["spectral"] = _subtraction(settings, self.sample_rate, size, shift, stream)
        if stream and settings.pop("normalize_energy", False) and parsed.has("E"):
            settings["static"] = _LaggedEnergy(settings.get("energy_scale", 1.0), settings.get("silence_floor", 50.0))
        if settings.get("high_freq", 0) > rate / 2:
            del settings["high_freq"]
        times = {"frame_ms": 1000 * size / rate, "shift_ms": 1000 * shift / rate}
        self.front_end = FrontEnd(rate, str(parsed.without("Z")), **times, **front_end_arguments(settings))
        self._live: State = {}
        self._seen = Moments.none(dim)

    def _set_up_normalization(self, settings: dict[str, Any], mean_dims: int) -> None:
        self._cvn = settings.pop("cvn", False)
        self._updates = settings.pop("cmnupdate", True)
        self._save_to: Path | None = settings.pop("cmnsave", None)
        path = settings.pop("cmnload", None)
        weight = settings.pop("cmnmapweight", 100.0)
        all_static = settings.pop("cmnstatic", False)
        static_var = settings.pop("cvnstatic", False)
        if (all_static or static_var) and path is None:
            raise ValueError("options: -cmnstatic and -cvnstatic need -cmnload")
        self.own_mean: Layer | None = None
        self.normalize: Layer | None = None
        shape = {"norm_vars": self._cvn, "mean_dims": mean_dims}
        if not (mean_dims or self._cvn):
            return
        if path is None:
            self.normalize = MAPCMN(self.dim, weight, **shape) if self.streaming else CMVN(**shape)
            return
        loaded = read_statistics(path)
        if not self._cvn and loaded.mean is not None and loaded.width == self.dim:
            loaded = Statistics(loaded.mean)
        own_mean = static_var and not all_static and not self.streaming
        means = 0 if loaded.mean is None else len(loaded.mean)
        if not own_mean and mean_dims and means not in (mean_dims, mean_dims + 1, self.dim):
            raise FileFormatError(
                path, f"it has means for {means} columns, not the {mean_dims} statics or all {self.dim}"
            )
        if self.streaming and not all_static:
            self.normalize = MAPCMN._from_statistics(loaded, path, num_features=self.dim, weight=weight, **shape)
            return
        if own_mean:
            self.own_mean = CMVN(False, mean_dims)
            shape["mean_dims"] = 0
        self.normalize = GlobalCMVN._from_statistics(loaded, path, num_features=self.dim, **shape)

    @property
    def _carries_state(self) -> bool:
        """Whether a result, or the saved file, depends on the inputs before it."""
        return self.streaming or self._save_to is not None

    def _features_of_input(self, waveform: Tensor) -> Tensor:
        samples = as_waveforms(waveform).data
        if len(samples) != 1:
            raise ValueError(f"waveform must be one input, of shape (samples,), got {tuple(waveform.shape)}")
        return samples[0]

    def _rounded(self, samples: Tensor) -> Tensor:
        return samples if self.remove_dc is None else to_int16(samples).to(samples.dtype) / FULL_SCALE

    def _observe(self, features: Tensor) -> None:
        if not features.isfinite().all():
            self._live = {}
            self._seen = Moments.none(self.dim)
            raise ValueError("waveform holds NaN or infinity")
        self._seen = self._seen.merge(Moments.of(torch.cat(valid_rows(features, None))))

    def _end_input(self) -> None:
        layer = self.normalize
        seen = self._seen
        self._seen = Moments.none(self.dim)
        if isinstance(layer, MAPCMN) and self._updates:
            layer._remember([seen])
        if self._save_to is None or layer is None:
            return
        if isinstance(layer, (MAPCMN, GlobalCMVN)) and layer.fitted:
            seen = Moments(1, layer.mean if self.own_mean is None else seen.mean, layer.var)
        if seen.total:  # Julius cannot load variances without -cvn
            write_statistics(self._save_to, Statistics(seen.mean, seen.var if self._cvn else None, kind=self.kind))

    def forward(self, waveform: Tensor) -> Tensor:
        if self.streaming:
            return self.feed(waveform, final=True)
        samples = self._features_of_input(waveform)
        x = self.front_end(self._rounded(samples if self.remove_dc is None else self.remove_dc(samples)))[0]
        self._observe(x)
        for layer in (self.own_mean, self.normalize):
            x = x if layer is None else layer(x)
        self._end_input()
        return x

    def feed(self, chunk: Tensor, final: bool = False) -> Tensor:
        """With ``stream=True``: take the next samples of a live input, and return the frames that are ready."""
        if not (self.streaming or self.stream):
            raise RuntimeError("feed needs stream=True: file input is normalized as a whole")
        if not self.streaming:  # with -norealtime, Julius too waits for the whole input
            samples = torch.cat([*self._live.values(), self._features_of_input(chunk)])
            self._live = {} if final else {"samples": samples}
            return self(samples) if final else samples.new_zeros(0, self.dim)
        call = Call(self._live, {}, final, together=True)
        samples, _ = advance_child(self.remove_dc, self._features_of_input(chunk), None, call.part("dc"))
        x, _ = advance_child(self.front_end, self._rounded(samples), None, call.part("front"))
        self._observe(x)
        x, _ = advance_child(self.normalize, x, None, call.part("normalize"))
        self._live = call.new
        if final:
            self._end_input()
        return x
