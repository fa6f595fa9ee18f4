"""The layers of ``torchnorm/frontend``."""

from kit import FILTER, FRONT, SHIFT, Call, Case, front_end, kaldi, log_mel, seeded

import torchnorm as tn


def front_end_call(kind, warp=None, **options):
    def function(x, lengths, width):
        framing = {"frame_ms": 16, "shift_ms": SHIFT, "num_channels": width, "num_ceps": min(width, 35)}
        front = tn.FrontEnd(1000, kind, **framing, **options).to(x.device)
        return front(x, lengths, warp and [warp + 0.02 * row for row in range(len(x))])[0]

    return function


def spectrum(x, lengths, width):
    """It has 129 bins, and its frames span two tiles."""
    return tn.FrontEnd(1000, frame_ms=130 + width // 2, shift_ms=SHIFT).to(x.device).spectrum(x, lengths)[0]


def log_mel_call(x, lengths, width):
    """Its FFT has the factors 2, 3 and 5, and it has enough channels for the CPU's kernel of the logarithm."""
    options = {"n_mels": 15 + width, "log": "log10", "log_offset": 1e-3, "floor": 2e-3, "offset": 1.0}
    return tn.LogMel(1000, 60, SHIFT, **options).to(x.device)(x, lengths)[0]


def fit_filterbank(layer, corpus):
    layer.fit_filterbank([x.flatten(1) / 20 for x, _ in corpus])


SLOTS = {name: tn.ARMA(1) for name in ("spectral", "mel", "log_mel", "static", "normalize")}
FRONT_END = {"sample_rate": 1000, "frame_ms": 16, "shift_ms": 6, "num_channels": 4, "num_ceps": 3}


CASES = {
    "front_end": Case(front_end, "waveform"),
    "front_end_utterance": Case(
        lambda: front_end("MFCC_E_0_N_D_Z", zero_mean=True, raw_energy=True, normalize_energy=True), "waveform"
    ),
    "kaldi": Case(lambda: kaldi(kind="mfcc", num_ceps=3, use_energy=True, snip_edges=False), "waveform"),
    "log_mel": Case(lambda: log_mel(preemphasis=0.9, log_offset=1e-3, log="db"), "waveform"),
    "log_mel_ranged": Case(lambda: log_mel(pad_mode="constant", drop_last_frame=True, top_db=9, scale=0.3), "waveform"),
    "log_mel_short_frames": Case(
        lambda: log_mel(frame_length=13, padding=(6, -1), pad_mode="constant", power=1, magnitude_floor=0.1), "waveform"
    ),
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
CHANGES = {
    tn.KaldiFrontEnd: (
        "kaldi",
        {"frame_length": 4, "frame_shift": 1, "num_mel_bins": 13},
        {"sample_rate": 8000, "kind": "mfcc", "blackman_coeff": 0.4, "cepstral_lifter": 0, "channel": 0, "dither": 9}
        | {"energy_floor": 0, "frame_length": 5, "frame_shift": 2, "high_freq": -90, "htk_compat": True, "low_freq": 0}
        | {"min_duration": 0.014, "num_ceps": 2, "num_mel_bins": 6, "preemphasis_coefficient": 0, "raw_energy": False}
        | {"remove_dc_offset": False, "round_to_power_of_two": False, "snip_edges": False, "subtract_mean": True}
        | {"use_energy": True, "use_log_fbank": False, "use_power": False, "vtln_high": 7000, "vtln_low": 50}
        | {"vtln_warp": 0.9, "window_type": "hamming", "sample_frequency": 8000, "generator": seeded, "scale": 1}
        | {"floor": 1e9}
        | SLOTS,
    ),
    tn.LogMel: (
        "log_mel",
        {"n_fft": 32, "hop_length": 8, "n_mels": 4},
        {"sample_rate": 8000, "n_fft": 20, "hop_length": 5, "win_length": 16, "n_mels": 3, "f_min": 90, "f_max": 7000}
        | {"window": "hamming", "periodic": False, "center": False, "pad_mode": "constant", "drop_last_frame": True}
        | {"preemphasis": 0.5, "power": 1, "mel_scale": "slaney", "norm": "slaney", "symmetric_filters": True}
        | {"log": None, "log_offset": 1, "floor": 0.1, "top_db": 3, "scale": 2, "offset": 2, "pad_to": 300}
        | {"frame_length": 21, "padding": (3, -1), "magnitude_floor": 1, "filter_rate": 8000, "fixed_dither": 0.1}
        | SLOTS,
    ),
    tn.FrontEnd: (
        "front_end",
        FRONT_END | {"normalize_energy": True},
        {"sample_rate": 1200, "kind": "FBANK_E_D_Z", "frame_ms": 20, "shift_ms": 5, "num_channels": 5, "num_ceps": 2}
        | {"low_freq": 90, "high_freq": 400, "preemphasis": 0.5, "lifter": 0, "hamming": False, "use_power": True}
        | {"zero_mean": True, "raw_energy": True, "normalize_energy": False, "energy_scale": 0.1, "silence_floor": 1}
        | {"delta_window": 1, "acc_window": 3, "warp": 0.9, "warp_cutoffs": (60, 400), "random_warp": (0.9, 1.1)}
        | {"generator": seeded, "filterbank": "pca", "cepstral_scale": 10, "whole_period": True}
        | SLOTS,
    ),
}
CALLS = {
    "mfcc": Call(front_end_call("MFCC_E_0", warp=0.9), FRONT, {"analysis"}, takes="waveform"),
    "fbank": Call(
        front_end_call(
            "FBANK_E_N_D", use_power=True, zero_mean=True, raw_energy=True, normalize_energy=True, silence_floor=20
        ),
        FRONT | {"deltas"},
        {"analysis", *FILTER},
        takes="waveform",
    ),
    "log_mel": Call(log_mel_call, FRONT, takes="waveform"),
    "spectrum": Call(spectrum, {"analysis"}, takes="waveform"),
}
