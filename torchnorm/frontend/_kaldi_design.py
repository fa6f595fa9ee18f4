"""Kaldi's options, checked, and the engine's settings that follow from them."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import FULL_SCALE, SUSPICIOUS_PEAK
from .._core.constants import Constant, host_copy
from .._core.internals import is_readable
from .._formats.kaldi.options import FLAGS
from .._ops.plain.cepstra import Cepstra
from .._ops.plain.edges import Edges
from .._ops.plain.framing import Framing, next_power_of_two
from ._design import Design, checked_channels, checked_warp
from ._filterbank import HTK_MEL_FACTOR, HTK_MEL_KNEE, cepstral_basis, from_htk_mel, htk_mel, triangles
from ._windows import WINDOWS, window_of

FLOOR = torch.finfo(torch.float32).eps  # Kaldi has it under every logarithm
CHECKS: Checks = {
    "kind": partial(checks.choice, allowed=("fbank", "mfcc")),
    "window_type": partial(checks.choice, allowed=WINDOWS),
    "channel": partial(checks.integer, minimum=-1, maximum=0),  # a row is one channel
    "num_mel_bins": checked_channels,
    "num_ceps": partial(checks.integer, minimum=1),
    "preemphasis_coefficient": checks.fraction,
    "vtln_warp": checked_warp,
    "scale": checks.positive,
    "floor": checks.epsilon,
    **dict.fromkeys(("blackman_coeff", "high_freq", "vtln_high", "vtln_low"), checks.number),
    **dict.fromkeys(("cepstral_lifter", "dither", "energy_floor", "low_freq", "min_duration"), checks.not_negative),
    **dict.fromkeys(("frame_length", "frame_shift"), partial(checks.number, low=0, high=1000, ends="(]")),
    **dict.fromkeys(FLAGS, checks.flag),
}


class KaldiBank(NamedTuple):
    """Triangles that are straight on the mel scale. Unlike HTK's, their band is not rounded to whole bins."""

    rate: float
    fft_size: int
    channels: int
    low: float
    high: float
    cutoffs: tuple[float, float]

    def _warped(self, edges: Tensor, warp: Tensor) -> Tensor:
        """Divide the frequencies between two knees by ``warp``, and join those by straight lines to the band's ends."""
        lower = self.cutoffs[0] * warp.clamp_min(1)
        upper = self.cutoffs[1] * warp.clamp_max(1)
        below = self.low + (edges - self.low) * (lower / warp - self.low) / (lower - self.low)
        above = self.high - (self.high - edges) * (self.high - upper / warp) / (self.high - upper)
        moved = torch.where(edges < lower, below, torch.where(edges < upper, edges / warp, above))
        if is_readable(moved) and not (moved.diff() > 0).all():
            raise ValueError(f"vtln_warp must keep the filters in order with vtln_low and vtln_high at {self.cutoffs}")
        return moved

    def weights(self, warp: Tensor, warped: bool = True) -> Tensor:
        low, high = (HTK_MEL_FACTOR * math.log1p(hertz / HTK_MEL_KNEE) for hertz in (self.low, self.high))
        edges = torch.linspace(low, high, self.channels + 2, device=warp.device, dtype=warp.dtype)[None]
        if warped:
            if not self.low < self.cutoffs[0] < self.cutoffs[1] < self.high:
                raise ValueError(
                    f"vtln_low and vtln_high must lie in this order between {self.low:g} and {self.high:g} Hz, "
                    f"got {self.cutoffs}"
                )
            edges = htk_mel(self._warped(from_htk_mel(edges), warp[:, None]))
        bins = torch.arange(self.fft_size // 2 + 1, device=warp.device, dtype=warp.dtype)[:, None]
        weights = triangles(htk_mel(bins * (self.rate / self.fft_size)), edges[:, None])
        return torch.where(bins < self.fft_size // 2, weights, 0)  # Kaldi leaves out the last bin


def _framing(front: Any) -> Framing:
    size = int(front.sample_rate * front.frame_length * 0.001)  # Kaldi truncates, after this very product
    shift = int(front.sample_rate * front.frame_shift * 0.001)
    if size < 4 or shift < 1:
        raise ValueError(f"frame_length must span at least 4 samples, and frame_shift one; got {size} and {shift}")
    if shift > size and not front.snip_edges:
        raise ValueError(
            f"with snip_edges=False, frame_shift must be at most frame_length; got {shift} and {size} samples"
        )
    fft_size = next_power_of_two(size) if front.round_to_power_of_two else size
    preemphasis = float(front.preemphasis_coefficient)
    return Framing(size, shift, fft_size, preemphasis, front.remove_dc_offset, front.raw_energy)


def _edges(front: Any, framing: Framing) -> Edges:
    """Without ``snip_edges``, frame t is centred on ``(t + 1/2) shift``, and the count is the length, rounded."""
    if front.snip_edges:
        return Edges()
    left = framing.size // 2 - framing.shift // 2
    return Edges(left, framing.size - framing.shift + framing.shift // 2 - left, "symmetric")


def _bank(front: Any, fft_size: int) -> KaldiBank:
    nyquist = front.sample_rate / 2
    high = front.high_freq if front.high_freq > 0 else nyquist + front.high_freq
    if not front.low_freq < high <= nyquist:
        raise ValueError(
            f"low_freq must be under high_freq, and that at most {nyquist:g} Hz; got {front.low_freq:g} and {high:g}"
        )
    upper = front.vtln_high if front.vtln_high >= 0 else nyquist + front.vtln_high
    return KaldiBank(front.sample_rate, fft_size, front.num_mel_bins, front.low_freq, high, (front.vtln_low, upper))


def _basis(front: Any) -> Tensor:
    """HTK's basis has c0 last, and sqrt(2) times as large as Kaldi's own. The energy replaces c0."""
    checks.integer("num_ceps", front.num_ceps, 1, front.num_mel_bins)
    if not (front.use_log_fbank and front.use_power):
        raise ValueError("use_log_fbank and use_power must be True for kind='mfcc', which has no such options")
    basis = cepstral_basis(front.num_mel_bins, front.num_ceps - 1, front.cepstral_lifter, c0=not front.use_energy)
    if front.use_energy or front.htk_compat:
        return basis
    return torch.cat([basis[:, -1:] / math.sqrt(2), basis[:, :-1]], 1)


def kaldi_design(front: Any) -> Design:
    """``front`` has the arguments of :class:`KaldiFrontEnd` as attributes, each checked by itself."""
    framing = _framing(front)
    bank = _bank(front, framing.fft_size)
    is_mfcc = front.kind == "mfcc"
    width = front.num_ceps if is_mfcc else front.num_mel_bins + front.use_energy
    window = window_of(front.window_type, framing.size, periodic=False, blackman_coeff=front.blackman_coeff)
    return Design(
        framing=framing,
        window=Constant("window", window * front.scale),
        power=2 if front.use_power else 1,
        triangles=Constant("triangles", bank.weights(host_copy([front.vtln_warp]), warped=front.vtln_warp != 1)),
        statics=Cepstra(
            logarithm=front.use_log_fbank,
            floor=front.floor,
            energy=front.use_energy,
            energy_floor=max(float(front.energy_floor), FLOOR),
        ),
        least_samples=math.ceil(front.min_duration * front.sample_rate),
        edges=_edges(front, framing),
        bank=bank,
        basis=Constant("basis", _basis(front)) if is_mfcc else None,
        energy_first=front.use_energy and not front.htk_compat,
        mean_dims=width if front.subtract_mean else 0,
        raw_energy_gain=(front.scale / FULL_SCALE) ** 2 if front.use_energy and front.raw_energy else 1,
        loudest=SUSPICIOUS_PEAK * max(FULL_SCALE / front.scale, 1.0),
    )
