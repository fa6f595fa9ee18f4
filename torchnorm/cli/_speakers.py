"""Who spoke an utterance."""

from argparse import Namespace

from .._formats.entries import Entry
from .._formats.kaldi.tables import read_speakers


class Speakers:
    """From ``--utt2spk`` or ``--spk2utt``, or else from the utterance's data directory or manifest."""

    def __init__(self, arguments: Namespace) -> None:
        self.path = arguments.utt2spk or arguments.spk2utt
        self._table = {} if self.path is None else read_speakers(self.path, True if arguments.spk2utt else None)

    def find(self, entry: Entry) -> str | None:
        if self.path is None:
            return entry.speaker
        by_name = entry.key.rpartition("/")[2]  # a file that was found in a subfolder may be listed so
        return self._table.get(entry.key, self._table.get(by_name))

    def of(self, entry: Entry) -> str:
        if (speaker := self.find(entry)) is None:
            raise ValueError(f"{self.path or 'the input'} gives no speaker for {entry.key}")
        return speaker
