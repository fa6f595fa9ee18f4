"""The HTK front end's arguments, checked, and the engine's settings that follow from them."""

from functools import partial
from typing import Any

from .._core import checks
from .._core.arguments import Checks
from .._core.constants import Constant, host_copy
from .._core.ranges import interval
from .._formats.htk.kinds import UNITS_IN_A_SECOND, Kind
from .._ops.plain.cepstra import Cepstra
from .._ops.plain.framing import Framing, analysis_window, frame_geometry
from ._design import HIGHEST_WARP, LOWEST_WARP, Design, checked_channels, checked_warp
from ._filterbank import MelBank, cepstral_basis

_CHANNEL_FLOOR = 1.0  # on the 16-bit scale
_ENERGY_FLOOR = 1e-6  # under the energy of any 16-bit frame that is not all zeros
_KNEES = (0.0375, 0.85)  # shares of the band: 300 and 6800 Hz of 8000
_NYQUIST_SLACK = 1.01  # HTK's sample period is rounded, so the rate that follows from it can be a little low
_LONGEST_DELTA_WINDOW = 1000
_NO_LIMIT = -1  # for an end of the band, in HTK and Julius
_FLAGS = ("hamming", "use_power", "zero_mean", "raw_energy", "normalize_energy", "whole_period")
CHECKS: Checks = {
    "kind": lambda name, kind: str(Kind.computable(kind)),
    "num_channels": checked_channels,
    "num_ceps": checks.integer,
    "high_freq": checks.optional_number,
    "preemphasis": checks.fraction,
    "warp": checked_warp,
    "warp_cutoffs": checks.optional(partial(interval, low=1)),
    "random_warp": checks.optional(partial(interval, low=LOWEST_WARP, high=HIGHEST_WARP)),
    **dict.fromkeys(("frame_ms", "shift_ms"), checks.positive),
    **dict.fromkeys(("lifter", "silence_floor"), checks.not_negative),
    **dict.fromkeys(("low_freq", "energy_scale", "cepstral_scale"), checks.number),
    **dict.fromkeys(("delta_window", "acc_window"), partial(checks.integer, minimum=1, maximum=_LONGEST_DELTA_WINDOW)),
    **dict.fromkeys(_FLAGS, checks.flag),
}


def _rate_by_whole_period(sample_rate: float) -> float:
    """HTK cuts the period down to whole units. A rate that was itself rounded from a whole period keeps that one."""
    period = UNITS_IN_A_SECOND / sample_rate
    is_whole = round(UNITS_IN_A_SECOND / round(period)) == sample_rate
    return UNITS_IN_A_SECOND / (round(period) if is_whole else int(period))


def _mel_bank(front: Any, fft_size: int) -> MelBank:
    rate = _rate_by_whole_period(front.sample_rate) if front.whole_period else front.sample_rate
    nyquist = rate / 2
    high = nyquist if front.high_freq in (None, _NO_LIMIT) else front.high_freq
    high = checks.number("high_freq", high, 0, nyquist * _NYQUIST_SLACK, "(]")
    low = checks.number("low_freq", 0 if front.low_freq == _NO_LIMIT else front.low_freq, 0, high, "[)")
    cutoffs = front.warp_cutoffs or interval("warp_cutoffs", [low + share * (high - low) for share in _KNEES], low=1)
    return MelBank(rate, fft_size, front.num_channels, low, high, cutoffs)


def _basis(front: Any, kind: Kind) -> Constant | None:
    if kind.base != "MFCC":
        return None
    ceps = checks.integer("num_ceps", front.num_ceps, 1, front.num_channels)
    return Constant(
        "basis", front.cepstral_scale * cepstral_basis(front.num_channels, ceps, front.lifter, kind.has("0"))
    )


def htk_design(front: Any) -> Design:
    """``front`` has the arguments of :class:`FrontEnd` as attributes, each checked by itself."""
    kind = Kind.computable(front.kind)
    size, shift, fft_size = frame_geometry(front.sample_rate, front.frame_ms, front.shift_ms)
    bank = _mel_bank(front, fft_size)
    # The ends of the random range are tried too, so that a bad one is found now.
    warps = host_copy([front.warp, *(front.random_warp or ())])
    basis = _basis(front, kind)
    spectral_columns = front.num_channels if basis is None else basis.host.shape[1]
    return Design(
        framing=Framing(size, shift, fft_size, front.preemphasis, front.zero_mean, front.raw_energy),
        window=Constant("window", analysis_window(size, front.hamming, warps)),
        power=2 if front.use_power else 1,
        triangles=Constant("triangles", bank.weights(warps)[:1]),
        statics=Cepstra(
            logarithm=kind.base != "MELSPEC",
            floor=_CHANNEL_FLOOR,
            energy=kind.has("E"),
            energy_floor=_ENERGY_FLOOR,
            energy_scale=front.energy_scale if front.normalize_energy and kind.has("E") else None,
            silence_floor=front.silence_floor,
        ),
        bank=bank,
        basis=basis,
        mean_dims=spectral_columns if kind.has("Z") else 0,
        delta_halves=(front.delta_window, front.acc_window)[: kind.delta_order],
        drops_energy=kind.has("N"),
    )
