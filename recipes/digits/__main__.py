"""``python -m recipes.digits --config configs/digits/NAME.yaml --out DIR``"""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from torchnorm._formats.files import write_bytes

from ..markdown import escaped
from . import figures
from .config import Experiment, experiment, read_settings, read_tables
from .report import aurora_table
from .run import Sources, run
from .scoring import interval, resampled_error_rates
from .sweep import sweep, write_comparison


def _claim(out: Path, sources: Sources) -> None:
    """Results are reused by their settings alone, so a folder must not mix two sets of data."""

    def sizes(path: Path | None) -> list[int] | None:
        if path is None:
            return None
        files = (
            [path]
            if not path.is_dir()
            else [p for p in path.rglob("*") if p.suffix.lower() in (".wav", ".flac", ".ogg", ".08")]
        )
        return [len(files), sum(file.stat().st_size for file in files)]

    record, found = out / "sources.json", {name: sizes(path) for name, path in sources._asdict().items()}
    if record.exists() and any(out.rglob("*.ckpt")) | any(out.glob("results.json")) | any(out.glob("runs/*.json")):
        if json.loads(record.read_text()) != found:
            raise ValueError(f"{out} holds results for other --data or --noise: choose another --out")
    else:
        write_bytes(record, json.dumps(found).encode() + b"\n")


def _single(settings: Experiment, sources: Sources, out: Path) -> None:
    if (result := run(settings, sources, out / "results.json")) is None:
        return
    scores = [result["test"]]
    low, high = interval(100 - resampled_error_rates(scores))
    summary = f"Average: {scores[0]['average']:.2f} (95 % interval {low:.1f} to {high:.1f})."
    text = f"# Word accuracy (%)\n\n{escaped(result['corpus'])}.\n\n{aurora_table(scores)}\n{summary}\n"
    write_bytes(out / "table.md", text.encode())
    figures.accuracy_by_snr({settings.backend: scores}, result["corpus"], out / "accuracy.png")
    figures.distributions({"after": result}, out / "distributions.png")
    print(text)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m recipes.digits", description="Run one experiment, or a sweep.")
    parser.add_argument("--config", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--data", type=Path, help="the folder of FSDD or Aurora-2, or a manifest")
    parser.add_argument("--noise", type=Path, help="a folder of noises (default: generated ones)")
    parser.add_argument("--jobs", type=int, default=1, help="experiments of a sweep to run at once")
    parser.add_argument("--report", action="store_true", help="only write a sweep's comparison of what is done")
    arguments = parser.parse_args(argv)
    sources = Sources(arguments.data, arguments.noise)
    try:
        settings = read_settings(arguments.config)
        if not arguments.report:
            _claim(arguments.out, sources)
        if "tables" not in settings:
            _single(experiment(settings, arguments.config), sources, arguments.out)
            return 0
        tables = read_tables(settings, arguments.config)
        if arguments.report:
            write_comparison(tables, arguments.out)
        else:
            sweep(tables, sources, arguments.out, max(arguments.jobs, 1))
        print(f"The comparison is in {arguments.out / 'comparison.md'}")
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
