"""Many experiments and their comparison. A result is filed under its settings' digest, so nothing runs twice."""

import dataclasses
import multiprocessing
import time
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from pathlib import Path

import torch

from torchnorm._formats.files import write_bytes

from ..markdown import escaped
from . import figures
from .config import Experiment, Row, Table
from .report import Outcome, aurora_table, comparison
from .run import Sources, read_result, run

_INTRODUCTION = """# Comparison

{corpus}. Word accuracy in %, with insertions. Dev, A, B and C are means over 0 to 20 dB, and Average is
0.4 A + 0.4 B + 0.2 C. Intervals come from a paired bootstrap over {resampled}; they leave out the variation between
{left_out}. Published figures are on Aurora-2. [tables.md](tables.md) has each noise and SNR.

![Accuracy by SNR](accuracy.png)
"""


def _path(out: Path, experiment: Experiment) -> Path:
    return out / "runs" / f"{experiment.digest()}.json"


def _progress(row: Row, out: Path) -> tuple[Outcome | None, list[tuple[Experiment, bool]]]:
    """What is known of a row, and what can run next, with whether it is to be tested."""

    def seeded(label: str, seed: int) -> Experiment:
        return dataclasses.replace(row.candidates[label], seed=seed)

    dev: dict[str, float] = {}
    if len(row.candidates) > 1:
        tried = {
            label: read_result(_path(out, e), e) for label in row.candidates for e in [seeded(label, row.seeds[0])]
        }
        dev = {label: result["dev"] for label, result in tried.items() if result}
        if len(dev) < len(tried):
            return None, [(seeded(label, row.seeds[0]), False) for label in tried if label not in dev]
    chosen = max(row.candidates, key=lambda label: dev.get(label, 0))
    results = [(e, read_result(_path(out, e), e) or {}) for e in (seeded(chosen, seed) for seed in row.seeds)]
    finished = [result for _, result in results if "test" in result]
    return Outcome(row, dev, chosen, finished) if finished else None, [(e, True) for e, r in results if "test" not in r]


def write_comparison(tables: list[Table], out: Path) -> None:
    known = [(spec, [o for row in spec.rows if (o := _progress(row, out)[0])]) for spec in tables]
    if not (outcomes := [outcome for _, found in known for outcome in found]):
        return
    corpus = "; ".join(dict.fromkeys(outcome.results[0]["corpus"] for outcome in outcomes))
    if all("speakers" in outcome.scores[0] for outcome in outcomes):
        resampled, left_out = "speakers and their strings", "noises and seeds"
    else:
        resampled, left_out = "source strings", "speakers, noises and seeds"
    introduction = _INTRODUCTION.format(corpus=escaped(corpus), resampled=resampled, left_out=left_out)
    parts = [introduction, *(comparison(spec, found) for spec, found in known if found)]
    write_bytes(out / "comparison.md", "\n".join(parts).encode())
    details = [
        f"## {escaped(spec.title)}: {escaped(o.row.name)}\n\n{aurora_table(o.scores)}"
        for spec, found in known
        for o in found
    ]
    write_bytes(out / "tables.md", "\n".join(["# Word accuracy by noise and SNR\n", *details]).encode())
    shown = [outcome for outcome in outcomes if outcome.row.figures] or outcomes[:8]
    figures.accuracy_by_snr({o.row.name: o.scores for o in shown}, corpus, out / "accuracy.png")
    normalized = [o for o in shown if o.row.candidates[o.chosen].front_end] or shown
    figures.distributions({o.row.name: o.results[0] for o in normalized}, out / "distributions.png")
    first = next(found for _, found in known if found)
    filtered = {
        o.row.name: o.results[0]
        for o in first
        if len(o.results[0]["coefficients"].get("TemporalFilter.taps", ())) == 39
    }
    if filtered:
        figures.modulation_responses(filtered, out / "filters.png")


def _work(experiment: Experiment, sources: Sources, out: Path, test: bool) -> str:
    started = time.perf_counter()
    result = run(experiment, sources, _path(out, experiment), test)
    assert result is not None
    tested = f", test {result['test']['average']:.2f}" if test else ""
    return f"dev {result['dev']:.2f} (penalty {result['penalty']:g}){tested}, {time.perf_counter() - started:.0f} s"


def sweep(tables: list[Table], sources: Sources, out: Path, jobs: int) -> None:
    rows = [row for spec in tables for row in spec.rows]
    if any(e.neural.trainer.get("devices", 1) != 1 for row in rows for e in row.candidates.values()):
        raise ValueError("neural.trainer.devices must be 1 in a sweep: use --jobs, or run the experiment alone")
    threads, context = max(torch.get_num_threads() // jobs, 1), multiprocessing.get_context("spawn")
    running: dict[Future[str], tuple[str, str]] = {}
    with ProcessPoolExecutor(jobs, context, torch.set_num_threads, (threads,)) as pool:
        while True:
            for row, (experiment, test) in ((each, job) for each in rows for job in _progress(each, out)[1]):
                if len(running) == jobs:
                    break
                if experiment.digest() not in {digest for digest, _ in running.values()}:
                    running[pool.submit(_work, experiment, sources, out, test)] = experiment.digest(), row.name
            if not running:
                break
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                digest, name = running.pop(future)
                print(f"{name} [{digest}]: {future.result()}", flush=True)
    write_comparison(tables, out)
