"""``torchnorm stats``."""

from argparse import Namespace

from torch import Tensor

from .._core.ranks import from_all_ranks
from .._core.statistics import Moments, merged
from .._formats.julius.noise import write_noise_spectrum
from .._formats.statistics import Statistics, write_statistics
from ._inputs import Reader, Utterance, find_entries
from ._pipeline import Pipeline, process
from ._ranks import join_ranks
from ._speakers import Speakers

_FORMAT_OF_SUFFIX = {".json": "wenet", ".npz": "espnet", ".ark": "kaldi"}


def _format(arguments: Namespace) -> str:
    if arguments.noise and (arguments.utt2spk or arguments.format):
        raise ValueError("--noise cannot be used with --utt2spk or --format")
    chosen = arguments.format or _FORMAT_OF_SUFFIX.get(
        arguments.out.suffix.lower(), "kaldi" if arguments.utt2spk else "htk"
    )
    if arguments.utt2spk and not chosen.startswith("kaldi"):
        raise ValueError(f"--utt2spk writes an archive, so --format must be kaldi or kaldi-text, not {chosen}")
    return chosen


def run(arguments: Namespace) -> int:
    format, totals = _format(arguments), dict[str, Moments]()
    with join_ranks(arguments.device) as ranks:
        pipeline, reader, speakers = (
            Pipeline(arguments.config, ranks.device),
            Reader(arguments),
            Speakers(arguments.utt2spk),
        )
        entries = list(dict.fromkeys(find_entries(arguments)))
        if arguments.out.exists() and any(e.path.exists() and e.path.samefile(arguments.out) for e in entries):
            raise ValueError(f"--out {arguments.out} is one of the inputs")

        def consume(utterance: Utterance, features: Tensor) -> None:
            speaker, moments = speakers.of(utterance.entry), Moments.of(features.double())
            if (width := len(next(iter(totals.values()), moments).mean)) != features.shape[1]:
                raise ValueError(f"it gives {features.shape[1]} columns, but other inputs give {width}")
            totals[speaker] = totals[speaker].merge(moments) if speaker in totals else moments

        process(
            entries[ranks.rank :: ranks.size],
            pipeline,
            reader,
            ranks,
            arguments,
            consume,
            pipeline.spectrum if arguments.noise else None,
        )
        parts, failures = from_all_ranks(totals), sum(from_all_ranks(reader.failures))
        widths = {len(moments.mean) for part in parts for moments in part.values()}
        if len(widths) != 1:
            raise ValueError(
                f"the inputs give different widths, {sorted(widths)}" if widths else "no input could be read"
            )
        if ranks.rank == 0:
            names = sorted({name for part in parts for name in part})
            moments = {name: merged(part[name] for part in parts if name in part) for name in names}
            statistics = {name: Statistics(m.mean, m.var, m.total) for name, m in moments.items()}
            if arguments.noise:
                write_noise_spectrum(arguments.out, moments[""].mean)
            else:
                write_statistics(arguments.out, statistics if arguments.utt2spk else statistics[""], format)
            frames = sum(m.total for m in moments.values())
            print(f"{frames:.0f} frames of {len(entries) - failures} utterances in {arguments.out}, {failures} skipped")
        from_all_ranks(None)  # torchrun stops all ranks once one exits with an error
        return 1 if failures else 0
