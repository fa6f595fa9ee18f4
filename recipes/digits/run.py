"""One experiment: fit the layers, train, choose the insertion penalty on the development set, and test."""

import copy
import json
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchnorm import HOCMN, RASTA, FrontEnd, SpectralSubtraction, TemporalFilter
from torchnorm._formats.files import write_bytes

from .config import Experiment
from .data import load_folds
from .data.corpus import Corpus, batches
from .fitting import fit_layers
from .hmm_backend import HMMRecognizer, state_labels
from .scoring import Recognize, evaluate_folds

Result = dict[str, Any]
_COEFFICIENTS = {
    HOCMN: ("odd", "even"),
    RASTA: ("pole",),
    SpectralSubtraction: ("alpha", "floor"),
    TemporalFilter: ("taps",),
}
_SHOWN_SNRS = (None, 15, 0)
_loaded: dict[str, list[Corpus]] = {}


class Sources(NamedTuple):
    data: Path | None
    noise: Path | None


def read_result(path: Path, experiment: Experiment) -> Result | None:
    result = json.loads(path.read_text()) if path.exists() else None
    return result if result and result["digest"] == experiment.digest() else None


def _folds(experiment: Experiment, rate: int, sources: Sources) -> list[Corpus]:
    if (key := repr((experiment.data, rate, sources))) not in _loaded:
        _loaded.clear()
        _loaded[key] = load_folds(experiment.data, rate, *sources)
    return _loaded[key]


def _train(experiment: Experiment, front: FrontEnd, corpus: Corpus, checkpoints: Path) -> Recognize | None:
    torch.manual_seed(experiment.seed)
    clean, multi = batches(corpus.clean()), experiment.training == "multi"
    train = batches(corpus.multi()) if multi else clean
    fit_layers(
        front,
        train,
        clean,
        experiment.filter_design,
        lambda: state_labels(front, train, corpus.vocabulary, experiment.hmm),
    )
    if experiment.backend == "hmm":
        return HMMRecognizer(front, train, corpus.vocabulary, experiment.hmm)
    from .neural import train_neural  # Lightning takes seconds to import

    noises = corpus.noises if multi else []
    train = batches(corpus.multi() if multi and not noises else corpus.clean(), experiment.neural.batch_size)
    model = train_neural(front, train, noises, corpus.vocabulary, experiment.neural, experiment.seed, checkpoints)
    return None if model is None else model.recognize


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
    front, bare = copy.deepcopy(front).cpu(), copy.deepcopy(front).cpu()
    bare.spectral = bare.mel = bare.log_mel = bare.static = bare.normalize = None
    shown = [next((c for c in corpus.test if c.snr == snr), None) for snr in _SHOWN_SNRS]
    audio = {"clean" if c.snr is None else f"{c.snr} dB": [u.audio for u in c.load()[:100]] for c in shown if c}
    statics = (front.num_features + ("_N" in front.kind)) // (1 + ("_D" in front.kind) + ("_A" in front.kind))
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


def run(experiment: Experiment, sources: Sources, path: Path, test: bool = True) -> Result | None:
    """Write the result to ``path``, unless it is there already. Ranks other than the first get None."""
    if (result := read_result(path, experiment)) and (not test or "test" in result):
        return result
    folds = _folds(experiment, round(experiment.build_front_end().sample_rate), sources)
    trained = []
    for number, corpus in enumerate(folds):
        front = experiment.build_front_end()
        checkpoints = path.parent / "checkpoints" / (experiment.digest() + (f"-{number}" if number else ""))
        trained.append((_train(experiment, front, corpus, checkpoints), corpus))
    recognizers = [(recognize, fold) for recognize, fold in trained if recognize is not None]
    if not recognizers:
        return None
    if result is None:
        penalties = (experiment.hmm if experiment.backend == "hmm" else experiment.neural).penalties
        scores = evaluate_folds([(recognize, fold.dev) for recognize, fold in recognizers], penalties)
        dev = {penalty: score["average"] for penalty, score in zip(penalties, scores, strict=True)}
        penalty = max(dev, key=dev.__getitem__)
        result = {
            "digest": experiment.digest(),
            "corpus": corpus.description,
            "settings": experiment.in_force(),
            "penalty": penalty,
            "dev": dev[penalty],
        }
    if test:
        tests = [(recognize, fold.test) for recognize, fold in recognizers]
        result["test"] = evaluate_folds(tests, [result["penalty"]])[0]
        # What was fitted is shown for the last fold.
        result |= {"coefficients": _coefficients(front), "distributions": _distributions(front, corpus)}
    write_bytes(path, json.dumps(result, separators=(",", ":")).encode() + b"\n")
    return result
