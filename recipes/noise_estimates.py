"""How much each noise estimate helps or harms, on recordings that start in different ways.

python -m recipes.noise_estimates --speech LIBRISPEECH --noise FOLDER --split test --out docs/results/noise_estimates.md
"""

import argparse
import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import torchnorm

from .markdown import table, write_page
from .pretrained.corpus import half_of, read_split

RATE = 16000
FORMS = ("whole", "cropped", "trimmed", "edited")
SNRS = (0, 10, 20)
_BLOCK = 160  # samples
_SPEECH_RANGE = 100  # a block counts as speech within 20 dB of the loudest
_SILENCE = 5600  # 350 ms
_FADE = 4000
_CROP = 24000
_UTTERANCES = 15  # in each condition; the conditions take turns through the corpus
_HIGHEST_DB = 60  # an untouched utterance has no distortion at all
_PAGE = """# Noise estimates

These are gains in dB of the waveform's SNR, through `Denoise`. A negative value is harm. Each is a mean over {count}
utterances of the {split} speakers, in one of four forms. *Whole* ones start with 350 ms of noise. *Cropped* ones are
1.5 s from within the speech. *Trimmed* ones start and end with speech. *Edited* ones have fades of 250 ms and then
350 ms of zeros at both ends.

The first table is over all noises, SNRs and forms. Its fifth column is the worst difference to `"leading"` on whole
utterances. Its last is how far the distortion of clean speech lies under that speech, in the worst form. There each
utterance counts as 60 dB at most.

{summary}
The second is for the default `SpectralSubtraction`.

{details}"""


def _trimmed(x: Tensor) -> Tensor:
    power = x.unfold(0, _BLOCK, _BLOCK).square().mean(1)
    loud = (power > power.max() / _SPEECH_RANGE).nonzero()[:, 0]
    return x[_BLOCK * loud[0] : _BLOCK * (loud[-1] + 1)]


def _edited(x: Tensor) -> Tensor:
    places = torch.arange(len(x))
    return pad(x * (torch.minimum(places, places.flip(0)) / _FADE).clamp_max(1), (_SILENCE, _SILENCE))


def _cut(x: Tensor, form: str) -> Tensor:
    if form == "cropped":
        words = _trimmed(x)
        return words[len(words) // 4 :][:_CROP]
    return pad(x, (_SILENCE, 0)) if form == "whole" else _trimmed(x) if form == "trimmed" else x


@torch.no_grad()
def gains(layers: Sequence[Any], speech: Sequence[Tensor], form: str, noise: Tensor | None, snr: float = 0) -> Tensor:
    """For each spectral layer, the mean gain in SNR. Without a noise, it is the SNR that clean speech is left with."""
    generator = torch.Generator().manual_seed(0)
    clean = [_cut(x, form) for x in speech]
    noisy = clean if noise is None else [torchnorm.AddNoise(noise, snr, generator=generator)(x) for x in clean]
    if form == "edited":
        clean, noisy = ([_edited(x) for x in rows] for rows in (clean, noisy))
    found = []
    for wanted, heard in zip(clean, noisy, strict=True):
        before = wanted if noise is None else heard - wanted
        errors = torch.stack([(torchnorm.Denoise(layer)(heard) - wanted).norm() for layer in layers])
        found.append((20 * (before.norm() / errors).log10()).clamp_max(_HIGHEST_DB))
    return torch.stack(found).mean(0)


def _layers(training: Sequence[Tensor]) -> dict[tuple[str, str], Any]:
    estimator = torchnorm.MMSEEstimator().fit(torchnorm.FrontEnd().spectrum(x) for x in training)
    others = {
        torchnorm.SpectralSubtraction(): ("quietest", "running", "minimum"),
        estimator: (),
        torchnorm.LogMMSE(): (),
    }
    layers = {}
    for layer, sources in others.items():
        for source in ("auto", "leading", *sources):
            own = layers[type(layer).__name__, source] = copy.deepcopy(layer)
            own.noise_from = source
    return layers


def _summary(names: list[tuple[str, str]], noisy: Tensor, clean: Tensor) -> str:
    """``noisy`` is ``(conditions, forms, layers)``, and ``clean`` lacks the first axis."""
    lines: list[list[str | float]] = []
    for place, (kind, source) in enumerate(names):
        own = noisy[:, :, place]
        behind = own[:, 0] - noisy[:, 0, names.index((kind, "leading"))]
        lines.append([kind, source, *map(float, (own.mean(), own.min(), behind.min(), clean[:, place].min()))])
    return table(["Layer", "Estimate", "Mean", "Worst", "Beside leading", "Clean speech"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.noise_estimates", description=__doc__.splitlines()[0])
    for flag in ("--speech", "--noise", "--out"):
        parser.add_argument(flag, type=Path, required=True)
    parser.add_argument("--split", choices=("dev", "test"), default="dev")
    arguments = parser.parse_args()
    training, speech = (
        [each.audio for each in read_split(arguments.speech, RATE, split, 10)] for split in ("dev", arguments.split)
    )
    layers = _layers(training)
    stride = max(len(speech) // _UTTERANCES, 1)
    bank = torchnorm.SoundBank(arguments.noise, RATE)

    def in_each_form(turn: int, noise: Tensor | None, snr: float = 0) -> Tensor:
        return torch.stack(
            [gains([*layers.values()], speech[turn % stride :: stride], form, noise, snr) for form in FORMS]
        )

    conditions = [(index, snr) for snr in SNRS for index in range(len(bank))]
    noisy = torch.stack(
        [in_each_form(turn, half_of(bank[index], arguments.split), snr) for turn, (index, snr) in enumerate(conditions)]
    )
    lines: list[list[str | float]] = [
        [Path(bank.files[index]).stem, str(snr), float(found[0, 1]), *found[:, 0].tolist()]
        for (index, snr), found in zip(conditions, noisy, strict=True)
    ]
    details = table(["Noise", "SNR, dB", "Whole, with leading", *(form.capitalize() for form in FORMS)], lines)
    summary = _summary(list(layers), noisy, in_each_form(0, None))
    count = len(speech[::stride])
    write_page(arguments.out, _PAGE.format(count=count, split=arguments.split, summary=summary, details=details))


if __name__ == "__main__":
    main()
