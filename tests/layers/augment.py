"""The layers of ``torchnorm/augment``."""

from kit import Case, seeded, steady

import torchnorm as tn
from torchnorm import functional as F

LOW_RATE = {"sample_rate": 1000}
CASES = {
    "gain": Case(lambda: tn.Gain(-3), "waveform"),
    "crop": Case(lambda: steady(tn.Crop(100)), "waveform"),
    "crop_repeated": Case(lambda: steady(tn.Crop(200, "repeat")), "waveform"),
    "one_of": Case(lambda: steady(tn.OneOf(tn.Gain(9), tn.Sequential(tn.Gain(-3), tn.Crop(150)))), "waveform"),
    "one_of_on_frames": Case(lambda: steady(tn.OneOf(tn.SpecAugment(0), tn.SpecAugment(1, 2), p=0.9))),
    "colored_noise": Case(lambda: steady(tn.ColoredNoise(**LOW_RATE)), "waveform"),
    "mix": Case(lambda: steady(tn.Mix()), "waveform"),
    "low_pass": Case(lambda: tn.LowPass(200, **LOW_RATE), "waveform"),
    "high_pass": Case(lambda: tn.HighPass(100, **LOW_RATE), "waveform"),
    "band_stop": Case(lambda: steady(tn.BandStop((100, 400), 50, (1, 3), **LOW_RATE)), "waveform"),
    "equalizer": Case(lambda: steady(tn.Equalizer(**LOW_RATE)), "waveform"),
    "clip": Case(lambda: tn.Clip(0.7), "waveform"),
    "distort": Case(lambda: tn.Distort(1), "waveform"),
    "codec": Case(lambda: tn.Codec("alaw", sample_rate=8000), "waveform"),
    "shift": Case(lambda: tn.Shift(5, **LOW_RATE), "waveform"),
    "drop_chunk": Case(lambda: steady(tn.DropChunk(2, 9, **LOW_RATE)), "waveform"),
    "tempo": Case(lambda: tn.Tempo(0.9, **LOW_RATE), "waveform"),
    "pitch_shift": Case(lambda: tn.PitchShift(2, **LOW_RATE), "waveform"),
    "simulated_reverb": Case(lambda: steady(tn.SimulatedReverb(0.2, (6, 8), **LOW_RATE)), "waveform"),
}
OF_ALL = {"p": 0.0, "generator": seeded}
WITH_A_RATE = OF_ALL | {"sample_rate": 2000}
CHANGES = {
    tn.ColoredNoise: ("colored_noise", LOW_RATE, {"snr": -9, "exponent": (3, 4)} | WITH_A_RATE),
    tn.Mix: ("mix", {}, {"snr": -9} | OF_ALL),
    tn.LowPass: ("low_pass", {"cutoff": 200} | LOW_RATE, {"cutoff": (50, 60), "order": 1} | WITH_A_RATE),
    tn.HighPass: ("high_pass", LOW_RATE, {"cutoff": (50, 60), "order": 1} | WITH_A_RATE),
    tn.BandStop: (
        "band_stop",
        LOW_RATE,
        {"center": 90, "width": 1, "count": (2, 4), "relative": True, "order": 1} | WITH_A_RATE,
    ),
    tn.Equalizer: ("equalizer", LOW_RATE, {"db": (9, 20), "bands": 3} | WITH_A_RATE),
    tn.Clip: ("clip", {}, {"level": 0.1} | OF_ALL),
    tn.Distort: ("distort", {}, {"drive": 9} | OF_ALL),
    tn.Codec: ("codec", {}, {"kinds": ["alaw"], "compression": 0.5} | WITH_A_RATE),
    tn.Shift: ("shift", LOW_RATE, {"ms": 7, "wrap": True} | WITH_A_RATE),
    tn.DropChunk: ("drop_chunk", LOW_RATE, {"count": 9, "ms": (3, 4), "share": 0.01} | WITH_A_RATE),
    tn.Tempo: ("tempo", LOW_RATE, {"factors": [0.7, 2], "continuous": True} | WITH_A_RATE),
    tn.PitchShift: ("pitch_shift", LOW_RATE, {"semitones": 7} | WITH_A_RATE),
    tn.SimulatedReverb: ("simulated_reverb", LOW_RATE, {"rt60": 1, "floor": 12, "height": (5, 6)} | WITH_A_RATE),
    tn.Gain: ("gain", {}, {"db": (20, 30), "p": 0.0, "generator": seeded}),
    tn.Crop: ("crop", {"samples": 200}, {"samples": 50, "short": "repeat", "p": 0.0, "generator": seeded}),
}
FUNCTIONS = {
    tn.Gain: (F.gain, {"db": -6}),
    tn.Crop: (F.crop, {"samples": 100}),
}
