"""The results of a sweep, in one file of JSON lines. Each is filed under the digest of its settings."""

from pathlib import Path
from typing import Any

from ..records import read_results, write_json_lines
from .config import Experiment

Result = dict[str, Any]


def best_of(result: Result) -> Result:
    """Its part with the tuned recognizer, if it has one. Either has a ``penalty``, a ``dev`` and perhaps a ``test``."""
    return result.get("tuned", result)


class Records:
    """``folder`` is where version 0.1 kept a file for each result. Those are read too."""

    def __init__(self, path: Path, folder: Path | None = None) -> None:
        self.path = path
        files = [*sorted(folder.glob("*.json") if folder else []), path]
        self.results = {result["digest"]: result for file in files for result in read_results(file)}

    def get(self, experiment: Experiment) -> Result | None:
        return self.results.get(experiment.digest())

    def add(self, result: Result) -> None:
        self.results[result["digest"]] = result
        write_json_lines(self.path, list(self.results.values()))
