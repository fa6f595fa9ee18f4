"""A corpus as a PyTorch dataset."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils.data import Dataset

from .._core import checks
from .._formats.audio.resampling import resample
from .._formats.audio.sound_files import RATES
from .._formats.corpus import entries_in
from .._formats.files import FileFormatError, PathLike
from .._formats.recordings import Recordings
from .._formats.rows import plain_name


class Utterance(NamedTuple):
    """An item of an `AudioDataset`."""

    key: str
    """Its name in the corpus."""
    audio: Tensor
    """The samples, as float32 ``(samples,)`` in [-1, 1]."""
    text: str | None
    """The transcript, if the corpus has one."""
    speaker: str | None
    """The speaker, if the corpus names one."""


class AudioDataset(Dataset[Utterance]):
    """The utterances of a folder, a list, a Kaldi data directory or archive, a manifest, or tar shards.

    Building it reads only the lists, and a bad line in them is an error. The audio of an `Utterance` is read when the
    item is asked for, so a ``DataLoader``'s workers do that work.

    Args:
        path: The corpus, as ``torchnorm extract`` takes it.
        sample_rate: Audio at another rate is resampled to this one.
        channel: The channel to read, counted from 0, or ``"mean"``. Files with several need it, unless the corpus
            names one.

    Attributes:
        keys: The name of each utterance.
        texts: The transcript of each, or None.
        speakers: The speaker of each, or None.

    Example:
        >>> torchnorm.io.write_audio("corpus/hello.wav", torch.zeros(8000), 8000)
        >>> [(each.key, len(each.audio)) for each in torchnorm.io.AudioDataset("corpus", 16000)]
        [('hello', 16000)]
    """

    def __init__(self, path: PathLike, sample_rate: int, channel: int | str | None = None) -> None:
        self.sample_rate = checks.integer("sample_rate", sample_rate, *RATES)
        self._recordings = Recordings(channel if channel in (None, "mean") else checks.integer("channel", channel))
        self._entries = entries_in(Path(path))
        for entry in self._entries:
            if entry.problem:
                raise FileFormatError(entry.path, entry.problem)
        if any(entry.warp is not None for entry in self._entries):
            warnings.warn(f"{path}: its VTLN factors are not used; give them to the front end as warp", stacklevel=2)
        self.keys = [entry.key for entry in self._entries]
        self.texts = [entry.text for entry in self._entries]
        self.speakers = [entry.speaker for entry in self._entries]

    def column(self, name: str) -> list[Any]:
        """Each utterance's value in another column of its manifest, or None. ``spk_id`` finds ``Spk Id`` too."""
        rows = (entry.row.cells if entry.row else {} for entry in self._entries)
        wanted = plain_name(name)
        return [next((value for own, value in row.items() if plain_name(own) == wanted), None) for row in rows]

    def __len__(self) -> int:
        return len(self._entries)

    def __getitem__(self, index: int) -> Utterance:
        if isinstance(index, slice):
            raise TypeError("index must be an integer: for a part of a corpus, use torch.utils.data.Subset")
        entry = self._entries[index]
        samples, own_rate = self._recordings.read(entry)
        return Utterance(entry.key, resample(samples, own_rate, self.sample_rate), entry.text, entry.speaker)
