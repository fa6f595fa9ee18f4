"""What augmentation is worth: the CTC model on Arabic digits at 16 kHz, in noises, in rooms and through a telephone.

    python -m recipes.augmentation --data DATA --out runs/augmentation

``DATA`` holds the folders ``arabic_digits``, ``noise`` and ``rooms``. Finished runs are skipped, and others resume.
"""

import argparse
import hashlib
import json
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from kaldialign import edit_distance
from torch import Tensor, nn

import torchnorm

from .ctc.data import SpeechData
from .ctc.model import CTCRecognizer, Network
from .ctc.training import train
from .digits.config import Data
from .digits.data.arabic import read_arabic
from .digits.data.corpus import DIGITS, Utterance, batches, transformed
from .digits.data.mixing import read_noises
from .digits.data.strings import join_strings
from .digits.neural import write_manifest
from .records import read_results, write_json_lines

RATE = 16000
_HEARD = ("babble", "boat", "rain", "street_park")
_UNHEARD = ("street_city", "restaurant", "train", "wind")
_STRETCHES = {"train": (0.0, 0.5), "dev": (0.5, 0.7), "test": (0.7, 1.0)}
_NONE = "none"
# The chains with recordings: the share of rows in a room, and the SNRs in dB.
_RECORDED = {"recorded": (0.3, (0, 25)), "recorded_harder": (0.5, (-5, 20))}
Condition = Callable[[Tensor, Tensor], Tensor]


def _noises(data: Path, names: Sequence[str], split: str) -> list[Tensor]:
    first, last = _STRETCHES[split]
    whole = read_noises(data / "noise", RATE)
    return [whole[name][round(first * len(whole[name])) : round(last * len(whole[name]))] for name in names]


def _augmentation(system: str, data: Path) -> nn.Module:
    """A name that is not defined here is a preset, or the file of a chain."""
    if system == _NONE:
        return torchnorm.Sequential()
    if system not in _RECORDED:
        return torchnorm.io.load_config(system)
    in_rooms, snr = _RECORDED[system]
    return torchnorm.Sequential(
        torchnorm.SpeedPerturb(),
        torchnorm.Reverb(data / "rooms", p=in_rooms),
        torchnorm.AddNoise(_noises(data, _HEARD, "train"), snr, p=0.8, level="active"),
    )


def _conditions(data: Path, split: str) -> dict[str, list[Condition]]:
    """Each string is heard once in each member of a group."""

    def in_noises(names: Sequence[str]) -> list[Condition]:
        return [torchnorm.AddNoise(each, (0, 20), level="active", rescale=True) for each in _noises(data, names, split)]

    rooms = torchnorm.SoundBank(data / "rooms", RATE)
    return {
        "Clean": [torchnorm.Sequential()],
        "Noises A": in_noises(_HEARD),
        "Noises B": in_noises(_UNHEARD),
        "Rooms": [torchnorm.Reverb(rooms[number]) for number in range(len(rooms))],
        "Telephone": [torchnorm.Sequential(torchnorm.Channel("mirs"), torchnorm.Codec("gsm"))],
    }


def _heard(strings: list[Utterance], data: Path, split: str) -> dict[str, list[Utterance]]:
    torch.manual_seed(0)  # every model hears the same audio
    groups = _conditions(data, split).items()
    return {name: [each for condition in group for each in transformed(strings, condition)] for name, group in groups}


def _error_rate(model: CTCRecognizer, utterances: list[Utterance]) -> float:
    errors = 0
    for batch in batches(utterances):
        [hypotheses] = model.recognize(batch.audio, batch.lengths)
        errors += sum(edit_distance(list(a), b)["total"] for a, b in zip(batch.words, hypotheses, strict=True))
    return round(100 * errors / sum(len(each.words) for each in utterances), 2)


def _settings(system: str, seed: int, epochs: int) -> dict[str, Any]:
    chain = None if system in (_NONE, *_RECORDED) else torchnorm.io.to_config(torchnorm.io.load_config(system))
    settings = {"system": Path(system).stem, "seed": seed, "epochs": epochs}
    return {"digest": hashlib.sha256(json.dumps([settings, chain]).encode()).hexdigest()[:12], **settings}


def _run(data: Path, out: Path, system: str, settings: dict[str, Any]) -> dict[str, Any]:
    torch.set_num_threads(1)
    strings = join_strings(read_arabic(data / "arabic_digits", RATE), Data("arabic", strings="aurora"), RATE)
    dev = _heard(strings["dev"], data, "dev")
    validation = [each for group in dev.values() for each in group[:: len(group) // len(strings["dev"])]]
    lightning.seed_everything(settings["seed"], verbose=False)
    front = torchnorm.KaldiFrontEnd(num_mel_bins=40)
    masks = [] if system == _NONE else [torchnorm.SpecAugment(freq_share=0.1, time_width=5, time_warp=0)]
    model = CTCRecognizer(
        torchnorm.Sequential(_augmentation(system, data), front, torchnorm.CMVN()),
        front.num_features,
        torchnorm.Sequential(*masks),
        sorted(DIGITS),
        Network(dilations=[1, 2, 4, 8]),
        settings["seed"],
    )
    with tempfile.TemporaryDirectory() as scratch:
        training = write_manifest(strings["train"], Path(scratch, "train"), RATE)
        speech = SpeechData(training, write_manifest(validation, Path(scratch, "dev"), RATE), RATE, workers=0)
        options = {"max_epochs": settings["epochs"], "check_val_every_n_epoch": max(settings["epochs"] // 8, 1)}
        train(model, speech, out / "checkpoints" / settings["digest"], enable_progress_bar=False, **options)
    heard = {"dev": dev, "test": _heard(strings["test"], data, "test")}
    return settings | {split: {k: _error_rate(model, v) for k, v in groups.items()} for split, groups in heard.items()}


def table(results: list[dict[str, Any]], split: str) -> str:
    """Word error rates in %: the mean over the seeds, and their range."""
    names = list(results[0][split])
    lines = [f"| Training | Seeds | {' | '.join(names)} |", "|---|" + "---:|" * (len(names) + 1)]
    for system in dict.fromkeys(result["system"] for result in results):
        rates = np.array([list(result[split].values()) for result in results if result["system"] == system])
        cells = [f"{own.mean():.1f} ({own.min():.1f} to {own.max():.1f})" for own in rates.T]
        lines.append(f"| {system} | {len(rates)} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m recipes.augmentation", description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--systems", nargs="+", default=[_NONE, "recorded", "robust"], help="these, or files of chains")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--epochs", type=int, default=64)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--show", choices=["dev", "test"], default="test", help="choose among chains on dev alone")
    arguments = parser.parse_args()
    records = arguments.out / "records.jsonl"
    known = {result["digest"]: result for result in read_results(records)}
    seeds = range(arguments.seeds)
    wanted = [(system, _settings(system, seed, arguments.epochs)) for seed in seeds for system in arguments.systems]
    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        run = partial(_run, arguments.data, arguments.out)
        for future in as_completed(pool.submit(run, *each) for each in wanted if each[1]["digest"] not in known):
            known[future.result()["digest"]] = future.result()
            write_json_lines(records, list(known.values()))
    print(table([known[settings["digest"]] for _, settings in wanted], arguments.show))


if __name__ == "__main__":
    main()
