"""The arguments of the STFT front end, checked, and the engine's settings that follow from them."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.constants import Constant, host_copy
from .._ops.plain.cepstra import Cepstra
from .._ops.plain.edges import PAD_MODES, Edges
from .._ops.plain.framing import Framing
from ._design import Design, checked_channels
from ._filterbank import from_htk_mel, htk_mel, triangles
from ._windows import WINDOWS, window_of

_LARGEST_FFT = 1 << 20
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


_NUMPYS_PAD_MODES = {"edge": "replicate", "wrap": "circular"}  # librosa's names
_TORCHS_WINDOWS = (torch.hann_window, torch.hamming_window, torch.blackman_window, torch.bartlett_window)


def _checked_window(name: str, window: Any) -> str:
    is_torchs = any(window is function for function in _TORCHS_WINDOWS)
    return checks.choice(name, window.__name__.removesuffix("_window") if is_torchs else window, WINDOWS)


def _checked_padding(name: str, padding: Any) -> tuple[int, int]:
    ends = checks.listed(name, padding)
    if len(ends) != 2:
        raise ValueError(f"{name} must be two numbers of samples, (before, after), got {padding!r}")
    return checks.integer(name, ends[0]), checks.integer(name, ends[1], -_LARGEST_FFT)


CHECKS: Checks = {
    "n_fft": partial(checks.integer, minimum=4, maximum=_LARGEST_FFT),
    "hop_length": partial(checks.optional_integer, minimum=1),
    "win_length": partial(checks.optional_integer, minimum=2),
    "n_mels": checked_channels,
    "f_max": checks.optional(checks.positive),
    "window": _checked_window,
    "pad_mode": partial(checks.choice, allowed=(*PAD_MODES, *_NUMPYS_PAD_MODES)),
    "preemphasis": checks.fraction,
    "power": partial(checks.number, low=0, high=4, ends="(]"),
    "mel_scale": partial(checks.choice, allowed=_SCALES),
    "norm": checks.optional(partial(checks.choice, allowed=("slaney",))),
    "log": checks.optional(partial(checks.choice, allowed=_LOG_FACTORS)),
    "floor": checks.epsilon,
    "pad_to": partial(checks.optional_integer, minimum=1),
    "top_db": checks.optional(checks.not_negative),
    "frame_length": partial(checks.optional_integer, minimum=4),
    "padding": checks.optional(_checked_padding),
    "filter_rate": checks.optional(checks.sample_rate),
    **dict.fromkeys(("f_min", "log_offset", "magnitude_floor", "fixed_dither"), checks.not_negative),
    **dict.fromkeys(("scale", "offset"), checks.number),
    **dict.fromkeys(("periodic", "center", "drop_last_frame", "symmetric_filters"), checks.flag),
}


def _check_together(front: Any) -> None:
    checks.optional_integer("frame_length", front.frame_length, 4, front.n_fft)
    checks.optional_integer("win_length", front.win_length, 2, front.frame_length or front.n_fft)
    for samples in front.padding or ():  # with more, a frame could hold nothing of its row
        size = front.frame_length or front.n_fft
        checks.integer("padding", samples, 1 - size, size - 1)
    nyquist = (front.filter_rate or front.sample_rate) / 2
    checks.number("f_min", front.f_min, 0, min(front.f_max or math.inf, nyquist), "[)")
    if front.log is None and (front.log_offset, front.top_db, front.scale, front.offset) != (0, None, 1, 0):
        raise ValueError("log_offset, top_db, scale and offset belong to the logarithm, and log is None")


def _window(front: Any, size: int) -> Tensor:
    """A shorter window lies in the middle of the frame."""
    length = front.win_length or size
    before = (size - length) // 2
    window = window_of(front.window, length, front.periodic)
    return torch.nn.functional.pad(window, (before, size - length - before))


def _filters(front: Any) -> Tensor:
    """``(bins, channels)``: triangles that are straight in hertz, with edges evenly spaced in mel."""
    to_mel, to_hertz = _SCALES[front.mel_scale]
    rate = front.filter_rate or front.sample_rate
    low, high = to_mel(host_copy([front.f_min, front.f_max or rate / 2])).tolist()
    edges = to_hertz(torch.linspace(low, high, front.n_mels + 2, dtype=torch.float64, device="cpu"))
    hertz = host_copy(range(front.n_fft // 2 + 1))[:, None] * (rate / front.n_fft)
    if front.symmetric_filters:
        widths = 2 * edges.diff()[:-1]
        filters = (1 - 2 * (hertz - edges[1:-1]).abs() / widths).clamp_min(0)
    else:
        widths = edges[2:] - edges[:-2]
        filters = triangles(hertz, edges)
    return filters * (2 / widths) if front.norm == "slaney" else filters


def stft_design(front: Any) -> Design:
    """``front`` has the arguments of :class:`LogMel` as attributes, each checked by itself."""
    _check_together(front)
    size = front.frame_length or front.n_fft
    hop = front.hop_length or (front.win_length or size) // 2
    pad_mode = _NUMPYS_PAD_MODES.get(front.pad_mode, front.pad_mode)
    if front.pad_to is not None and (front.pad_to < front.n_fft + hop or pad_mode == "circular"):
        raise ValueError("pad_to must be at least n_fft + hop_length samples, and pad_mode then cannot be 'circular'")
    if front.pad_to is not None and front.padding is not None:
        raise ValueError("pad_to and padding both say what follows a row: leave one of them out")
    half = size // 2 if front.center else 0
    before, after = front.padding or (half, half)
    factor = _LOG_FACTORS[front.log or "ln"]
    decibels_in_a_decade = 20 / front.power  # of the channels, which are powers or magnitudes
    if front.log == "db":
        factor *= decibels_in_a_decade / 10
    return Design(
        framing=Framing(size, hop, front.n_fft, 0.0, zero_mean=False, raw_energy=False),
        window=Constant("window", _window(front, size)),
        power=front.power,
        triangles=Constant("triangles", _filters(front)[None]),
        statics=Cepstra(
            logarithm=front.log is not None,
            offset=front.log_offset,
            floor=front.floor,
            gain=factor * front.scale,
            bias=front.offset,
        ),
        edges=Edges(before, after - hop * front.drop_last_frame, pad_mode, front.preemphasis),
        lowest_share=None if front.top_db is None else 10 ** (-front.top_db / decibels_in_a_decade),
        pad_to=front.pad_to,
        magnitude_floor=front.magnitude_floor,
        dithers_by_length=front.fixed_dither > 0,
    )
