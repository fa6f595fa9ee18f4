"""The CTC model of ``recipes.ctc`` as a back end. It reads its data from manifests, which are written here."""

import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import lightning
from torch import nn

import torchnorm

from ..ctc.data import SpeechData
from ..ctc.model import CTCRecognizer, Network
from ..ctc.training import train
from .config import Experiment
from .data.corpus import Corpus, Utterance
from .scoring import AVERAGED_SNRS, Recognize

_VALIDATION_COPIES = 4  # each development string is heard in about so many conditions


def write_manifest(utterances: Sequence[Utterance], folder: Path, rate: int) -> Path:
    lines = []
    for number, utterance in enumerate(utterances):
        path = folder / f"{number}.wav"
        torchnorm.io.write_audio(path, utterance.audio, rate, "FLOAT" if utterance.audio.abs().max() > 1 else None)
        lines.append(json.dumps({"audio_filepath": str(path), "text": " ".join(utterance.words)}) + "\n")
    manifest = folder / "manifest.jsonl"
    manifest.write_text("".join(lines))
    return manifest


def _validation_set(corpus: Corpus) -> list[Utterance]:
    """An even sample of the noisy development conditions. All of them would take longer than an epoch."""
    conditions = [condition for condition in corpus.dev if condition.snr in AVERAGED_SNRS]
    step = max(len(conditions) // _VALIDATION_COPIES, 1)
    return [each for place, condition in enumerate(conditions) for each in condition.load()[place % step :: step]]


def _augmentations(experiment: Experiment, corpus: Corpus, data: Path | None, rate: int) -> list[nn.Module]:
    settings = experiment.neural
    layers = [torchnorm.io.load_config(spec) for spec in settings.augment]
    if settings.rooms:
        layers.append(torchnorm.Reverb((data or Path()) / settings.rooms, p=settings.rooms_share, sample_rate=rate))
    if experiment.training == "multi" and corpus.noises:
        layers.append(torchnorm.AddNoise(corpus.noises, (5, 20), p=0.8, level="active", rescale=True, sample_rate=rate))
    return layers


def train_neural(
    experiment: Experiment, front: torchnorm.FrontEnd, corpus: Corpus, data: Path | None, folder: Path
) -> Recognize | None:
    """Train, going on from the checkpoint in ``folder`` if there is one. Ranks other than the first get None."""
    settings = experiment.neural
    rate = round(front.sample_rate)
    has_only_mixes = experiment.training == "multi" and not corpus.noises
    lightning.seed_everything(experiment.seed, verbose=False)
    model = CTCRecognizer(
        features=torchnorm.Sequential(*_augmentations(experiment, corpus, data, rate), front),
        num_features=front.num_features,
        masks=torchnorm.Sequential(*(torchnorm.io.load_config(spec) for spec in settings.masks)),
        vocabulary=corpus.vocabulary,
        network=Network(
            settings.width, settings.dilations, settings.dropout, settings.learning_rate, settings.layer_learning_rate
        ),
        seed=experiment.seed,
    )
    with tempfile.TemporaryDirectory() as scratch:
        training = write_manifest(corpus.multi() if has_only_mixes else corpus.clean(), Path(scratch, "train"), rate)
        validation = write_manifest(_validation_set(corpus), Path(scratch, "dev"), rate)
        speech = SpeechData(training, validation, rate, settings.batch_size, workers=0)
        if train(model, speech, folder, **settings.trainer) is None:
            return None
    return lambda batch, penalties: model.recognize(batch.audio, batch.lengths, penalties)
