"""Measure a pretrained recognizer in noise, with and without a waveform layer in front of it."""

import argparse
import hashlib
import json
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from kaldialign import edit_distance
from torch import Tensor

from torchnorm import SoundBank

from ..markdown import escaped, write_page
from ..records import read_results, write_json_lines
from .corpus import Utterance, half_of, mixed, read_split, sample_of, words_of
from .recognizer import NO_TREATMENT, Recognizer, Treatment, treatment
from .report import Record, comparison, error_rate


class Condition(NamedTuple):
    label: str
    utterances: list[Utterance]
    noise: Tensor | None = None
    snr: float | None = None


def _conditions(arguments: argparse.Namespace, rate: int) -> Iterator[Condition]:
    utterances = read_split(arguments.data, rate, arguments.split, arguments.dev_speakers)
    yield Condition("clean", utterances)
    bank = SoundBank(arguments.noise, rate)
    for index, file in enumerate(bank.files):
        for turn, snr in enumerate(arguments.snrs, index):
            sample = sample_of(utterances, arguments.per_speaker, turn)
            yield Condition(f"{Path(file).stem}, {snr:g} dB", sample, half_of(bank[index], arguments.split), snr)


def _digest(recognizer: Recognizer, condition: Condition, treated: Treatment) -> str:
    """Of all that a result depends on."""
    speech = [(each.key, each.words, len(each.audio)) for each in condition.utterances]
    noise = None if condition.noise is None else (len(condition.noise), f"{condition.noise.square().mean():.3g}")
    identity = [recognizer.name, recognizer.language, condition.label, speech, noise, treated.identity]
    return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:12]


@torch.no_grad()
def _measure(recognizer: Recognizer, condition: Condition, treated: Treatment) -> Record:
    words: Counter[str] = Counter()
    errors: Counter[str] = Counter()
    for each in condition.utterances:
        audio = (
            each.audio
            if condition.noise is None or condition.snr is None
            else mixed(each, condition.noise, condition.snr)
        )
        words[each.speaker] += len(each.words)
        errors[each.speaker] += int(edit_distance(each.words, words_of(recognizer(treated.apply(audio))))["total"])
    return {
        "digest": _digest(recognizer, condition, treated),
        "model": recognizer.name,
        "condition": condition.label,
        "snr": condition.snr,
        "treatment": treated.name,
        "words": list(words.values()),
        "errors": [errors[speaker] for speaker in words],
    }


def _run(arguments: argparse.Namespace) -> str:
    recognizer = Recognizer(arguments.model, arguments.language)
    names = list(dict.fromkeys([NO_TREATMENT, *arguments.treatments]))
    treatments = [treatment(name, recognizer.sample_rate) for name in names]
    path = arguments.records or arguments.out.with_suffix(".jsonl")
    records = {record["digest"]: record for record in read_results(path)}
    found: dict[str, list[Record]] = {}
    for condition in _conditions(arguments, recognizer.sample_rate):
        for treated in treatments:
            if (digest := _digest(recognizer, condition, treated)) not in records:
                records[digest] = _measure(recognizer, condition, treated)
                write_json_lines(path, list(records.values()))
                print(f"{condition.label}, {treated.name}: {error_rate([records[digest]]):.2f}", flush=True)
            found.setdefault(condition.label, []).append(records[digest])
    return (
        f"# {escaped(arguments.model)} in noise\n\nWord error rates in % for the {len(found['clean'][0]['words'])} "
        f"{arguments.split} speakers. The 95 % intervals come from a paired bootstrap over them.\n\n"
    ) + comparison(names, found)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m recipes.pretrained", description=__doc__)
    parser.add_argument("--model", required=True, help="a name on the Hugging Face hub, or a folder")
    parser.add_argument("--language", help="for a multilingual model, such as en")
    parser.add_argument("--data", type=Path, required=True, help="a corpus with transcripts")
    parser.add_argument("--noise", type=Path, required=True, help="a recording of noise, or a folder of them")
    parser.add_argument("--snrs", type=float, nargs="+", default=[5, 10], help="in dB (default: 5 10)")
    parser.add_argument("--treatments", nargs="+", default=["denoise"], help="presets, YAML files, or noisereduce")
    parser.add_argument("--split", choices=("dev", "test"), default="dev", help="(default: dev)")
    parser.add_argument("--dev-speakers", type=int, default=10, help="(default: 10)")
    parser.add_argument("--per-speaker", type=int, metavar="N", help="utterances in each noise (default: all)")
    parser.add_argument("--records", type=Path, help="the results, from which a run resumes (default: beside --out)")
    parser.add_argument("--out", type=Path, required=True, help="the Markdown page to write")
    arguments = parser.parse_args(argv)
    if arguments.per_speaker is not None and arguments.per_speaker < 1:
        parser.error("--per-speaker must be at least 1")
    try:
        page = _run(arguments)
        write_page(arguments.out, page)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    print(page)
    return 0


if __name__ == "__main__":
    sys.exit(main())
