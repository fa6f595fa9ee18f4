"""Results as JSON lines, each with the digest of what it depends on."""

import json
from pathlib import Path
from typing import Any

from torchnorm.io import FileFormatError, replacing


def write_json_lines(path: Path, values: list[Any]) -> None:
    with replacing(path) as file:
        file.writelines(json.dumps(value, separators=(",", ":")).encode() + b"\n" for value in values)


def read_results(path: Path) -> list[dict[str, Any]]:
    results = []
    for number, line in enumerate(path.read_text().splitlines() if path.exists() else [], 1):
        try:
            result = json.loads(line)
            result["digest"]
        except (ValueError, KeyError, TypeError):
            raise FileFormatError(path, "expected the result of one experiment on each line", number) from None
        results.append(result)
    return results
