"""Peak memory and cold starts. Each is measured once, in processes of its own."""

import tempfile

from .cases import Run
from .measure import in_fresh_process
from .results import Cell, Table, multiple, speed_up
from .sections import scaled_ways

_STARTED = ("The README's chain", "CMVN", "HOCMN", "KaldiFrontEnd")


def memory(run: Run) -> list[Table]:
    ways = scaled_ways(run)
    requests = [(name, run.few_rows, size, path, True) for name, path in ways for size in (1000, 10000)]
    if "HOCMN" in run.names:
        requests += [("HOCMN", run.rows, 1000, who, False) for who in ("peer", "fused")]
    peaks = iter(in_fresh_process("memory", run.device, requests))
    lines: list[list[Cell]] = []
    for name, path in ways:
        short = next(peaks)
        long = next(peaks)
        lines.append([name, path, short, multiple(long, short)])
    remark = f"Forward and backward, on {run.few_rows} rows."
    tables = [Table("Memory at ten times the length", remark, ["Layer", "Path", "10 s, peak MB", "100 s"], lines)]
    if "HOCMN" in run.names:
        theirs, ours = peaks
        header = ["Peak MB", "unfold, peak MB", "Times less"]
        remark = f"Forward, on {run.rows} rows of 10 s."
        tables.append(Table("The memory of windowed HOCMN", remark, header, [[ours, theirs, speed_up(ours, theirs)]]))
    return tables


def cold_starts(run: Run) -> list[Table]:
    lines: list[list[Cell]] = []
    for name in filter(run.names.__contains__, _STARTED):
        with tempfile.TemporaryDirectory() as folder:
            first, cached = (in_fresh_process("first call", run.device, name, NUMBA_CACHE_DIR=folder) for _ in range(2))
        lines.append([name, first, cached])
    header = ["Work", "First call ever, s", "First call of a process, s"]
    return [Table("Cold starts", "The first call ever compiles the kernels, and later ones load them.", header, lines)]
