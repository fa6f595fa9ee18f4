"""Every augmentation, in a dataset. Spawned workers import this module, so it imports little."""

import torch
from kit import front_end, kaldi, noise, run

import torchnorm as tn


class Tremolo(tn.Augmentation):
    """As a user writes one."""

    def __init__(self, depth=(0.1, 0.9), p=1.0, generator=None):
        super().__init__(p, generator)
        self.depth = depth

    def draw(self, x, lengths):
        return {"depth": self.uniform(x, self.depth), "period": 8 + self.integers(x, 30)}

    def transform(self, x, lengths, draws):
        turns = torch.arange(x.shape[1], device=x.device) / draws["period"][:, None]
        return x * (1 - draws["depth"][:, None] * torch.sin(torch.pi * turns) ** 2)


X = 0.1 * noise(3, 120)
AUGMENTATIONS = {
    "add_noise": lambda generator: tn.AddNoise(noise(500), generator=generator),
    "channel": lambda generator: tn.Channel("random", 1000, generator=generator),
    "reverb": lambda generator: tn.Reverb(noise(200, 9), generator=generator),
    "speed": lambda generator: tn.SpeedPerturb(continuous=True, generator=generator),
    "spec_augment": lambda generator: tn.SpecAugment(generator=generator),
    "gain": lambda generator: tn.Gain(generator=generator),
    "crop": lambda generator: tn.Crop(20, generator=generator),
    "one_of": lambda generator: tn.OneOf(*(tn.Gain(db) for db in range(40)), generator=generator),
    "colored_noise": lambda generator: tn.ColoredNoise(sample_rate=1000, generator=generator),
    "mix": lambda generator: tn.Mix(generator=generator),
    "low_pass": lambda generator: tn.LowPass((50, 400), sample_rate=1000, generator=generator),
    "high_pass": lambda generator: tn.HighPass(sample_rate=1000, generator=generator),
    "band_stop": lambda generator: tn.BandStop((50, 400), 50, sample_rate=1000, generator=generator),
    "equalizer": lambda generator: tn.Equalizer(sample_rate=1000, generator=generator),
    "clip": lambda generator: tn.Clip(generator=generator),
    "distort": lambda generator: tn.Distort(generator=generator),
    "shift": lambda generator: tn.Shift(sample_rate=1000, generator=generator),
    "drop_chunk": lambda generator: tn.DropChunk(ms=9, sample_rate=1000, generator=generator),
    "tempo": lambda generator: tn.Tempo((0.5, 2), continuous=True, sample_rate=1000, generator=generator),
    "pitch_shift": lambda generator: tn.PitchShift(sample_rate=1000, generator=generator),
    "simulated_reverb": lambda generator: tn.SimulatedReverb(sample_rate=1000, generator=generator),
    "of_a_user": lambda generator: Tremolo(generator=generator),
    "dither": lambda generator: kaldi(dither=100.0, generator=generator),
    "random_warp": lambda generator: front_end(random_warp=(0.9, 1.1), generator=generator),
}


def augmentations():
    """Each with PyTorch's default source, and with a generator."""
    return [build(source) for build in AUGMENTATIONS.values() for source in (None, torch.Generator().manual_seed(5))]


class Augmented(torch.utils.data.Dataset):
    def __init__(self, seed_each_item=False):
        self.layers = augmentations()
        self.seed_each_item = seed_each_item

    def __len__(self):
        return 4

    def __getitem__(self, index):
        for layer in self.layers if self.seed_each_item else ():
            layer.generator and layer.generator.manual_seed(100 + index)
        return [run(layer, X) for layer in self.layers]
