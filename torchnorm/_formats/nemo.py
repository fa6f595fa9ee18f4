"""NeMo's manifests."""

from pathlib import Path

from .entries import Entry, Stretch, locate
from .manifests import BadRecord, Record, field, label, seconds

_PATH_FIELDS = ("audio_filepath", "audio_filename")
_ROUNDING = 0.05  # seconds; a whole file's duration is often written with few digits


def is_nemo(record: Record) -> bool:
    return any(name in record for name in _PATH_FIELDS)


def _channel(record: Record) -> int | str | None:
    selector = record.get("channel_selector")
    if selector == "average":
        return "mean"
    if selector is not None and field(record, "channel_selector", int) < 0:
        raise BadRecord("has a negative channel_selector")
    return selector


def entry_of(record: Record, manifest: Path) -> Entry:
    """A whole file is named as it is, and a stretch also by its start and end in milliseconds."""
    path = locate(field(record, next(name for name in _PATH_FIELDS if name in record), str), manifest)
    start = seconds(record, "offset") or 0.0
    duration = seconds(record, "duration")
    stretch = Stretch(start, start + duration if duration else None, _ROUNDING if not start else 0.0)
    times = [f"{round(1000 * time):07d}" for time in (stretch.start, stretch.end) if time is not None]
    return Entry(
        key=label(record, "utt_id", "id") or "-".join([path.stem, *(times if "offset" in record else [])]),
        path=path,
        stretch=stretch if start or duration else None,
        channel=_channel(record),
        speaker=label(record, "speaker", "speaker_id"),
        text=label(record, "text"),
    )
