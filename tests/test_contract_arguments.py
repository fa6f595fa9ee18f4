"""Arguments are checked alike in constructors, in assignments and in functions, and an assignment is never ignored."""

import inspect
import json

import pytest
import torch
from zoo import CASES, CORPUS, ONES, WIDTH, assert_close, noise, run, steady

import torchnorm as tn
from torchnorm import functional as F
from torchnorm.adaptation import DiagonalGMM, SignalBiasRemoval, VTSCompensation

GMM = DiagonalGMM(2, WIDTH).fit(CORPUS, 2)
TABLES = CASES["mmse"].build().tables
SPECTRAL = {"noise_frames": 3, "noise": ONES * 2, "tracking": 0.8, "noise_from": "minimum"}
SLOTS = {name: tn.ARMA(1) for name in ("spectral", "mel", "log_mel", "static", "normalize")}
FRONT_END = {"sample_rate": 1000, "frame_ms": 16, "shift_ms": 6, "num_channels": 4, "num_ceps": 3}


def seeded():
    return torch.Generator().manual_seed(3)


# For each layer: a case of the zoo, the arguments to start from, and another value for every argument.
CHANGES = {
    tn.CMVN: ("cmvn", {}, {"norm_vars": False, "mean_dims": 2, "eps": 50.0, "correction": 1}),
    tn.SlidingCMVN: (
        "sliding",
        {"window": 9, "min_window": 4},
        {"window": 5, "min_window": 8, "center": True, "norm_vars": False},
    ),
    tn.GlobalCMVN: ("global", {"num_features": WIDTH}, {"num_features": 3, "norm_vars": False, "mean_dims": 2}),
    tn.MAPCMN: (
        "map_cold",
        {"num_features": WIDTH, "norm_vars": True},
        {
            "num_features": 3,
            "weight": 5,
            "mean": ONES * 0,
            "var": ONES * 3,
            "norm_vars": False,
            "mean_dims": 2,
            "history": 9,
        },
    ),
    tn.HOCMN: (
        "hocmn",
        {},
        {"odd": 5, "even": None, "odd_window": 10, "even_window": [8] * WIDTH, "iterations": 1, "learnable": True},
    ),
    tn.HEQ: ("heq", {}, {"window": 6}),
    tn.RASTA: ("rasta", {}, {"pole": 0.5, "learnable": True}),
    tn.ARMA: ("arma", {}, {"order": 1}),
    tn.Deltas: ("deltas", {}, {"order": 1, "window": (3, 1)}),
    tn.TemporalFilter: ("fir", {"num_features": WIDTH}, {"num_features": 3, "length": 5, "learnable": True}),
    tn.SpectralSubtraction: (
        "subtraction",
        {},
        {"alpha": 0.3, "floor": 0.1, "rule": "magnitude", "learnable": True} | SPECTRAL,
    ),
    tn.MMSEEstimator: ("mmse", {}, {"criterion": "power", "effective_bins": 3.0, "snr_db": 3.0} | SPECTRAL),
    tn.Stack: ("stack", {"frames": 3}, {"frames": 4, "stride": 2, "before": 0, "drop_last": True}),
    tn.PCEN: (
        "pcen",
        {},
        {
            "num_features": 3,
            "smoothing": [0.5] * WIDTH,
            "gain": 0.2,
            "bias": 9,
            "power": 1,
            "eps": 1,
            "initial": 7,
            "learnable": True,
        },
    ),
    tn.KaldiFrontEnd: (
        "kaldi",
        {"num_ceps": 4, "frame_length": 4, "frame_shift": 1, "num_mel_bins": 5},
        {"sample_rate": 8000, "kind": "mfcc", "blackman_coeff": 0.4, "cepstral_lifter": 0, "channel": 0, "dither": 9}
        | {"energy_floor": 0, "frame_length": 5, "frame_shift": 2, "high_freq": -90, "htk_compat": True, "low_freq": 0}
        | {"min_duration": 0.014, "num_ceps": 2, "num_mel_bins": 6, "preemphasis_coefficient": 0, "raw_energy": False}
        | {"remove_dc_offset": False, "round_to_power_of_two": False, "snip_edges": False, "subtract_mean": True}
        | {"use_energy": True, "use_log_fbank": False, "use_power": False, "vtln_high": 7000, "vtln_low": 50}
        | {"vtln_warp": 0.9, "window_type": "hamming", "sample_frequency": 8000, "generator": seeded}
        | SLOTS,
    ),
    tn.LogMel: (
        "log_mel",
        {"n_fft": 32, "hop_length": 8, "n_mels": 4},
        {"sample_rate": 8000, "n_fft": 20, "hop_length": 5, "win_length": 16, "n_mels": 3, "f_min": 90, "f_max": 7000}
        | {"window": "hamming", "periodic": False, "center": False, "pad_mode": "constant", "drop_last_frame": True}
        | {"preemphasis": 0.5, "power": 1, "mel_scale": "slaney", "norm": "slaney", "symmetric_filters": True}
        | {"log": None, "log_offset": 1, "floor": 0.1, "top_db": 3, "scale": 2, "offset": 2}
        | SLOTS,
    ),
    tn.RemoveDC: ("remove_dc", {}, {"max_samples": 9}),
    tn.Denoise: (
        "denoise",
        {"spectral_layer": tn.SpectralSubtraction(), "sample_rate": 1000},
        {"spectral_layer": tn.ARMA(), "sample_rate": 2000, "frame_ms": 16, "shift_ms": 6, "preemphasis": 0.2},
    ),
    tn.Channel: (
        "channel",
        {"kind": "random"},
        {
            "kind": "mirs",
            "sample_rate": 8000,
            "impulse_response": [1.0, 0.5],
            "tilt": 9,
            "gain": (7, 8),
            "p": 0.0,
            "generator": seeded,
        },
    ),
    tn.AddNoise: (
        "add_noise",
        {"noises": noise(300), "sample_rate": 1000},
        {
            "noises": [noise(99, seed=5)],
            "snr": -30,
            "p": 0.0,
            "level": "active",
            "telephone_band": True,
            "rescale": True,
        }
        | {"sample_rate": 2000, "generator": seeded},
    ),
    tn.Reverb: (
        "reverb",
        {"impulse_responses": noise(300)},
        {"impulse_responses": [noise(9, seed=5)], "p": 0.0, "align": "peak", "sample_rate": 1000, "generator": seeded},
    ),
    tn.SpeedPerturb: ("speed", {}, {"factors": [0.7, 2], "continuous": True, "p": 0.0, "generator": seeded}),
    tn.SpecAugment: (
        "spec_augment",
        {},
        {"freq_masks": 0, "freq_width": 1, "freq_share": 0.2, "time_masks": 5, "time_width": 1, "time_share": 1}
        | {"time_warp": 0, "fill": "mean", "p": 0.0, "generator": seeded},
    ),
    SignalBiasRemoval: (
        "bias",
        {"gmm": GMM},
        {"gmm": DiagonalGMM(1, WIDTH).fit(CORPUS, 1), "iterations": 0, "mean_dims": 2},
    ),
    VTSCompensation: (
        "vts",
        {"gmm": GMM},
        {"gmm": DiagonalGMM(1, WIDTH).fit(CORPUS, 1), "iterations": 0, "to_log_power": 2},
    ),
    DiagonalGMM: (
        "global",
        {"num_components": 2, "num_features": WIDTH},
        {"num_components": 3, "num_features": 3, "num_mixtures": 2, "variance_floor": 0.9},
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
FIXED = {
    "num_features",
    "learnable",
    "length",
    "odd",
    "even",
    "effective_bins",
    "num_components",
    "num_mixtures",
    "filterbank",
}
ARGUMENTS = [(kind, argument) for kind, (_, _, changes) in CHANGES.items() for argument in changes]
every_argument = pytest.mark.parametrize(
    ("kind", "argument"), ARGUMENTS, ids=lambda value: getattr(value, "__name__", value)
)


def test_every_argument_of_every_layer_is_listed():
    assert {type(case.construct()) for case in CASES.values()} - {tn.Sequential} <= set(CHANGES)
    for kind, (_, _, changes) in CHANGES.items():
        assert set(changes) == set(inspect.signature(kind).parameters)


def output(layer, case):
    if case.fit:
        case.fit(layer, CORPUS)
    torch.manual_seed(0)
    return run(layer, case.input(2, 40), case.lengths([40, 30]))


@every_argument
def test_an_argument_set_later_takes_effect_or_raises(kind, argument):
    name, arguments, changes = CHANGES[kind]
    value = changes[argument] if changes[argument] is seeded else lambda: changes[argument]
    layer = kind(**arguments)
    before = output(layer, CASES[name])
    if argument in FIXED:
        with pytest.raises(AttributeError, match=f"{argument} cannot be changed"):
            setattr(layer, argument, value())
        assert torch.equal(output(layer, CASES[name]), before)
        return
    setattr(layer, argument, value())
    fresh = kind(**arguments | {argument: value()})
    assert torch.equal(output(layer, CASES[name]), output(fresh, CASES[name]))
    assert (layer.extra_repr(), layer.lookahead) == (fresh.extra_repr(), fresh.lookahead)


@every_argument
def test_a_bad_value_is_refused_in_an_assignment_too(kind, argument):
    name, arguments, _ = CHANGES[kind]
    with pytest.raises((TypeError, ValueError)):
        kind(**arguments | {argument: {"no": 1}})
    layer = kind(**arguments)
    before = output(layer, CASES[name])
    with pytest.raises((TypeError, ValueError, AttributeError)):
        setattr(layer, argument, {"no": 1})
    assert torch.equal(output(layer, CASES[name]), before)


def test_what_stored_state_depends_on_cannot_be_changed_under_it():
    for name, argument in (("rasta_learnable", "pole"), ("subtraction_learnable", "alpha"), ("front_end_pca", "warp")):
        with pytest.raises(AttributeError, match=f"{argument} cannot be changed"):
            setattr(CASES[name].build(), argument, 0.9)
    with pytest.raises(AttributeError, match="frame_shift cannot be changed"):
        tn.FrontEnd().frame_shift = 80
    with pytest.raises(AttributeError, match="kind cannot be changed"):
        tn.compat.Julius("", "MFCC", 12).kind = "FBANK"
    estimator = CASES["mmse"].build()
    estimator.criterion = "power"
    with pytest.raises(RuntimeError, match="not fitted"):
        estimator(ONES[None])


def test_a_constant_that_is_changed_in_place_takes_effect():
    layer, x = tn.SpectralSubtraction(1.0, noise=[3.0]), torch.tensor([[5.0]])
    assert_close(layer(x), [[4]], 1e-7)
    layer.noise.fill_(4)
    assert_close(layer(x), [[3]], 1e-7)


FUNCTIONS = {
    tn.CMVN: (F.cmvn, {}),
    tn.SlidingCMVN: (F.sliding_cmvn, {}),
    tn.GlobalCMVN: (F.global_cmvn, {"mean": ONES}),
    tn.MAPCMN: (F.map_cmn, {}),
    tn.HOCMN: (F.hocmn, {}),
    tn.HEQ: (F.heq, {}),
    tn.RASTA: (F.rasta, {}),
    tn.ARMA: (F.arma, {}),
    tn.Deltas: (F.deltas, {}),
    tn.TemporalFilter: (F.temporal_filter, {"taps": torch.ones(WIDTH, 3)}),
    tn.SpectralSubtraction: (F.spectral_subtraction, {}),
    tn.MMSEEstimator: (F.mmse_estimate, {"noise_rms": ONES, "tables": TABLES}),
    tn.Stack: (F.stack, {}),
    tn.PCEN: (F.pcen, {}),
    tn.RemoveDC: (F.remove_dc, {}),
    tn.Denoise: (F.denoise, {"spectral": lambda magnitudes, counts: magnitudes}),
    tn.Channel: (F.channel, {"impulse_response": ONES}),
    tn.AddNoise: (F.add_noise, {"noise": noise(2, 240), "snr": 10}),
    tn.Reverb: (F.reverb, {"impulse_response": ONES}),
    tn.SpeedPerturb: (F.speed_perturb, {"factor": 0.9}),
    tn.SpecAugment: (F.spec_augment, {}),
    SignalBiasRemoval: (F.remove_signal_bias, {"gmm": GMM}),
    VTSCompensation: (F.vts_compensate, {"gmm": GMM}),
}
BAD_VALUES = ["false", -1, 2.5, float("nan"), torch.full((WIDTH,), torch.nan), -ONES]


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_function_refuses_what_its_layer_refuses(kind):
    function, needed = FUNCTIONS[kind]
    name, arguments, changes = CHANGES[kind]
    x = CASES[name].input(2, 40)
    function(x, **needed)
    for argument in list(inspect.signature(function).parameters)[2:]:
        with pytest.raises((TypeError, ValueError), match=argument):
            function(x, **needed | {argument: "false"})
        for value in BAD_VALUES if argument in changes else ():
            try:
                kind(**arguments | {argument: value})
            except (TypeError, ValueError, OSError):
                with pytest.raises((TypeError, ValueError), match=argument):
                    function(x, **needed | {argument: value})


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith(("add_noise", "reverb"))])
def test_a_written_configuration_and_the_state_dict_give_the_layer_back(name, tmp_path):
    layer, x = CASES[name].build(), CASES[name].input(2, 30)
    for parameter in layer.parameters():
        parameter.data += 30  # as far as training can take it
    tn.io.save_config(tmp_path / "layer.yaml", layer)
    for config in (tmp_path / "layer.yaml", json.loads(json.dumps(tn.io.to_config(layer)))):
        rebuilt = tn.io.load_config(config)
        rebuilt.load_state_dict(layer.state_dict())
        assert torch.equal(run(steady(rebuilt) if name == "spec_augment" else rebuilt, x), run(layer, x))


def test_what_a_configuration_cannot_hold_is_refused(tmp_path):
    for layer, message in ((tn.AddNoise(ONES), "AddNoise"), (tn.LogMel(normalize=torch.nn.Linear(80, 2)), "Linear")):
        with pytest.raises(ValueError, match=message):
            tn.io.save_config(tmp_path / "layer.yaml", layer)
    assert not list(tmp_path.iterdir())
