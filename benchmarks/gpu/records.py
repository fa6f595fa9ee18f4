"""``results.jsonl``, to which every process of a run adds its results as it gets them."""

import json
from pathlib import Path
from typing import Any

Record = dict[str, Any]
RESULTS = "results.jsonl"


def add(folder: Path, kind: str, **fields: Any) -> None:
    with open(folder / RESULTS, "ab", buffering=0) as file:  # one write, so that two processes' lines do not mix
        file.write(json.dumps({"kind": kind, **fields}).encode() + b"\n")


def read(folder: Path, kind: str) -> list[Record]:
    *whole_lines, _ = (folder / RESULTS).read_text(encoding="utf-8").split("\n")
    return [record for record in map(json.loads, whole_lines) if record["kind"] == kind]
