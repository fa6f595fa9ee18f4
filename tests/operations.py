"""Calls that reach every branch of every kernel, at any width, with a gradient for every coefficient."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from zoo import noise

import torchnorm as tn
from torchnorm import functional as F

SHIFT = 6  # samples


class Call(NamedTuple):
    function: Callable
    """``function(x, lengths, *coefficients)``."""
    operations: set[str]
    on_cpu: set[str] | None = None
    """The operations whose CPU kernels it runs, if those are not the same."""
    coefficients: Callable = lambda rows, width: []
    takes: str = "features"

    def inputs(self, frames, width, dtype=torch.float64, device="cpu"):
        """``x`` with NaN in its padding, the lengths, and the coefficients."""
        rows = len(frames)
        if self.takes == "waveform":  # the width is that of the filter bank, and the loudness changes
            lengths = [count * SHIFT + 10 + count % SHIFT for count in frames]
            x = 0.1 * noise(rows, max(lengths) + 3) * torch.linspace(0, 9, max(lengths) + 3).cos() ** 4 + 1e-4
        else:
            lengths = list(frames)
            x = (0.7 * noise(rows, max(lengths) + 1, width)).exp() * (1 + torch.arange(width) % 3)
        if self.takes in ("spectrum", "complex"):
            x = x * (1 + 3 * (noise(rows, x.shape[1], 1, seed=3) > 0))  # loud and quiet frames
        x = x.to(dtype)
        if self.takes == "complex":
            x = torch.polar(x, noise(*x.shape, seed=4).to(dtype))
        for row, length in enumerate(lengths):
            x[row, length:] = torch.nan
        precise = torch.promote_types(dtype, torch.float32)
        return x.to(device), lengths, [c.to(device, precise) for c in self.coefficients(rows, width)]

    def results(self, frames, width, dtype=torch.float64, device="cpu"):
        """The output, and the gradients of ``x`` and the coefficients."""
        x, lengths, coefficients = self.inputs(frames, width, dtype, device)
        leaves = [tensor.requires_grad_() for tensor in (x, *coefficients)]
        y = self.function(x, lengths, *coefficients, **({"width": width} if self.takes == "waveform" else {}))
        y = torch.view_as_real(y) if y.is_complex() else y
        return y, *torch.autograd.grad(y, leaves, noise(*y.shape, seed=5).to(y), materialize_grads=True)


def ramp(low, high, width):
    return torch.linspace(low, high, width)


def each(values, x):
    return [values[column % len(values)] for column in range(x.shape[2])]


def moments(rows, width):
    return [ramp(-1, 2, width), torch.cat([ramp(0.5, 3, width - 1), torch.zeros(1)])]  # one variance is floored


def orders(rows, width):
    return [ramp(2.6, 4.5, width), ramp(7, 100, width)]


def factors(rows, width):
    return [ramp(0.3, 0.9, width), ramp(0.1, 0.4, width)]


def factors_and_noise(rows, width):
    return [*factors(rows, width), noise(rows, width).abs() + 0.5]


def front_end(kind, warp=None, **options):
    def function(x, lengths, width):
        framing = {"frame_ms": 16, "shift_ms": SHIFT, "num_channels": width, "num_ceps": min(width, 35)}
        front = tn.FrontEnd(1000, kind, **framing, **options).to(x.device)
        return front(x, lengths, warp and [warp + 0.02 * row for row in range(len(x))])[0]

    return function


def spectrum(x, lengths, width):
    """It has 129 bins, and its frames span two tiles."""
    return tn.FrontEnd(1000, frame_ms=130 + width // 2, shift_ms=SHIFT).to(x.device).spectrum(x, lengths)[0]


def log_mel(x, lengths, width):
    """Its FFT has the factors 2, 3 and 5, and it has enough channels for the CPU's kernel of the logarithm."""
    options = {"n_mels": 15 + width, "log": "log10", "log_offset": 1e-3, "floor": 2e-3, "offset": 1.0}
    return tn.LogMel(1000, 60, SHIFT, **options).to(x.device)(x, lengths)[0]


def add_noise(x, lengths, width):
    clips = [noise(1), noise(7 * width), noise(3000)]
    return tn.AddNoise(clips, p=0.8, generator=torch.Generator().manual_seed(3)).to(x.device)(x, lengths)


def speed(x, lengths, width):
    factors = [(0.9, 1.0, 1.999, 0.5, 1.1, 0.873)[(row + width) % 6] for row in range(len(x))]
    return F.speed_perturb(x, lengths, factor=torch.tensor(factors))[0]


def fixed(x):
    return [tensor.to(x.device) for tensor in moments(None, x.shape[2])]


