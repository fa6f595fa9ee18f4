"""Every layer, in the variants that the property suites run over."""

import torch
from kit import front_end, kaldi, noise
from layers import collected

import torchnorm as tn

CASES = collected("CASES")
STREAMING = [name for name, case in CASES.items() if case.build().lookahead is not None]
_WITHOUT_KERNELS = ("heq", "bias", "vts", "mmse", "mmse_fixed_snr", "remove_dc", "remove_dc_leading", "stack")
_WITHOUT_KERNELS += ("channel", "channel_given", "spec_augment", "add_noise_active", "log_mmse", "standardize")
ONLY_ON_THE_CPU = ("heq", "pcen_learnable")
ON_TRITON = [name for name in CASES if name not in (*_WITHOUT_KERNELS, "pcen_learnable", "reverb")]
USUALLY_ON_TRITON = [
    *("cmvn", "sliding", "global", "map_updated", "hocmn_learnable", "heq_windowed"),
    *("rasta_learnable", "fir_learnable", "subtraction_tracked", "front_end_utterance"),
]
NO_CODE_OF_THEIR_OWN = [
    *("cmn_partial", "sliding", "sliding_long_start", "map_cold", "hocmn", "hocmn_windowed", "rasta", "arma"),
    *("subtraction", "subtraction_learnable", "subtraction_magnitude", "remove_dc", "front_end"),
]
"""All that these run in Python, other cases run too. So tracers need not see them."""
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
