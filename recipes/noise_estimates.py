"""How much each noise estimate helps on speech that starts at once.

python -m recipes.noise_estimates --speech FOLDER --noise FOLDER --out docs/results/noise_estimates.md
"""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchnorm

from .markdown import table, write_page

RATE = 16000
SOURCES = ("leading", "quietest", "minimum")
_SNRS = (0, 10, 20)
_BLOCK = 160  # samples
_SPEECH_RANGE = 100  # a block counts as speech within 20 dB of the loudest


def _trimmed(x: Tensor) -> Tensor:
    power = x.unfold(0, _BLOCK, _BLOCK).square().mean(1)
    loud = (power > power.max() / _SPEECH_RANGE).nonzero()[:, 0]
    return x[_BLOCK * loud[0] : _BLOCK * (loud[-1] + 1)]


def gains(speech: torchnorm.SoundBank, noise: Tensor, snr: float) -> list[float]:
    """By how many dB subtraction lowers the squared error of the magnitudes: with the known noise, and ``SOURCES``."""
    front = torchnorm.FrontEnd(RATE)
    add_noise = torchnorm.AddNoise(noise, snr, generator=torch.Generator().manual_seed(0))
    found = []
    for index in range(len(speech)):
        clean = _trimmed(speech[index])
        noisy = add_noise(clean)
        wanted, heard, added = (front.spectrum(x)[0] for x in (clean, noisy, noisy - clean))
        layers = [torchnorm.SpectralSubtraction(noise=added.mean(0))]
        layers += [torchnorm.SpectralSubtraction(noise_from=source) for source in SOURCES]
        errors = torch.stack([(layer(heard) - wanted).norm() for layer in layers])
        found.append(20 * ((heard - wanted).norm() / errors).log10())
    return torch.stack(found).mean(0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.noise_estimates", description=__doc__.splitlines()[0])
    for flag in ("--speech", "--noise", "--out"):
        parser.add_argument(flag, type=Path, required=True)
    arguments = parser.parse_args()
    speech = torchnorm.SoundBank(arguments.speech, RATE)
    noises = torchnorm.SoundBank(arguments.noise, RATE)
    lines: list[list[str | float]] = [
        [Path(name).stem, str(snr), *gains(speech, noises[index], snr)]
        for snr in _SNRS
        for index, name in enumerate(noises.files)
    ]
    text = (
        "# Noise estimates on speech that starts at once\n\nThe fall of the squared spectral error in dB, "
        f"as a mean over {len(speech)} trimmed utterances. A negative value is harm.\n\n"
    )
    write_page(arguments.out, text + table(["Noise", "SNR, dB", "Known noise", *SOURCES], lines))


if __name__ == "__main__":
    main()