FILTER, WINDOWED, WHOLE = {"linear_filter"}, {"windowed_hocmn_stage"}, {"whole_hocmn_stage"}
SUBTRACTION, FRONT = {"subtraction"}, {"analysis", "cepstra"}
CALLS = {
    "cmvn": Call(lambda x, n: F.cmvn(x, n, mean_dims=x.shape[2] * 2 // 3, correction=1), {"cmvn"}),
    "cmn": Call(lambda x, n: F.cmvn(x, n, norm_vars=False, mean_dims=(x.shape[2] + 1) // 2), {"cmvn"}),
    "global": Call(lambda x, n: F.global_cmvn(x, n, mean=fixed(x)[0], var=fixed(x)[1] + 1), {"global_cmvn"}),
    "global_learned": Call(
        lambda x, n, mean, var: F.global_cmvn(x, n, mean=mean, var=var, mean_dims=(len(mean) + 1) // 2),
        {"global_cmvn"},
        set(),
        moments,
    ),
    "sliding": Call(lambda x, n: F.sliding_cmvn(x, n, 20, 34), {"sliding_cmvn"}),
    "sliding_centred": Call(lambda x, n: F.sliding_cmvn(x, n, 64, center=True), {"sliding_cmvn"}),
    "sliding_mean": Call(lambda x, n: F.sliding_cmvn(x, n, 33, 5, norm_vars=False), {"sliding_cmvn"}),
    "map": Call(lambda x, n: F.map_cmn(x, n, var=fixed(x)[1] + 1, mean_dims=(x.shape[2] + 1) // 2), {"map_cmn"}),
    "map_learned": Call(
        lambda x, n, mean, var, weight: F.map_cmn(x, n, mean, var + 0.1, weight, (len(mean) + 1) // 2),
        {"map_cmn"},
        set(),
        lambda rows, width: [*moments(rows, width), torch.tensor(7.0)],
    ),
    "rasta": Call(F.rasta, FILTER, coefficients=lambda rows, width: [torch.tensor(0.97)]),
    "arma": Call(F.arma, FILTER),
    "arma_32": Call(lambda x, n: F.arma(x, n, 32), FILTER),
    "fir": Call(
        lambda x, n, taps: F.temporal_filter(x, n, taps=taps), FILTER, None, lambda rows, width: [noise(width, 5)]
    ),
    "deltas": Call(lambda x, n: F.deltas(x, n, 3, (2, 1, 1)), {"deltas"}, FILTER),
    "hocmn_whole": Call(F.hocmn, WHOLE, None, orders),
    "hocmn_windowed": Call(lambda x, n: F.hocmn(x, n, 3, 100, 86, 20), WINDOWED),
    "hocmn_mixed": Call(
        lambda x, n, odd, even: F.hocmn(
            x, n, odd, even, each([24, None, 9], x), each([None, 30], x) if len(odd) > 1 else None, 2
        ),
        WINDOWED | WHOLE,
        None,
        orders,
    ),
    "heq": Call(lambda x, n: F.heq(x + (x.round() - x).detach(), n, 10), {"windowed_heq"}, {"rank_balance", *WINDOWED}),
    "subtraction": Call(
        lambda x, n, alpha, floor: F.spectral_subtraction(x, n, alpha, floor, noise_frames=34),
        SUBTRACTION,
        None,
        factors,
        "spectrum",
    ),
    "subtraction_given": Call(
        lambda x, n, alpha, floor, given: F.spectral_subtraction(x, n, alpha, floor, "julius", noise=given),
        SUBTRACTION,
        None,
        factors_and_noise,
        "spectrum",
    ),
    "subtraction_tracked": Call(
        lambda x, n, alpha, floor: F.spectral_subtraction(x, n, alpha, floor, "magnitude", 5, tracking=0.9),
        SUBTRACTION,
        FILTER,
        factors,
        "complex",
    ),
    "add_noise": Call(add_noise, {"mixing"}, takes="waveform"),
    "speed": Call(speed, {"speed"}, takes="waveform"),
    "mfcc": Call(front_end("MFCC_E_0", warp=0.9), FRONT, {"analysis"}, takes="waveform"),
    "fbank": Call(
        front_end(
            "FBANK_E_N_D", use_power=True, zero_mean=True, raw_energy=True, normalize_energy=True, silence_floor=20
        ),
        FRONT | {"deltas"},
        {"analysis", *FILTER},
        takes="waveform",
    ),
    "log_mel": Call(log_mel, FRONT, takes="waveform"),
    "spectrum": Call(spectrum, {"analysis"}, takes="waveform"),
}

CPU_ROUTES = {
    "hocmn_whole_usual": Call(lambda x, n: F.hocmn(x, n, 3, 100), WHOLE),
    "hocmn_whole_5_4": Call(lambda x, n: F.hocmn(x, n, 5, 4), WHOLE),
    "hocmn_order_2": Call(lambda x, n: F.hocmn(x, n, None, 2, None, 30), WINDOWED),
    "hocmn_order_6": Call(lambda x, n: F.hocmn(x, n, 3, 6, 8, 40, 1), WINDOWED),
    "hocmn_order_5": Call(lambda x, n: F.hocmn(x, n, 5, 7.5, 20, 20), WINDOWED),
    "sliding_long": Call(lambda x, n: F.sliding_cmvn(x, n, 2000, 20), {"sliding_cmvn"}),
}
"""Settings for which the CPU's kernels take loops of their own."""


@cache
def mmse_estimator(**options):
    return tn.MMSEEstimator(noise_frames=6, **options).fit([noise(400, 5).square()])


WITHOUT_GRADIENT = {
    "activity": Call(lambda x, n, width: F.active_level(x, n, 1000 * width), set(), takes="waveform"),
    "reverberation": Call(
        lambda x, n, width: F.reverb(x, n, impulse_response=noise(len(x), 13 * width)), set(), takes="waveform"
    ),
    "trailing_minimum": Call(lambda x, n: F.spectral_subtraction(x, n, noise_from="minimum"), set(), takes="spectrum"),
    "row_moments": Call(lambda x, n: tn.GlobalCMVN(x.shape[2]).fit([(x, n)])(x, n), set()),
    "whole_heq": Call(lambda x, n: F.heq((4 * x).round(), n), set()),
}
"""The operations whose only kernel is the CPU's, for the forward pass."""


def assert_same_results(actual, expected, tolerance):
    """Each value within ``tolerance`` of the size of itself and of its tensor's usual values."""
    for found, wanted in zip(actual, expected, strict=True):
        assert found.shape == wanted.shape
        wanted = wanted.detach().cpu()
        usual = wanted.abs().mean()
        assert ((found.detach().cpu() - wanted).abs() <= tolerance * (wanted.abs() + usual)).all()
