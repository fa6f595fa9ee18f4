"""Manifests with a row for each utterance. What a column means is looked up in a table of the tools."""

import os
import re
import warnings
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from . import lhotse, rows
from .entries import Entry, Row, Stretch, Written, bad_line, locate
from .fields import field, label, number
from .files import suffix_of
from .rows import BadRecord, Record, Table, plain_name


class Tool(NamedTuple):
    """The names of its columns, in lower case. Of several, the first that a row has counts."""

    audio: tuple[str, ...]
    marks: tuple[str, ...] = ()
    """One of these tells it from other tools that have the same name for the audio."""
    key: tuple[str, ...] = ("utt_id", "id", "key")
    text: tuple[str, ...] = ("text", "transcript", "transcription", "sentence")
    speaker: tuple[str, ...] = ("speaker", "speaker_id", "spk_id", "spk")
    start: str | None = None
    end: str | None = None
    counts_samples: bool = False
    """Its start and end are not seconds."""
    folder: str = ""
    """Where the audio is, below the manifest's folder."""
    quotes_with_tabs: bool = True

    def has_quoting(self, delimiter: str) -> bool:
        return delimiter != "\t" or self.quotes_with_tabs


_ANY = Tool(("audio", "wav", "path", "file", "audio_path", "wav_path", "file_path", "filename", "wav_filename"))
TOOLS = {
    "NeMo": Tool(("audio_filepath", "audio_filename"), key=("utt_id", "id"), start="offset"),
    "WeNet": Tool(("wav",), ("key",), key=("key",), text=("txt", *_ANY.text), start="start", end="end"),
    "FunASR": Tool(("source",), ("key", "target"), key=("key",), text=("target",)),
    "Common Voice": Tool(
        ("path",), ("client_id", "sentence"), speaker=("client_id", "speaker"), folder="clips", quotes_with_tabs=False
    ),
    "Hugging Face": Tool(("file_name", "audio_file_name")),
    "fairseq": Tool(("audio",), ("n_frames",), text=("src_text", "tgt_text"), quotes_with_tabs=False),
    "SpeechBrain": Tool(
        ("wav",), ("id",), text=("wrd", "words", *_ANY.text), start="start", end="stop", counts_samples=True
    ),
    "any table": _ANY,
}
_NEMO = TOOLS["NeMo"]
_NEMO_ROUNDING = 0.05  # seconds; a whole file's duration is often written with few digits
_TIMES = {"start", "end", "stop", "offset", "begin", "start_time", "begin_time", "end_time", "start_seg", "end_seg"}
_PLACEHOLDER = re.compile(r"^(\$[\w.]+|\{\w+\})/")  # SpeechBrain's, for the corpus's folder
_IN_A_ZIP_FILE = re.compile(r"(.+\.zip):([0-9]{1,18}):([0-9]{1,18})")  # fairseq's: an offset and a size
_FUNASR_FRAMES_A_SECOND = 100
COLUMNS_WANTED = f"a column for the audio, such as {', '.join(dict.fromkeys(t.audio[0] for t in TOOLS.values()))}"


def tool_of(names: Collection[str]) -> Tool | None:
    for tool in TOOLS.values():
        if any(name in names for name in tool.audio) and any(name in names for name in tool.marks or tool.audio):
            return tool
    return None


def _with_plain_names(record: Record) -> Record:
    return {plain_name(name): value for name, value in record.items()}


def _file(name: str, tool: Tool, manifest: Path) -> Entry:
    if zipped := _IN_A_ZIP_FILE.fullmatch(name):
        path = locate(zipped[1], manifest, by_name=True)
        return Entry(path.stem, path, offset=int(zipped[2]), size=int(zipped[3]))
    path = manifest.parent / tool.folder / name
    if not tool.folder or not os.path.isfile(path):
        path = locate(name, manifest)
    if _PLACEHOLDER.match(name) and not os.path.isfile(path):
        path = locate(_PLACEHOLDER.sub("", name), manifest)
    return Entry(path.stem, path)


def _stretch(cells: Record, tool: Tool) -> Stretch | None:
    """These tools read to the end of a recording that is shorter than their row says."""
    start = number(cells, tool.start) or 0.0
    end = number(cells, tool.end)
    if tool is _NEMO and (duration := number(cells, "duration")):
        return Stretch(start, start + duration, slack=0.0 if start else _NEMO_ROUNDING)
    if tool.counts_samples and not all(time.is_integer() for time in (start, end or 0.0)):
        raise BadRecord(f"needs {tool.start!r} and {tool.end!r} as numbers of samples")
    end = None if end == start and tool.counts_samples else end
    return Stretch(start, end, counts_samples=tool.counts_samples) if start or end else None


