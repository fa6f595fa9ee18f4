"""The data. Only the lists are held in memory, and the workers read each batch's audio when it is needed."""

from pathlib import Path
from typing import NamedTuple

import lightning
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, Dataset

from torchnorm.io import AudioDataset, FileFormatError


class Batch(NamedTuple):
    audio: Tensor
    """``(rows, samples)``, padded with zeros."""
    lengths: Tensor
    transcripts: list[str]


class Batches(Dataset[Batch]):
    """Batches of utterances with similar numbers of words, and so with little padding."""

    def __init__(self, path: Path, sample_rate: int, batch_size: int) -> None:
        self.utterances = AudioDataset(path, sample_rate, channel="mean")
        self.transcripts: list[str] = []
        for key, text in zip(self.utterances.keys, self.utterances.texts, strict=True):
            if text is None:
                raise FileFormatError(path, f"the utterance {key!r} has no transcript")
            self.transcripts.append(text)
        order = sorted(range(len(self.transcripts)), key=lambda index: len(self.transcripts[index].split()))
        self.groups = [order[start : start + batch_size] for start in range(0, len(order), batch_size)]

    def __len__(self) -> int:
        return len(self.groups)

    def __getitem__(self, number: int) -> Batch:
        group = self.groups[number]
        waveforms = [self.utterances[index].audio for index in group]
        return Batch(
            audio=pad_sequence(waveforms, batch_first=True),
            lengths=torch.tensor([len(waveform) for waveform in waveforms]),
            transcripts=[self.transcripts[index] for index in group],
        )


class SpeechData(lightning.LightningDataModule):
    """A training set and a development set. Each is a Kaldi data directory, or a manifest of NeMo or Lhotse."""

    def __init__(self, train: Path, dev: Path, sample_rate: int, batch_size: int = 16, workers: int = 2) -> None:
        super().__init__()
        self.train_set = Batches(train, sample_rate, batch_size)
        self.dev_set = Batches(dev, sample_rate, batch_size)
        self.workers = workers
        self.vocabulary = sorted({word for text in self.train_set.transcripts for word in text.split()})

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.train_set, batch_size=None, shuffle=True, num_workers=self.workers)

    def val_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(self.dev_set, batch_size=None, num_workers=self.workers)
