"""Porter and Boll's experiment on FSDD: speaker-dependent template matching of digits in white noise at 10 dB.

``python -m recipes.templates --data FSDD --out FILE.md``
"""

import argparse
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from torchnorm import FrontEnd, MMSEEstimator, SpectralSubtraction
from torchnorm.adaptation import noise_immune_distance

from .digits.data.strings import Recording, read_fsdd
from .markdown import table, write_page

_LEADING: dict[str, Any] = {"noise_from": "leading"}  # as in the paper, each recording starts with noise
_RATE = 8000
_SNR_DB = 10
_SPEECH_RMS = 0.05
_LEAD_FRAMES = 30  # of noise alone, for the noise estimate; they are not matched
_TEMPLATES_PER_WORD = 2
_PUBLISHED = {
    "clean speech": (1.6, None),
    "noisy": (41.9, None),
    "spectral subtraction": (11.3, None),
    "log": (8.9, 2.1),
}
_PUBLISHED_ERRORS = {"noisy": 9.4, "root, on channels": 3.3, "root, on channels, with variances": 2.5}

Method = Callable[[Tensor, Tensor], tuple[Tensor, Tensor | None, Tensor]]
"""Waveforms and lengths to fourth roots of filter-bank power, their variances if any, and frame counts."""


class Frames(NamedTuple):
    roots: Tensor
    variances: Tensor
    lengths: Tensor


def _front(**slots: Any) -> FrontEnd:
    return FrontEnd(_RATE, "MELSPEC", num_channels=20, low_freq=64, use_power=True, **slots)


def _waveforms(recordings: list[Recording], noise_seed: int | None) -> tuple[Tensor, Tensor]:
    lead = _LEAD_FRAMES * _front().frame_shift
    rows = [pad((r.audio - r.audio.mean()) * _SPEECH_RMS / r.audio.std(), (lead, 0)) for r in recordings]
    audio = pad_sequence(rows, batch_first=True)
    if noise_seed is not None:
        noise = torch.randn(audio.shape, generator=torch.Generator().manual_seed(noise_seed))
        audio += noise * _SPEECH_RMS * 10 ** (-_SNR_DB / 20)
    return audio, torch.tensor([len(row) for row in rows])


def _frames(method: Method, recordings: list[Recording], noise_seed: int | None) -> Frames:
    roots, variances, lengths = method(*_waveforms(recordings, noise_seed))
    roots = roots[:, _LEAD_FRAMES:]
    return Frames(
        roots, torch.zeros_like(roots) if variances is None else variances[:, _LEAD_FRAMES:], lengths - _LEAD_FRAMES
    )


def _on_bins(**slots: torch.nn.Module) -> Method:
    def method(audio: Tensor, lengths: Tensor) -> tuple[Tensor, None, Tensor]:
        power, counts = _front(**slots)(audio, lengths)
        return power**0.25, None, counts

    return method


def _on_channels(layer: MMSEEstimator, with_variances: bool) -> Method:
    def method(audio: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor | None, Tensor]:
        amplitudes, counts = _front().spectrum(audio, lengths, mel=True)
        return layer(amplitudes, counts).sqrt(), layer.variance(amplitudes, counts) if with_variances else None, counts

    return method


