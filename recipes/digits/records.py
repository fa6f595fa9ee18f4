"""The results of a sweep, in one file of JSON lines. Each is filed under the digest of its settings."""

import json
from pathlib import Path
from typing import Any

from torchnorm.io import FileFormatError, replacing

from .config import Experiment

Result = dict[str, Any]


def write_json_lines(path: Path, values: list[Any]) -> None:
    with replacing(path) as file:
        file.writelines(json.dumps(value, separators=(",", ":")).encode() + b"\n" for value in values)


def read_results(path: Path) -> list[Result]:
    results = []
    for number, line in enumerate(path.read_text().splitlines() if path.exists() else [], 1):
        try:
            result = json.loads(line)
            result["digest"]
        except (ValueError, KeyError, TypeError):
            raise FileFormatError(path, "expected the result of one experiment on each line", number) from None
        results.append(result)
    return results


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
