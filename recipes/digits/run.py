"""One experiment: fit the layers, train, choose the insertion penalty on the development set, and test."""

import copy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchnorm import HOCMN, PCEN, RASTA, FrontEnd, SpectralSubtraction, TemporalFilter

from .config import Experiment
from .data import load_folds
from .data.corpus import Corpus, batches
from .fitting import fit_layers
from .hmm_backend import HMMRecognizer, state_labels
from .records import Result
from .scoring import Recognize, evaluate_folds

_COEFFICIENTS = {
    HOCMN: ("odd", "even"),
    PCEN: ("smoothing", "gain", "bias", "power"),
    RASTA: ("pole",),
    SpectralSubtraction: ("alpha", "floor"),
    TemporalFilter: ("taps",),
}
_AUDIO_SUFFIXES = (".wav", ".flac", ".ogg", ".08")
_SHOWN_SNRS = (None, 15, 0)
_loaded: dict[str, list[Corpus]] = {}


def _count_and_size(path: Path) -> list[int]:
    files = [file for file in path.rglob("*") if file.suffix.lower() in _AUDIO_SUFFIXES] if path.is_dir() else [path]
    return [len(files), sum(file.stat().st_size for file in files)]


class Sources(NamedTuple):
    data: Path | None
    noise: Path | None

    def sizes(self) -> dict[str, list[int] | None]:
        """The number of files and of bytes in each. It tells two sets of data apart, wherever they are."""
        return {name: None if path is None else _count_and_size(path) for name, path in self._asdict().items()}


def _folds(experiment: Experiment, rate: int, sources: Sources) -> list[Corpus]:
    if (key := repr((experiment.data, rate, sources))) not in _loaded:
        _loaded.clear()
        _loaded[key] = load_folds(experiment.data, rate, *sources)
    return _loaded[key]


def _train(
    experiment: Experiment, front: FrontEnd, corpus: Corpus, sources: Sources, checkpoints: Path
) -> Recognize | None:
    torch.manual_seed(experiment.seed)
    clean = batches(corpus.clean())
    train = batches(corpus.multi()) if experiment.training == "multi" else clean
    labels = partial(state_labels, front, train, corpus.vocabulary, experiment.hmm)
    fit_layers(front, train, clean, experiment.filter_design, labels)
    if experiment.backend == "hmm":
        return HMMRecognizer(front, train, corpus.vocabulary, experiment.hmm)
    from .neural import train_neural  # Lightning takes seconds to import

    return train_neural(experiment, front, corpus, sources.data, checkpoints)


def _coefficients(front: FrontEnd) -> dict[str, Any]:
    """What was fitted or learned."""
    return {
        f"{type(layer).__name__}.{name}": value.detach().cpu().double().round(decimals=4).tolist()
        for layer in front.modules()
        for name in _COEFFICIENTS.get(type(layer), ())
        if (layer.learnable or isinstance(layer, TemporalFilter)) and (value := getattr(layer, name)) is not None
    }


@torch.no_grad()
def _distributions(front: FrontEnd, corpus: Corpus) -> dict[str, Any]:
    """Histograms of c0 and c1 in the first noise, without the front end's layers and with them."""
    front = copy.deepcopy(front).cpu()
    bare = copy.deepcopy(front)
    bare.spectral = bare.mel = bare.log_mel = bare.static = bare.normalize = None
    shown = [next((c for c in corpus.test if c.snr == snr), None) for snr in _SHOWN_SNRS]
    audio = {"clean" if c.snr is None else f"{c.snr} dB": [u.audio for u in c.load()[:100]] for c in shown if c}
    statics = (bare.num_features + ("_N" in front.kind)) // (1 + ("_D" in front.kind) + ("_A" in front.kind))
    c0 = statics - 1 - ("_E_0" in front.kind)
    panels = {}
    for stage, layer in (("before", bare), ("after", front)):
        features = {label: torch.cat([layer(x)[0] for x in waveforms]) for label, waveforms in audio.items()}
        for name, column in (("c0" if "_0" in front.kind else f"column {c0}", c0), ("c1", 0)):
            low, high = (
                torch.cat([x[:, column] for x in features.values()]).quantile(torch.tensor([0.001, 0.999])).tolist()
            )
            counts = {label: x[:, column].histc(50, low, high).long().tolist() for label, x in features.items()}
            panels[f"{name} {stage}"] = {"range": [round(low, 3), round(high, 3)], "counts": counts}
    return panels


def is_done(result: Result | None, test: bool) -> bool:
    return result is not None and (not test or "test" in result)


def run(experiment: Experiment, sources: Sources, out: Path, test: bool = True) -> Result | None:
    """The result, with the test sets' only if ``test``. Ranks other than the first get None."""
    folds = _folds(experiment, experiment.sample_rate, sources)
    trained = []
    for number, corpus in enumerate(folds):
        front = experiment.build_front_end()
        checkpoints = out / "checkpoints" / (experiment.digest() + (f"-{number}" if number else ""))
        trained.append((_train(experiment, front, corpus, sources, checkpoints), corpus))
    recognizers = [(recognize, fold) for recognize, fold in trained if recognize is not None]
    if not recognizers:
        return None
    penalties = (experiment.hmm if experiment.backend == "hmm" else experiment.neural).penalties
    scores = evaluate_folds([(recognize, fold.dev) for recognize, fold in recognizers], penalties)
    dev = {penalty: score["average"] for penalty, score in zip(penalties, scores, strict=True)}
    penalty = max(dev, key=dev.__getitem__)
    result: Result = {
        "digest": experiment.digest(),
        "corpus": corpus.description,
        "sources": sources.sizes(),
        "settings": experiment.in_force(),
        "penalty": penalty,
        "dev": dev[penalty],
    }
    if test:
        tests = [(recognize, fold.test) for recognize, fold in recognizers]
        result["test"] = evaluate_folds(tests, [penalty])[0]
        # What was fitted is shown for the last fold.
        result |= {"coefficients": _coefficients(front), "distributions": _distributions(front, corpus)}
    return result
