"""The layers of ``torchnorm/augment``."""

from kit import Case, seeded, steady

import torchnorm as tn
from torchnorm import functional as F

CASES = {
    "gain": Case(lambda: tn.Gain(-3), "waveform"),
    "crop": Case(lambda: steady(tn.Crop(100)), "waveform"),
    "crop_repeated": Case(lambda: steady(tn.Crop(200, "repeat")), "waveform"),
    "one_of": Case(lambda: steady(tn.OneOf(tn.Gain(9), tn.Sequential(tn.Gain(-3), tn.Crop(150)))), "waveform"),
    "one_of_on_frames": Case(lambda: steady(tn.OneOf(tn.SpecAugment(0), tn.SpecAugment(1, 2), p=0.9))),
}
CHANGES = {
    tn.Gain: ("gain", {}, {"db": (20, 30), "p": 0.0, "generator": seeded}),
    tn.Crop: ("crop", {"samples": 200}, {"samples": 50, "short": "repeat", "p": 0.0, "generator": seeded}),
}
FUNCTIONS = {
    tn.Gain: (F.gain, {"db": -6}),
    tn.Crop: (F.crop, {"samples": 100}),
}
