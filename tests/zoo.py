"""Every layer, in the variants that the property suites run over."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

import torchnorm as tn
from torchnorm._core.random import Draws
from torchnorm.adaptation import DiagonalGMM, SignalBiasRemoval, VTSCompensation

DATA = Path(__file__).parent / "data"
WIDTH = 5


def noise(*shape, seed=1):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), device="cpu", dtype=torch.float32)


CORPUS = [(noise(3, 80, WIDTH).cumsum(1) * 0.3 + 2, [80, 60, 70])]
OTHER_CORPUS = [(noise(1, 90, WIDTH, seed=7).cumsum(1) * 0.4 + 3, [90])]
ROOM = noise(40) * 0.9 ** (torch.arange(40) - 9).abs()
ONES = torch.ones(WIDTH)


def fit(layer, corpus):
    layer.fit(corpus)


def update(layer, corpus):
    layer.update(*corpus[0])


def fit_pca(layer, corpus):
    layer.fit_pca(corpus)


def fit_gmm(layer, corpus):
    layer.gmm.fit(corpus, 2)


def fit_filterbank(layer, corpus):
    layer.fit_filterbank([x.flatten(1) / 20 for x, _ in corpus])


@cache
def _mmse_state(seed):
    return tn.MMSEEstimator().fit([noise(400, WIDTH, seed=seed).abs() ** 2]).state_dict()


def load_tables(layer, corpus):
    layer.load_state_dict(_mmse_state(1 if corpus is CORPUS else 2))  # fitting takes a second


def front_end(kind="MFCC_E_D_A", **options):
    return tn.FrontEnd(1000, kind, frame_ms=16, shift_ms=6, num_channels=4, num_ceps=3, **options)


def kaldi(**options):
    return tn.KaldiFrontEnd(1000, frame_length=16, frame_shift=6, num_mel_bins=4, vtln_high=-50, **options)


def log_mel(**options):
    return tn.LogMel(1000, 20, 6, n_mels=4, **options)


class SameDraws(Draws):
    """Every row of every call gets the same draws, so that a row can be compared with itself alone."""

    def uniform(self, count, x):
        columns = torch.arange(count, device=x.device, dtype=x.dtype)
        return ((0.95 + 0.618 * columns) % 1).expand(x.shape[0], count)


def steady(layer):
    layer._draws = SameDraws(None)
    return layer


class Case(NamedTuple):
    construct: Callable
    takes: str = "features"
    zeroes_constants: bool = False
    fit: Callable | None = None

    def build(self, corpus=CORPUS):
        layer = self.construct()
        if self.fit:
            self.fit(layer, corpus)
        return layer

    def input(self, rows, size, dtype=torch.float32, seed=2):
        """``size`` is in frames; a waveform has 6 samples for each."""
        if self.takes == "waveform":
            return (noise(rows, size * 6, seed=seed) * 0.1 + 0.02).to(dtype)
        x = noise(rows, size, WIDTH, seed=seed) * 2 + 1
        return (x.abs() + 0.1 if self.takes == "spectrum" else x).to(dtype)

    def lengths(self, frames):
        return [n * 6 if self.takes == "waveform" and n > 2 else n for n in frames]


def normalizer(build):
    return Case(build, zeroes_constants=True)


CASES = {
    "cmvn": normalizer(tn.CMVN),
    "cmn_partial": Case(lambda: tn.CMVN(norm_vars=False, mean_dims=2)),
    "sliding": normalizer(lambda: tn.SlidingCMVN(9, 4)),
    "sliding_long_start": normalizer(lambda: tn.SlidingCMVN(5, 12, norm_vars=False)),
    "sliding_centred": normalizer(lambda: tn.SlidingCMVN(8, center=True)),
    "global": Case(lambda: tn.GlobalCMVN(WIDTH), fit=fit),
    "map_cold": normalizer(lambda: tn.MAPCMN(WIDTH)),
    "map_updated": Case(lambda: tn.MAPCMN(WIDTH, weight=10, norm_vars=True, mean_dims=3), fit=update),
    "hocmn": normalizer(tn.HOCMN),
    "hocmn_windowed": normalizer(lambda: tn.HOCMN(3, 100, 10, 8)),
    "hocmn_columns": normalizer(lambda: tn.HOCMN([3, 2.9, 4.5, 3, 5], [2, 7.5, 100, 4, 3], [8, 12, 10, 9, 8], 8, 2)),
    "hocmn_learnable": normalizer(lambda: tn.HOCMN([3.0] * WIDTH, 6, 10, None, 2, learnable=True)),
    "heq": normalizer(tn.HEQ),
    "heq_windowed": normalizer(lambda: tn.HEQ(8)),
    "rasta": normalizer(tn.RASTA),
    "rasta_learnable": normalizer(lambda: tn.RASTA(0.9, learnable=True)),
    "arma": Case(tn.ARMA),
    "deltas": Case(lambda: tn.Deltas(2, (3, 2))),
    "fir": Case(lambda: tn.TemporalFilter(WIDTH, 7), fit=fit_pca),
    "fir_learnable": Case(lambda: tn.TemporalFilter(WIDTH, 5, learnable=True), fit=fit_pca),
    "stack": Case(lambda: tn.Stack(5, 2)),
    "sequential": normalizer(lambda: tn.Sequential(tn.SlidingCMVN(8, 3), tn.ARMA(1), tn.Deltas(1))),
    "bias": Case(lambda: SignalBiasRemoval(DiagonalGMM(2, WIDTH), 2), fit=fit_gmm),
    "vts": Case(lambda: VTSCompensation(DiagonalGMM(2, WIDTH), 2), fit=fit_gmm),
    "subtraction": Case(lambda: tn.SpectralSubtraction(noise_frames=6), "spectrum"),
    "subtraction_julius": Case(lambda: tn.SpectralSubtraction(1.0, rule="julius", noise=ONES), "spectrum"),
    "subtraction_learnable": Case(lambda: tn.SpectralSubtraction(0.7, noise_frames=6, learnable=True), "spectrum"),
    "subtraction_magnitude": Case(lambda: tn.SpectralSubtraction(0.4, 0.3, "magnitude", 6, learnable=True), "spectrum"),
    "subtraction_tracked": Case(
        lambda: tn.SpectralSubtraction(0.5, rule="magnitude", noise_frames=3, tracking=0.8, learnable=True), "spectrum"
    ),
    "subtraction_quietest": Case(lambda: tn.SpectralSubtraction(0.7, noise_from="quietest"), "spectrum"),
    "subtraction_minimum": Case(lambda: tn.SpectralSubtraction(0.7, noise_from="minimum"), "spectrum"),
    "spec_augment": Case(lambda: steady(tn.SpecAugment(1, 2, time_warp=2, fill="mean"))),
    "pcen": Case(tn.PCEN, "spectrum"),
    "pcen_learnable": Case(lambda: tn.PCEN(WIDTH, 0.2, initial=1, learnable=True), "spectrum"),
    "mmse": Case(lambda: tn.MMSEEstimator(noise_frames=6), "spectrum", fit=load_tables),
    "mmse_fixed_snr": Case(lambda: tn.MMSEEstimator(noise_frames=6, snr_db=5), "spectrum", fit=load_tables),
    "remove_dc": Case(tn.RemoveDC, "waveform", True),
    "remove_dc_leading": Case(lambda: tn.RemoveDC(20), "waveform", True),
    "denoise": Case(lambda: tn.Denoise(tn.SpectralSubtraction(noise_frames=4), 1000, 16, 6), "waveform"),
    "channel": Case(lambda: tn.Channel("random", 1000, tilt=2, gain=-3), "waveform"),
    "channel_given": Case(lambda: tn.Channel(impulse_response=[0.8, 0.0, -0.3]), "waveform"),
    "add_noise": Case(lambda: tn.AddNoise(ONES[:1], 10), "waveform"),
    "add_noise_active": Case(lambda: tn.AddNoise(ONES[:1], 10, level="active", sample_rate=1000), "waveform"),
    "reverb": Case(lambda: tn.Reverb(ROOM), "waveform"),
    "speed": Case(lambda: tn.SpeedPerturb(0.9), "waveform"),
    "front_end": Case(front_end, "waveform"),
    "front_end_utterance": Case(
        lambda: front_end("MFCC_E_0_N_D_Z", zero_mean=True, raw_energy=True, normalize_energy=True), "waveform"
    ),
    "kaldi": Case(lambda: kaldi(kind="mfcc", num_ceps=3, use_energy=True, snip_edges=False), "waveform"),
    "log_mel": Case(lambda: log_mel(preemphasis=0.9, log_offset=1e-3, log="db"), "waveform"),
    "log_mel_ranged": Case(lambda: log_mel(pad_mode="constant", drop_last_frame=True, top_db=9, scale=0.3), "waveform"),
    "front_end_pca": Case(lambda: front_end("FBANK", filterbank="pca"), "waveform", fit=fit_filterbank),
    "front_end_slots": Case(
        lambda: front_end(
            "FBANK_E_D",
            use_power=True,
            warp=0.9,
            spectral=tn.SpectralSubtraction(noise_frames=4),
            mel=tn.SpectralSubtraction(0.5, noise_frames=2),
            log_mel=tn.ARMA(1),
            static=tn.RASTA(),
            normalize=tn.MAPCMN(10),
        ),
        "waveform",
    ),
}
STREAMING = [name for name, case in CASES.items() if case.build().lookahead is not None]
_WITHOUT_KERNELS = ("heq", "bias", "vts", "mmse", "mmse_fixed_snr", "remove_dc", "remove_dc_leading", "stack")
_WITHOUT_KERNELS += ("channel", "channel_given", "spec_augment", "add_noise_active")
ONLY_ON_THE_CPU = ("heq", "pcen_learnable")
ON_TRITON = [name for name in CASES if name not in (*_WITHOUT_KERNELS, "pcen_learnable", "reverb")]
USUALLY_ON_TRITON = [
    *("cmvn", "sliding", "global", "map_updated", "hocmn_learnable", "heq_windowed"),
    *("rasta_learnable", "fir_learnable", "subtraction_tracked", "front_end_utterance"),
]
AUGMENTATIONS = {
    "add_noise": lambda generator: tn.AddNoise(noise(500), generator=generator),
    "channel": lambda generator: tn.Channel("random", 1000, generator=generator),
    "reverb": lambda generator: tn.Reverb(noise(200, 9), generator=generator),
    "speed": lambda generator: tn.SpeedPerturb(continuous=True, generator=generator),
    "spec_augment": lambda generator: tn.SpecAugment(generator=generator),
    "dither": lambda generator: kaldi(dither=100.0, generator=generator),
    "random_warp": lambda generator: front_end(random_warp=(0.9, 1.1), generator=generator),
}


def augmentations():
    """Each with PyTorch's default source, and with a generator."""
    return [build(source) for build in AUGMENTATIONS.values() for source in (None, torch.Generator().manual_seed(5))]


def run(layer, x, lengths=None):
    y = layer(x, lengths)
    return y[0] if isinstance(y, tuple) else y


def assert_close(actual, expected, tolerance):
    """Within ``tolerance * max(|expected|, unit)``, where the unit is 1, or the expected peak if that is smaller.

    So waveforms and small gradients are held to their own scale. Against zeros the tolerance is absolute.
    """
    actual, expected = (torch.as_tensor(t, dtype=torch.float64, device="cpu").detach() for t in (actual, expected))
    assert actual.shape == expected.shape
    if expected.numel():
        unit = min(float(expected.abs().max()), 1) or 1
        assert ((actual - expected).abs() / expected.abs().clamp_min(unit)).max() <= tolerance
