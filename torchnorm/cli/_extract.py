"""``torchnorm extract``."""

import time
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from .._core.ranks import from_all_ranks
from .._formats.entries import Entry
from .._formats.files import FileFormatError
from .._formats.julius.noise import read_noise_for
from .._formats.statistics_files import read_speaker_statistics
from ..compat import Julius
from ..moments.global_cmvn import GlobalCMVN
from ..spectral.subtraction import SpectralSubtraction
from ._batches import process
from ._inputs import Reader, Utterance, find_entries, name_unused_files, share_of
from ._journal import only_run_in, settings_of
from ._output import Output
from ._pipeline import Pipeline
from ._ranks import Ranks, join_ranks
from ._speakers import Speakers


def _pipeline(arguments: Namespace, ranks: Ranks) -> Pipeline:
    if arguments.julius is not None:
        if arguments.kind is None or arguments.dim is None or arguments.config or arguments.noise:
            raise ValueError("--julius needs --kind and --dim, and cannot be used with --config or --noise")
        return Pipeline(None, ranks.device, Julius(arguments.julius, arguments.kind, arguments.dim, arguments.stream))
    if arguments.kind or arguments.dim or arguments.stream:
        raise ValueError("--kind, --dim and --stream need --julius")
    pipeline = Pipeline(arguments.config, ranks.device)
    if arguments.noise:
        front = pipeline.front_end
        noise = read_noise_for(arguments.noise, front.fft_size)
        if front.spectral is None:
            front.spectral = SpectralSubtraction()
        if not isinstance(front.spectral, SpectralSubtraction):
            raise ValueError("--noise needs a SpectralSubtraction, or nothing, in the configuration's spectral slot")
        front.spectral._set_arguments({"noise": noise})
    return pipeline


class _StoredNormalization:
    """What ``--stats`` does to the finished features."""

    def __init__(self, arguments: Namespace, speakers: Speakers) -> None:
        self._path = arguments.stats
        self._speakers = speakers
        self._options = {"norm_vars": False} if arguments.mean_only else {}
        self._statistics = read_speaker_statistics(self._path) if self._path else {}
        self._layers: dict[tuple[str, int], GlobalCMVN] = {}
        if self._path is None and (speakers.path or arguments.mean_only):
            raise ValueError("--utt2spk, --spk2utt and --mean-only need --stats")
        if "" in self._statistics and speakers.path:
            raise FileFormatError(self._path, "--utt2spk needs an archive with statistics for each speaker")

    def digest(self) -> list[object]:
        """A table of statistics stays the same while the archive that it points to changes."""
        parts = ((key, part) for key, each in self._statistics.items() for part in (each.mean, each.var))
        return [(key, None if part is None else part.tolist()) for key, part in parts]

    def _key_for(self, entry: Entry) -> str:
        if self._speakers.path is not None:
            return self._speakers.of(entry)
        if len(self._statistics) == 1:
            return next(iter(self._statistics))
        return entry.key if entry.key in self._statistics else entry.speaker or entry.key

    def _new_layer(self, key: str, width: int) -> GlobalCMVN:
        if key not in self._statistics:
            raise FileFormatError(self._path, f"it has no statistics for {key}; is --utt2spk right?")
        statistics = self._statistics[key]
        if width % statistics.width:  # HTK's mean of the statics alone is a whole share
            raise FileFormatError(self._path, f"it has {statistics.width} columns, but the features have {width}")
        return GlobalCMVN._from_statistics(statistics, self._path, num_features=width, **self._options)

    def __call__(self, entry: Entry, features: Tensor) -> Tensor:
        if not self._statistics:
            return features
        identity = (self._key_for(entry), features.shape[1])
        if identity not in self._layers:
            self._layers[identity] = self._new_layer(*identity)
        return self._layers[identity](features)


class _Plan(NamedTuple):
    own_entries: list[Entry]
    waiting: int
    """The number of entries that all ranks have together."""
    done: int
    """The number that earlier runs have written."""


def _plan(arguments: Namespace, pipeline: Pipeline, output: Output, ranks: Ranks) -> _Plan:
    found = find_entries(arguments, arguments.out, output.written())
    if pipeline.julius is not None and pipeline.julius._carries_state:
        # It must hear every input, repeats too, in order and in one process.
        entries = [entry._replace(turn=turn) for turn, entry in enumerate(found)]
        output.assign(entries)
        return _Plan(entries if ranks.rank == 0 else [], waiting=len(entries), done=0)
    entries = list(dict.fromkeys(found))
    output.assign(entries)
    waiting = [entry for entry in entries if not output.is_done(entry)]
    return _Plan(share_of(waiting, ranks.rank, ranks.size), waiting=len(waiting), done=len(entries) - len(waiting))


def _summary(plan: _Plan, folder: Path, failures: int, seconds: float, elapsed: float) -> str:
    return (
        f"{plan.waiting - failures} written to {folder}, {plan.done} already done, {failures} skipped; "
        f"{seconds:.0f} s of speech in {elapsed:.1f} s ({seconds / elapsed:.0f} times real time)"
    )


def _extract(arguments: Namespace, ranks: Ranks) -> int:
    speakers = Speakers(arguments)
    normalize = _StoredNormalization(arguments, speakers)
    pipeline = _pipeline(arguments, ranks)
    reader = Reader(arguments)
    flags = [getattr(arguments, name) for name in ("julius", "kind", "dim", "stream", "mean_only")]
    settings = settings_of(arguments, pipeline.modules, [speakers.path], (flags, normalize.digest()))
    if ranks.rank == 0:
        name_unused_files(arguments, pipeline.applies_warps, applies_statistics=bool(arguments.stats))
    started = time.perf_counter()
    with (
        only_run_in(arguments.out, ranks.rank),
        Output(arguments.out, arguments.format, ranks.rank, settings) as output,
    ):
        plan = _plan(arguments, pipeline, output, ranks)
        output.prepare()

        def write(utterance: Utterance, features: Tensor) -> None:
            features = normalize(utterance.entry, features)
            kind, shift_ms = pipeline.label(utterance, features.shape[1])
            output.write_features(utterance.entry, features, kind, shift_ms, speakers.find(utterance.entry))

        process(
            plan.own_entries,
            pipeline,
            reader,
            write,
            batch_seconds=arguments.batch_seconds,
            show_progress=ranks.rank == 0,
        )
        failures = sum(from_all_ranks(len(reader.failed)))
        seconds = sum(from_all_ranks(reader.seconds))
        if ranks.rank == 0:
            output.finish()
            print(_summary(plan, arguments.out, failures, seconds, time.perf_counter() - started))
    return 1 if failures else 0


def run(arguments: Namespace) -> int:
    with join_ranks(arguments.device) as ranks:
        return _extract(arguments, ranks)
