"""The HTK front end's arguments, checked, and the engine's settings that follow from them."""

from typing import NamedTuple

from .._core import checks
from .._core.constants import Constant, host_copy
from .._core.random import interval
from .._formats.htk.kinds import Kind
from .._ops.plain.cepstra import Cepstra
from .._ops.plain.framing import analysis_window, frame_geometry
from ._analysis import Framing
from ._design import HIGHEST_WARP, LOWEST_WARP, Design
from ._filterbank import MelBank, cepstral_basis

_CHANNEL_FLOOR = 1.0  # on the 16-bit scale
_ENERGY_FLOOR = 1e-6  # under the energy of any 16-bit frame that is not all zeros
_KNEES = (0.0375, 0.85)  # shares of the band: 300 and 6800 Hz of 8000
_NYQUIST_SLACK = 1.01  # HTK's sample period is rounded, so the rate that follows from it can be a little low
_LONGEST_DELTA_WINDOW = 1000
_UNITS_IN_A_SECOND = 1e7  # HTK counts time in 100 ns


class Arguments(NamedTuple):
    """The arguments of :class:`FrontEnd` that are plain values."""

    sample_rate: float
    kind: str
    frame_ms: float
    shift_ms: float
    num_channels: int
    num_ceps: int
    low_freq: float
    high_freq: float | None
    preemphasis: float
    lifter: float
    hamming: bool
    use_power: bool
    zero_mean: bool
    raw_energy: bool
    normalize_energy: bool
    energy_scale: float
    silence_floor: float
    delta_window: int
    acc_window: int
    warp: float
    warp_cutoffs: tuple[float, float] | None
    random_warp: tuple[float, float] | None
    cepstral_scale: float
    whole_period: bool

    def checked(self) -> "Arguments":
        """The same in their usual forms. Those that depend on one another are checked where they are used."""
        random_warp = self.random_warp
        return self._replace(
            kind=str(Kind.computable(self.kind)),
            num_channels=checks.integer("num_channels", self.num_channels, 1, 1024),
            preemphasis=checks.fraction("preemphasis", self.preemphasis),
            hamming=checks.flag("hamming", self.hamming),
            use_power=checks.flag("use_power", self.use_power),
            zero_mean=checks.flag("zero_mean", self.zero_mean),
            raw_energy=checks.flag("raw_energy", self.raw_energy),
            normalize_energy=checks.flag("normalize_energy", self.normalize_energy),
            energy_scale=checks.number("energy_scale", self.energy_scale),
            silence_floor=checks.number("silence_floor", self.silence_floor, 0),
            delta_window=checks.integer("delta_window", self.delta_window, 1, _LONGEST_DELTA_WINDOW),
            acc_window=checks.integer("acc_window", self.acc_window, 1, _LONGEST_DELTA_WINDOW),
            cepstral_scale=checks.number("cepstral_scale", self.cepstral_scale),
            whole_period=checks.flag("whole_period", self.whole_period),
            warp=checks.number("warp", self.warp, LOWEST_WARP, HIGHEST_WARP),
            random_warp=None
            if random_warp is None
            else interval("random_warp", random_warp, low=LOWEST_WARP, high=HIGHEST_WARP),
        )

    def design(self) -> Design:
        return _design(self)


def _rate_by_whole_period(sample_rate: float) -> float:
    """HTK cuts the period down to whole units. A rate that was itself rounded from a whole period keeps that one."""
    period = _UNITS_IN_A_SECOND / sample_rate
    is_whole = round(_UNITS_IN_A_SECOND / round(period)) == sample_rate
    return _UNITS_IN_A_SECOND / (round(period) if is_whole else int(period))


def _mel_bank(arguments: Arguments, fft_size: int) -> MelBank:
    rate = _rate_by_whole_period(arguments.sample_rate) if arguments.whole_period else arguments.sample_rate
    nyquist = rate / 2
    high = nyquist if arguments.high_freq is None else arguments.high_freq
    high = checks.number("high_freq", high, 0, nyquist * _NYQUIST_SLACK, "(]")
    low = checks.number("low_freq", arguments.low_freq, 0, high, "[)")
    knees = (
        [low + share * (high - low) for share in _KNEES] if arguments.warp_cutoffs is None else arguments.warp_cutoffs
    )
    cutoffs = interval("warp_cutoffs", knees, low=1)
    return MelBank(rate, fft_size, arguments.num_channels, low, high, cutoffs)


def _basis(arguments: Arguments, kind: Kind) -> Constant | None:
    if kind.base != "MFCC":
        return None
    ceps = checks.integer("num_ceps", arguments.num_ceps, 1, arguments.num_channels)
    lifter = checks.number("lifter", arguments.lifter, 0)
    return Constant(
        "basis", arguments.cepstral_scale * cepstral_basis(arguments.num_channels, ceps, lifter, kind.has("0"))
    )


def _design(arguments: Arguments) -> Design:
    kind = Kind.computable(arguments.kind)
    size, shift, fft_size = frame_geometry(arguments.sample_rate, arguments.frame_ms, arguments.shift_ms)
    bank = _mel_bank(arguments, fft_size)
    # The ends of the random range are tried too, so that a bad one is found now.
    warps = host_copy([arguments.warp, *(arguments.random_warp or ())])
    basis = _basis(arguments, kind)
    spectral_columns = arguments.num_channels if basis is None else basis.host.shape[1]
    return Design(
        framing=Framing(size, shift, fft_size, arguments.preemphasis, arguments.zero_mean, arguments.raw_energy),
        window=Constant("window", analysis_window(size, arguments.hamming, warps)),
        power=arguments.use_power,
        triangles=Constant("triangles", bank.weights(warps)[:1]),
        statics=Cepstra(
            logarithm=kind.base != "MELSPEC",
            floor=_CHANNEL_FLOOR,
            energy=kind.has("E"),
            energy_floor=_ENERGY_FLOOR,
            energy_scale=arguments.energy_scale if arguments.normalize_energy and kind.has("E") else None,
            silence_floor=arguments.silence_floor,
        ),
        num_features=(spectral_columns + kind.has("E")) * (1 + kind.delta_order) - kind.has("N"),
        bank=bank,
        basis=basis,
        mean_dims=spectral_columns if kind.has("Z") else 0,
        delta_halves=(arguments.delta_window, arguments.acc_window)[: kind.delta_order],
        drops_energy=kind.has("N"),
    )
