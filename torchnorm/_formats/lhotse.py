"""Lhotse's manifests of recordings, supervisions and cuts."""

import os
from functools import cached_property
from pathlib import Path
from typing import Any

from .entries import Entry, Stretch, locate
from .kaldi.tables import command_entry
from .manifests import BadRecord, Record, field, label, read_records, seconds

_SIMPLE_CUTS = ("MonoCut", "MultiCut", "Cut")


def is_lhotse(record: Record) -> bool:
    return "id" in record and any(name in record for name in ("sources", "recording_id", "type"))


def _one_channel(record: Record) -> int | None:
    """None where the record has several."""
    channel = record.get("channel")
    if isinstance(channel, list):
        channel = channel[0] if len(channel) == 1 else None
    return None if channel is None else field({"channel": channel}, "channel", int)


def _resampled_rate(recording: Record) -> int | None:
    rate = None
    for transform in field(recording, "transforms", list) if recording.get("transforms") else ():
        if (name := field(transform, "name", str)) != "Resample" or rate:
            raise BadRecord(f"has the transform {name[:40]}, which is not supported")
        rate = field(transform.get("kwargs"), "target_sampling_rate", int)
    return rate


def _stretch(record: Record) -> Stretch:
    start = seconds(record, "start") or 0.0
    if not (duration := seconds(record, "duration")):
        raise BadRecord("has no duration")
    return Stretch(start, start + duration)


class Manifest:
    def __init__(self, path: Path) -> None:
        self.path = path

    @cached_property
    def _recordings(self) -> dict[Any, Record]:
        """Those that supervisions refer to. Lhotse's recipes put them beside these, under a matching name."""
        path = self.path.with_name(self.path.name.replace("supervisions", "recordings"))
        records = [] if path == self.path or not os.path.isfile(path) else read_records(path)
        return {label(record, "id"): record for _, record in records if isinstance(record, dict)}

    def _of_recording(self, recording: Record, channel: int | None, line: int) -> Entry:
        sources = field(recording, "sources", list)
        sources = [source for source in sources if channel is None or channel in field(source, "channels", list)]
        if len(sources) != 1:
            raise BadRecord(f"has {len(sources)} sources for its channels, where one is needed")
        kind = field(sources[0], "type", str)
        if kind not in ("file", "command"):
            raise BadRecord(f"has a source of type {kind[:40]!r}, but only files are read")
        source = field(sources[0], "source", str)
        entry = Entry("", locate(source, self.path)) if kind == "file" else command_entry("-", source, self.path, line)
        if channel is not None and entry.channel is None:
            entry = entry._replace(channel=sources[0]["channels"].index(channel))
        return entry._replace(rate=_resampled_rate(recording) or entry.rate)

    def _of_cut(self, cut: Record, line: int) -> Entry:
        if cut["type"] not in _SIMPLE_CUTS:
            raise BadRecord(f"is a {str(cut['type'])[:40]}, which is not supported")
        entry = self._of_recording(field(cut, "recording", dict), _one_channel(cut), line)
        supervisions = field(cut, "supervisions", list) if cut.get("supervisions") else []
        supervisions = [each for each in supervisions if isinstance(each, dict)]
        speakers = {label(each, "speaker") for each in supervisions}
        texts = [text for each in supervisions if (text := label(each, "text")) is not None]
        speaker = speakers.pop() if len(speakers) == 1 else None
        return entry._replace(stretch=_stretch(cut), speaker=speaker, text=" ".join(texts) if texts else None)

    def _of_supervision(self, supervision: Record, line: int) -> Entry:
        name = field(supervision, "recording_id", str)
        if name not in self._recordings:
            raise BadRecord(f"names the recording {name!r}, which no manifest of recordings beside it has")
        entry = self._of_recording(self._recordings[name], _one_channel(supervision), line)
        speaker = label(supervision, "speaker")
        return entry._replace(stretch=_stretch(supervision), speaker=speaker, text=label(supervision, "text"))

    def entry_of(self, record: Record, line: int) -> Entry:
        if "sources" in record:
            entry = self._of_recording(record, None, line)
        elif "type" in record:
            entry = self._of_cut(record, line)
        else:
            entry = self._of_supervision(record, line)
        return entry._replace(key=field(record, "id", str))
