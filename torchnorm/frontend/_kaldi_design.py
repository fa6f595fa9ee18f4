"""Kaldi's options, checked, and the engine's settings that follow from them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.batch import FULL_SCALE
from .._core.constants import Constant, host_copy
from .._core.internals import is_readable
from .._formats.kaldi.options import FLAGS
from .._ops.plain.cepstra import Cepstra
from .._ops.plain.framing import next_power_of_two
from ._analysis import Framing
from ._design import HIGHEST_WARP, LOWEST_WARP, Design
from ._edges import Edges
from ._filterbank import HTK_MEL_FACTOR, HTK_MEL_KNEE, cepstral_basis, from_htk_mel, htk_mel, triangles
from ._windows import WINDOWS, window_of

_FLOOR = torch.finfo(torch.float32).eps  # under every logarithm, on the 16-bit scale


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


class Arguments(NamedTuple):
    """The arguments of :class:`KaldiFrontEnd` that are plain values."""

    sample_rate: float
    kind: str
    blackman_coeff: float
    cepstral_lifter: float
    channel: int
    dither: float
    energy_floor: float
    frame_length: float
    frame_shift: float
    high_freq: float
    htk_compat: bool
    low_freq: float
    min_duration: float
    num_ceps: int
    num_mel_bins: int
    preemphasis_coefficient: float
    raw_energy: bool
    remove_dc_offset: bool
    round_to_power_of_two: bool
    snip_edges: bool
    subtract_mean: bool
    use_energy: bool
    use_log_fbank: bool
    use_power: bool
    vtln_high: float
    vtln_low: float
    vtln_warp: float
    window_type: str

    def checked(self) -> "Arguments":
        checks.sample_rate("sample_rate", self.sample_rate)
        checks.choice("kind", self.kind, ("fbank", "mfcc"))
        checks.choice("window_type", self.window_type, WINDOWS)
        checks.integer("channel", self.channel, -1, 0)  # a row is one channel
        checks.integer("num_mel_bins", self.num_mel_bins, 1, 1024)
        checks.integer("num_ceps", self.num_ceps, 1, self.num_mel_bins if self.kind == "mfcc" else math.inf)
        checks.fraction("preemphasis_coefficient", self.preemphasis_coefficient)
        checks.number("vtln_warp", self.vtln_warp, LOWEST_WARP, HIGHEST_WARP)
        for name in ("blackman_coeff", "high_freq", "vtln_high", "vtln_low"):
            checks.number(name, getattr(self, name))
        for name in ("cepstral_lifter", "dither", "energy_floor", "low_freq", "min_duration"):
            checks.number(name, getattr(self, name), 0)
        for name in ("frame_length", "frame_shift"):
            checks.number(name, getattr(self, name), 0, 1000, "(]")
        flags: dict[str, Any] = {name: checks.flag(name, getattr(self, name)) for name in FLAGS}
        if self.kind == "mfcc" and not (self.use_log_fbank and self.use_power):
            raise ValueError("use_log_fbank and use_power must be True for kind='mfcc', which has no such options")
        return self._replace(**flags)

    def _framing(self) -> Framing:
        size = int(self.sample_rate * self.frame_length * 0.001)  # Kaldi truncates, after this very product
        shift = int(self.sample_rate * self.frame_shift * 0.001)
        if size < 4 or not 1 <= shift <= size:
            raise ValueError(
                f"frame_length must span at least 4 samples, and frame_shift from one sample to that; got {size} and "
                f"{shift} samples"
            )
        fft_size = next_power_of_two(size) if self.round_to_power_of_two else size
        preemphasis = float(self.preemphasis_coefficient)
        return Framing(size, shift, fft_size, preemphasis, self.remove_dc_offset, self.raw_energy)

    def _edges(self, framing: Framing) -> Edges:
        """Without ``snip_edges``, frame t is centred on ``(t + 1/2) shift``, and the count is the length, rounded."""
        if self.snip_edges:
            return Edges()
        left = framing.size // 2 - framing.shift // 2
        return Edges(left, framing.size - framing.shift + framing.shift // 2 - left, "symmetric")

    def _bank(self, fft_size: int) -> KaldiBank:
        nyquist = self.sample_rate / 2
        high = self.high_freq if self.high_freq > 0 else nyquist + self.high_freq
        if not self.low_freq < high <= nyquist:
            raise ValueError(
                f"low_freq must be under high_freq, and that at most {nyquist:g} Hz; got {self.low_freq:g} and {high:g}"
            )
        upper = self.vtln_high if self.vtln_high >= 0 else nyquist + self.vtln_high
        return KaldiBank(self.sample_rate, fft_size, self.num_mel_bins, self.low_freq, high, (self.vtln_low, upper))

    def _basis(self) -> Tensor:
        """HTK's basis has c0 last, and sqrt(2) times as large as Kaldi's own. The energy replaces c0."""
        basis = cepstral_basis(self.num_mel_bins, self.num_ceps - 1, self.cepstral_lifter, c0=not self.use_energy)
        if self.use_energy or self.htk_compat:
            return basis
        return torch.cat([basis[:, -1:] / math.sqrt(2), basis[:, :-1]], 1)

    def design(self) -> Design:
        framing = self._framing()
        bank = self._bank(framing.fft_size)
        is_mfcc = self.kind == "mfcc"
        width = self.num_ceps if is_mfcc else self.num_mel_bins + self.use_energy
        window = window_of(self.window_type, framing.size, periodic=False, blackman_coeff=self.blackman_coeff)
        return Design(
            framing=framing,
            window=Constant("window", window * FULL_SCALE),
            power=self.use_power,
            triangles=Constant("triangles", bank.weights(host_copy([self.vtln_warp]), warped=self.vtln_warp != 1)),
            statics=Cepstra(
                logarithm=self.use_log_fbank,
                floor=_FLOOR,
                energy=self.use_energy,
                energy_floor=max(float(self.energy_floor), _FLOOR),
            ),
            num_features=width,
            least_samples=math.ceil(self.min_duration * self.sample_rate),
            edges=self._edges(framing),
            bank=bank,
            basis=Constant("basis", self._basis()) if is_mfcc else None,
            energy_first=self.use_energy and not self.htk_compat,
            mean_dims=width if self.subtract_mean else 0,
        )
