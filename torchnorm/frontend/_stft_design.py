"""The arguments of the STFT front end, checked, and the engine's settings that follow from them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.constants import Constant, host_copy
from .._ops.plain.cepstra import Cepstra
from ._analysis import Framing
from ._design import Design
from ._edges import PAD_MODES, Edges
from ._filterbank import from_htk_mel, htk_mel, triangles
from ._windows import WINDOWS, window_of

_LOG_FACTORS = {"ln": 1.0, "log10": 1 / math.log(10), "db": 10 / math.log(10)}
# Slaney's scale is linear up to 1 kHz, where it reaches 15, and then takes 27 steps for a factor of 6.4.
_KNEE_HERTZ = 1000.0
_KNEE_MEL = 15.0
_LOG_STEP = math.log(6.4) / 27


def _slaney_mel(hertz: Tensor) -> Tensor:
    ratio = hertz / _KNEE_HERTZ
    return torch.where(ratio < 1, ratio * _KNEE_MEL, _KNEE_MEL + ratio.log() / _LOG_STEP)


def _from_slaney_mel(mel: Tensor) -> Tensor:
    return _KNEE_HERTZ * torch.where(mel < _KNEE_MEL, mel / _KNEE_MEL, ((mel - _KNEE_MEL) * _LOG_STEP).exp())


_SCALES = {"htk": (htk_mel, from_htk_mel), "slaney": (_slaney_mel, _from_slaney_mel)}


class Arguments(NamedTuple):
    """The arguments of :class:`LogMel` that are plain values."""

    sample_rate: float
    n_fft: int
    hop_length: int
    win_length: int | None
    n_mels: int
    f_min: float
    f_max: float | None
    window: str
    periodic: bool
    center: bool
    pad_mode: str
    drop_last_frame: bool
    preemphasis: float
    power: float
    mel_scale: str
    norm: str | None
    symmetric_filters: bool
    log: str | None
    log_offset: float
    floor: float
    top_db: float | None
    scale: float
    offset: float

    def checked(self) -> "Arguments":
        nyquist = checks.sample_rate("sample_rate", self.sample_rate) / 2
        checks.integer("n_fft", self.n_fft, 4, 1 << 20)
        checks.integer("hop_length", self.hop_length, 1, self.n_fft)
        checks.optional_integer("win_length", self.win_length, 2, self.n_fft)
        checks.integer("n_mels", self.n_mels, 1, 1024)
        highest = checks.optional_number("f_max", self.f_max, low=0, high=nyquist, ends="(]")
        checks.number("f_min", self.f_min, 0, highest or nyquist, "[)")
        checks.choice("window", self.window, WINDOWS)
        checks.choice("pad_mode", self.pad_mode, PAD_MODES)
        checks.choice("mel_scale", self.mel_scale, _SCALES)
        if checks.number("power", self.power) not in (1, 2):
            raise ValueError(f"power must be 1 or 2, got {self.power!r}")
        if self.norm is not None:
            checks.choice("norm", self.norm, ("slaney",))
        if self.log is not None:
            checks.choice("log", self.log, _LOG_FACTORS)
        elif (self.log_offset, self.top_db, self.scale, self.offset) != (0, None, 1, 0):
            raise ValueError("log_offset, top_db, scale and offset belong to the logarithm, and log is None")
        return self._replace(
            periodic=checks.flag("periodic", self.periodic),
            center=checks.flag("center", self.center),
            drop_last_frame=checks.flag("drop_last_frame", self.drop_last_frame),
            symmetric_filters=checks.flag("symmetric_filters", self.symmetric_filters),
            preemphasis=checks.fraction("preemphasis", self.preemphasis),
            log_offset=checks.number("log_offset", self.log_offset, 0),
            floor=checks.epsilon("floor", self.floor),
            top_db=checks.optional_number("top_db", self.top_db, low=0),
            scale=checks.number("scale", self.scale),
            offset=checks.number("offset", self.offset),
        )

    def _window(self) -> Tensor:
        """A shorter window lies in the middle of the frame."""
        length = self.win_length or self.n_fft
        before = (self.n_fft - length) // 2
        window = window_of(self.window, length, self.periodic)
        return torch.nn.functional.pad(window, (before, self.n_fft - length - before))

    def _filters(self) -> Tensor:
        """``(bins, channels)``: triangles that are straight in hertz, with edges evenly spaced in mel."""
        to_mel, to_hertz = _SCALES[self.mel_scale]
        low, high = to_mel(host_copy([self.f_min, self.f_max or self.sample_rate / 2])).tolist()
        edges = to_hertz(torch.linspace(low, high, self.n_mels + 2, dtype=torch.float64, device="cpu"))
        hertz = host_copy(range(self.n_fft // 2 + 1))[:, None] * (self.sample_rate / self.n_fft)
        if self.symmetric_filters:
            widths = 2 * edges.diff()[:-1]
            filters = (1 - 2 * (hertz - edges[1:-1]).abs() / widths).clamp_min(0)
        else:
            widths = edges[2:] - edges[:-2]
            filters = triangles(hertz, edges)
        return filters * (2 / widths) if self.norm == "slaney" else filters

    def design(self) -> Design:
        padding = self.n_fft // 2 if self.center else 0
        factor = _LOG_FACTORS[self.log or "ln"]
        decibels_in_a_decade = 20 / self.power  # of the channels, which are powers or magnitudes
        if self.log == "db":
            factor *= decibels_in_a_decade / 10
        return Design(
            framing=Framing(self.n_fft, self.hop_length, self.n_fft, 0.0, zero_mean=False, raw_energy=False),
            window=Constant("window", self._window()),
            power=self.power == 2,
            triangles=Constant("triangles", self._filters()[None]),
            statics=Cepstra(
                logarithm=self.log is not None,
                offset=self.log_offset,
                floor=self.floor,
                gain=factor * self.scale,
                bias=self.offset,
            ),
            num_features=self.n_mels,
            edges=Edges(padding, padding - self.hop_length * self.drop_last_frame, self.pad_mode, self.preemphasis),
            lowest_share=None if self.top_db is None else 10 ** (-self.top_db / decibels_in_a_decade),
        )
