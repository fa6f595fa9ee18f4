"""``torchnorm extract``."""

import time
from argparse import Namespace
from functools import cache

from torch import Tensor

from .._core.ranks import from_all_ranks
from .._formats.files import FileFormatError
from .._formats.julius.noise import read_noise_for
from .._formats.statistics import read_speaker_statistics
from ..compat import Julius
from ..moments.global_cmvn import GlobalCMVN
from ..spectral.subtraction import SpectralSubtraction
from ._inputs import Reader, Utterance, find_entries
from ._output import Output, fingerprint
from ._pipeline import Pipeline, process
from ._ranks import Ranks, join_ranks
from ._speakers import Speakers


def _pipeline(arguments: Namespace, ranks: Ranks) -> Pipeline:
    if arguments.stats is None and (arguments.utt2spk or arguments.mean_only):
        raise ValueError("--utt2spk and --mean-only need --stats")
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
        front.spectral.noise = noise.to(ranks.device)
    return pipeline


def run(arguments: Namespace) -> int:
    with join_ranks(arguments.device) as ranks:
        pipeline, reader, speakers = _pipeline(arguments, ranks), Reader(arguments), Speakers(arguments.utt2spk)
        statistics = read_speaker_statistics(arguments.stats) if arguments.stats else {}
        if "" in statistics and arguments.utt2spk:
            raise FileFormatError(arguments.stats, "--utt2spk needs an archive with statistics for each speaker")
        started = time.perf_counter()
        flags = ["julius", "kind", "dim", "stream", "mean_only"]
        settings = fingerprint(arguments, flags, pipeline.modules, [arguments.stats, arguments.utt2spk])
        output = Output(arguments.out, arguments.format, ranks.rank, settings)
        entries = find_entries(arguments, arguments.out, output.written())
        # A Julius that carries state must hear every input, in order and in one process.
        sequential = pipeline.julius is not None and (arguments.stream or pipeline.julius._save_to is not None)
        entries = [e._replace(turn=k) for k, e in enumerate(entries)] if sequential else list(dict.fromkeys(entries))
        output.assign(entries)
        done = {entry for entry in entries if output.is_done(entry)} if not sequential else set()
        waiting = [entry for entry in entries if entry not in done]
        if ranks.rank == 0:
            output.prepare()
        from_all_ranks(None)  # nobody writes until all have seen the folder as it was

        @cache
        def normalizer(speaker: str, width: int) -> GlobalCMVN:
            if speaker not in statistics:
                raise FileFormatError(arguments.stats, f"it has no statistics for {speaker}; is --utt2spk right?")
            if width % (own := statistics[speaker].width):  # a mean of the statics alone is a whole share
                raise FileFormatError(arguments.stats, f"it has {own} columns, but the features have {width}")
            options = {"norm_vars": False} if arguments.mean_only else {}
            return GlobalCMVN._from_statistics(statistics[speaker], arguments.stats, num_features=width, **options)

        def consume(utterance: Utterance, features: Tensor) -> None:
            if statistics:
                entry, only = utterance.entry, next(iter(statistics)) if len(statistics) == 1 else None
                speaker = speakers.of(entry) if arguments.utt2spk else entry.key if only is None else only
                features = normalizer(speaker, features.shape[1])(features)
            output.write_features(utterance.entry, features, *pipeline.label(utterance, features.shape[1]))

        share = (waiting if ranks.rank == 0 else []) if sequential else waiting[ranks.rank :: ranks.size]
        process(share, pipeline, reader, ranks, arguments, consume)
        failures, seconds = map(sum, zip(*from_all_ranks((reader.failures, reader.seconds)), strict=True))
        if ranks.rank == 0:
            output.finish()
            elapsed = time.perf_counter() - started
            print(
                f"{len(waiting) - failures} written to {arguments.out}, {len(done)} already done, {failures} skipped; "
                f"{seconds:.0f} s of speech in {elapsed:.1f} s ({seconds / elapsed:.0f} times real time)"
            )
        from_all_ranks(None)  # torchrun stops all ranks once one exits with an error
        return 1 if failures else 0