def _nemos_channel(cells: Record) -> int | str | None:
    selector = cells.get("channel_selector")
    if selector == "average":
        return "mean"
    if selector is not None and field(cells, "channel_selector", int) < 0:
        raise BadRecord("has a negative channel_selector")
    return selector


def _entry(cells: Record, tool: Tool, manifest: Path) -> Entry:
    """A row without a key is named as its file is, and a stretch of NeMo's also by its times in milliseconds."""
    column = next(name for name in tool.audio if name in cells)
    if isinstance(cells[column], dict):  # SpeechBrain's file, start and stop
        cells = cells | cells[column] | {column: label(cells[column], "file", "path")}
    if not (name := field(cells, column, str)):
        raise BadRecord(f"has no {column!r}")
    entry = _file(name, tool, manifest)
    stretch = _stretch(cells, tool)
    key = entry.key
    if tool is _NEMO and "offset" in cells:
        times = (stretch.start, stretch.end) if stretch else (0.0,)
        key += "".join(f"-{round(1000 * time):07d}" for time in times if time is not None)
    return entry._replace(
        key=label(cells, *tool.key) or key,
        stretch=stretch,
        channel=_nemos_channel(cells) if tool is _NEMO else None,
        speaker=label(cells, *tool.speaker) or None,
        text=label(cells, *tool.text),
    )


def _entries(table: Table, path: Path) -> Iterator[Entry]:
    of_lhotse = lhotse.Manifest(path)
    unused: set[str] = set()
    for line, record in table.rows:
        try:
            if isinstance(record, BadRecord):
                raise record
            cells = _with_plain_names(record)
            if tool := tool_of(cells):
                unused |= (cells.keys() & _TIMES) - {tool.start, tool.end}
                yield _entry(cells, tool, path)._replace(row=Row(path.name, table.layout, record))
            elif lhotse.is_lhotse(record):
                yield of_lhotse.entry_of(record, line)._replace(row=Row(lhotse.CUTS, rows.JSON_LINES, {}))
            else:
                raise BadRecord(f"is not a record of Lhotse's, and lacks {COLUMNS_WANTED}")
        except BadRecord as error:
            yield bad_line(path.name, path, line, str(error))
    if unused:
        cause = "they are not this tool's, so their unit is unknown, and they cut no recording"
        warnings.warn(f"{path}: the columns {', '.join(sorted(unused))} are not used: {cause}", stacklevel=2)


def read_json(path: Path) -> list[Entry]:
    return list(_entries(rows.read_json(path), path))


def read_table(text: str, path: Path) -> list[Entry] | None:
    """None if it has no known header."""
    header = rows.find_header(text, tool_of)
    if header is None or (len(header.names) == 1 and suffix_of(path) not in (".csv", ".tsv")):
        return None
    tool = tool_of(set(map(plain_name, header.names))) or _ANY
    has_quoting = tool.has_quoting(header.delimiter)
    found = rows.table_rows(rows.in_any_code_page(text, path), header, has_quoting, path)
    return list(_entries(Table(header.delimiter, found), path))


def _row_for(written: Written, cells: Record) -> Record:
    """The row of an input, with what has changed for the file that was made from it. Other columns stay."""
    lower = _with_plain_names(cells)
    tool = tool_of(lower) or _ANY
    end = written.samples if tool.counts_samples else written.seconds
    is_relative = tool is TOOLS["Hugging Face"]
    changes: Record = dict.fromkeys(tool.audio, written.name if is_relative else written.path)
    changes |= {name: written.key for name in tool.key if label(lower, name) == written.source_key}
    changes |= {"duration": written.seconds, "length": written.seconds, "n_frames": written.samples}
    changes |= {"source_len": int(written.seconds * _FUNASR_FRAMES_A_SECOND), tool.start or "": 0, tool.end or "": end}
    dropped = ("offset", "channel_selector") if tool is _NEMO else ()
    row = {
        name: changes.get(plain_name(name), value) for name, value in cells.items() if plain_name(name) not in dropped
    }
    return row | ({"duration": written.seconds} if tool is _NEMO and "duration" not in lower else {})


def manifest_bytes(outputs: list[tuple[Written, Row]]) -> bytes:
    """A manifest in the form of the one that these rows came from."""
    first = outputs[0][1]
    if first.table == lhotse.CUTS and not first.cells:
        return rows.table_bytes([lhotse.cut_of(written) for written, _ in outputs], rows.JSON_LINES)
    has_quoting = (tool_of(_with_plain_names(first.cells)) or _ANY).has_quoting(first.layout)
    return rows.table_bytes([_row_for(written, row.cells) for written, row in outputs], first.layout, has_quoting)
