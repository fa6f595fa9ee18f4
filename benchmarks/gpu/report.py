"""The results of a GPU run so far, as a page."""

import textwrap
from collections import Counter
from pathlib import Path

from recipes.markdown import escaped, table

from . import records
from .records import Record
from .timing import COPY, KERNELS, jobs

_OUTCOMES = ("passed", "failed", "skipped")
_MOST_PROFILED = 12


def _latest(folder: Path, kind: str) -> dict[tuple[str, str], Record]:
    return {(record["case"], record["way"]): record for record in records.read(folder, kind)}


def _stages(folder: Path) -> str:
    counts = Counter((test["stage"], test["outcome"]) for test in records.read(folder, "test"))
    stages = {stage["name"]: stage for stage in records.read(folder, "stage")}
    lines = [
        [name, stage["state"], f"{stage['seconds']:.0f}", *(str(counts[name, each] or "") for each in _OUTCOMES)]
        for name, stage in stages.items()
    ]
    return table(["Stage", "State", "Seconds", "Passed", "Failed", "Skipped"], lines)


def _ratio(time: Record, base: Record | None) -> str:
    is_comparable = base is not None and "step" in base and not base.get("caveat")
    return f"{time['step'] / base['step']:.2f}" if base and is_comparable else ""


def _times(folder: Path) -> str:
    times = _latest(folder, "time")
    lines = []
    for case in dict.fromkeys(case for case, _ in times):
        for (name, way), time in times.items():
            if name != case or "step" not in time:
                continue
            kernels = times.get((case, f"{KERNELS.name}, with backward" if "backward" in way else KERNELS.name))
            label = way.replace(KERNELS.name, time["caveat"]) if time.get("caveat") else way
            milliseconds = [f"{time[key]:.3f}" for key in ("step", "host", "device")]
            lines.append([case, label, *milliseconds, _ratio(time, times.get((case, COPY))), _ratio(time, kernels)])
    header = ["Work", "Way", "ms", "Host, ms", "Device, ms", "Times the copy", "Times the kernels"]
    problems = [[*key, time["problem"][:200]] for key, time in times.items() if "problem" in time]
    parts = [f"{len(lines)} of {len(jobs())} are measured.\n"]
    parts += [table(header, lines)] if lines else []
    parts += [table(["Work", "Way", "Why it has no time"], problems)] if problems else []
    return "\n".join(parts)


def _profiles(folder: Path) -> str:
    lines = [
        [case, kernel[:80], f"{microseconds:.1f}"]
        for (case, _), record in _latest(folder, "profile").items()
        for kernel, microseconds in list(record.get("microseconds", {}).items())[:_MOST_PROFILED]
    ]
    return table(["Work", "Kernel", "µs"], lines) if lines else ""


def _failed_tests(folder: Path) -> list[Record]:
    return [test for test in records.read(folder, "test") if test["outcome"] == "failed"]


def has_faults(folder: Path) -> bool:
    """Whether a test or a measurement failed, or a kernel was replaced by the plain path."""
    measured = [*_latest(folder, "time").values(), *_latest(folder, "profile").values()]
    fell_back = any((each.get("caveat") or "").startswith("fallback") for each in measured)
    return bool(_failed_tests(folder)) or fell_back or any(each.get("has_failed") for each in measured)


def page(folder: Path) -> str:
    (run,) = records.read(folder, "run")
    failures = [
        f"{escaped(test['name'])}\n\n{textwrap.indent(test['details'], '    ')}\n" for test in _failed_tests(folder)
    ]
    sections = {
        "Stages": _stages(folder),
        "Times": _times(folder),
        "Where the device's time goes": _profiles(folder),
        "Failed tests": "\n".join(failures),
    }
    parts = [f"# {run['title']}\n\n{escaped(run['description'])}\n"]
    return "\n".join(parts + [f"## {title}\n\n{text}" for title, text in sections.items() if text])