def warping_cost(distances: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Symmetric dynamic time warping through each of ``(pairs, T, U)`` matrices, divided by the two lengths."""
    best = pad(torch.full_like(distances[:, 0], torch.inf), (1, 0))
    result = torch.zeros_like(distances[:, 0, 0])
    for t, line in enumerate(distances.unbind(1), 1):
        arrived = torch.minimum(best[:, 1:] + line, best[:, :-1] + 2 * line)
        along = line.cumsum(1)
        best = pad(along + (arrived - along).cummin(1).values, (1, 0), value=torch.inf)
        result = torch.where(rows == t, best.gather(1, columns[:, None])[:, 0], result)
    return result / (rows + columns)


def _distances(a: Frames, b: Frames, unit_length: bool) -> Tensor:
    """``(tests, templates, T, U)``."""
    return noise_immune_distance(
        a.roots[:, None], a.variances[:, None], b.roots, b.variances, unit_length, pairwise=True
    )


class Task:
    """For each speaker, the recordings to recognize and the templates."""

    def __init__(self, recordings: list[Recording], split: str) -> None:
        self.speakers = []
        for speaker in sorted({r.speaker for r in recordings}):
            own = [r for r in recordings if r.speaker == speaker]
            by_word = itertools.groupby((r for r in own if r.split == "train"), lambda r: r.word)
            templates = [r for _, takes in by_word for r in itertools.islice(takes, _TEMPLATES_PER_WORD)]
            self.speakers.append(([r for r in own if r.split == split], templates))

    def _pairs(self, method: Method, noisy: bool, processed_templates: bool) -> list[tuple[Frames, Frames]]:
        return [
            (
                _frames(method, tests, 2 * k if noisy else None),
                _frames(method, templates, 2 * k + 1) if processed_templates else _frames(_on_bins(), templates, None),
            )
            for k, (tests, templates) in enumerate(self.speakers)
        ]

    def error_rate(self, method: Method, noisy: bool, processed_templates: bool, unit_length: bool) -> float:
        wrong = []
        for (tests, templates), (a, b) in zip(
            self.speakers, self._pairs(method, noisy, processed_templates), strict=True
        ):
            sizes = torch.cartesian_prod(a.lengths, b.lengths).unbind(1)
            nearest = warping_cost(_distances(a, b, unit_length).flatten(0, 1), *sizes).view(len(tests), -1).argmin(1)
            wrong += [test.word != templates[k].word for test, k in zip(tests, nearest.tolist(), strict=True)]
        return 100 * sum(wrong) / len(wrong)

    def distance_error(self, method: Method, processed_templates: bool, unit_length: bool) -> float:
        """The mean square error of the distance, over all pairs of a test frame and a template frame."""
        total = count = 0.0
        for (a, b), clean in zip(
            self._pairs(method, True, processed_templates), self._pairs(_on_bins(), False, False), strict=True
        ):
            in_a, in_b = (torch.arange(x.roots.shape[1]) < x.lengths[:, None] for x in (a, b))
            is_a_pair = in_a[:, None, :, None] & in_b[:, None]
            errors = (_distances(a, b, unit_length) - _distances(*clean, unit_length))[is_a_pair]
            total = total + float(errors.double().square().sum())
            count = count + len(errors)
        return total / count


@torch.no_grad()
def report(recordings: list[Recording]) -> str:
    dev = Task(recordings, "dev")
    test = Task(recordings, "test")
    audio, lengths = _waveforms([r for r in recordings if r.split == "train"][::4], None)
    noise_power = _front()(0.01 * torch.randn(60 * _RATE, generator=torch.Generator().manual_seed(99)))[0]
    on_channels = MMSEEstimator("root", effective_bins=noise_power.mean(0) ** 2 / noise_power.var(0), **_LEADING)
    on_channels.fit([_front().spectrum(audio, lengths, mel=True)])
    grid = {
        pair: _on_bins(spectral=SpectralSubtraction(*pair, **_LEADING))
        for pair in itertools.product((1.5, 3.0, 5.0), (0.03, 0.1, 0.3))
    }
    tuned = min(grid, key=lambda pair: dev.error_rate(grid[pair], True, False, True))
    methods = {"clean speech": _on_bins(), "noisy": _on_bins(), "spectral subtraction": grid[tuned]}
    for criterion in ("complex", "power", "magnitude", "root", "log"):
        methods[criterion] = _on_bins(
            spectral=MMSEEstimator(criterion, **_LEADING).fit([_front().spectrum(audio, lengths)])
        )
    methods["root, on channels"] = _on_channels(on_channels, with_variances=False)
    methods["root, on channels, with variances"] = _on_channels(on_channels, with_variances=True)

    settings = [(processed, unit) for unit in (True, False) for processed in (False, True)]
    names = [
        f"{'Unit length' if unit else 'Plain'}, {'processed' if processed else 'clean'} templates"
        for processed, unit in settings
    ]
    rates: list[list[str | float | None]] = []
    for name, method in methods.items():
        noisy = name != "clean speech"
        found = [test.error_rate(method, noisy, *s) if noisy or not s[0] else None for s in settings]
        rates.append([name, *found, *_PUBLISHED.get(name, (None, None))])
    errors = {name: [test.distance_error(methods[name], *s) for s in settings] for name in _PUBLISHED_ERRORS}
    shares: list[list[str | float | None]] = []
    for name, published in _PUBLISHED_ERRORS.items():
        pairs = zip([*errors[name], published], [*errors["noisy"], _PUBLISHED_ERRORS["noisy"]], strict=True)
        shares.append([name, *(100 * error / base for error, base in pairs)])
    return f"""# Template matching in white noise at {_SNR_DB} dB

{sum(len(tests) for tests, _ in test.speakers)} test recordings of {len(test.speakers)} speakers, each matched against
{_TEMPLATES_PER_WORD} templates a word by the same speaker. Processed templates get their own noise and the same method.
Subtraction uses alpha {tuned[0]:g} and floor {tuned[1]:g}, chosen on the development takes.

## Error rate (%)

{table(["Method", *names, "Published, clean templates", "Published, processed"], rates)}
## Mean square error of the distance (% of that with noisy values)

{table(["Method", *names, "Published"], shares)}"""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="python -m recipes.templates", description="Template matching in white noise."
    )
    parser.add_argument("--data", type=Path, required=True, help="the folder of FSDD")
    parser.add_argument("--out", type=Path, required=True, help="a Markdown file")
    arguments = parser.parse_args()
    text = report(read_fsdd(arguments.data, _RATE))
    write_page(arguments.out, text)
    print(text)
