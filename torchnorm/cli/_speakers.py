"""Who spoke an utterance."""

from pathlib import Path

from .._formats.lists import Entry, read_utt2spk


class Speakers:
    """Without a file, all utterances have one speaker, whose name is empty."""

    def __init__(self, path: Path | None) -> None:
        self.path, self.table = path, {} if path is None else read_utt2spk(path)

    def of(self, entry: Entry) -> str:
        if self.path is None:
            return ""
        for key in (entry.key, entry.key.rpartition("/")[2]):  # a file found in a subfolder may be listed by its name
            if key in self.table:
                return self.table[key]
        raise ValueError(f"{self.path} gives no speaker for {entry.key}")
