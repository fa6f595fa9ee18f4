"""The model. Augmentation, front end and normalization are inside it, so they run on its device."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import lightning
import torch
from kaldialign import edit_distance
from torch import Tensor, nn
from torchmetrics import MeanMetric

import torchnorm

from .data import Batch

DEV_ERROR = "dev_wer"
"""The name under which the development set's word error rate is logged, in %."""
_BLANK = 0
_WARM_UP = 0.15  # the share of the steps during which the learning rate rises


@dataclass
class Network:
    width: int = 96
    dilations: list[int] = field(default_factory=lambda: [1, 2, 4])
    dropout: float = 0.1
    learning_rate: float = 0.003
    layer_learning_rate: float = 0.01
    """For the coefficients of learnable torchnorm layers."""


class _Block(nn.Module):
    def __init__(self, inputs: int, network: Network, kernel: int = 3, stride: int = 1, dilation: int = 1) -> None:
        super().__init__()
        self.conv = nn.Conv1d(inputs, network.width, kernel, stride, dilation * (kernel // 2), dilation)
        self.after = nn.Sequential(nn.LayerNorm(network.width), nn.ReLU(), nn.Dropout(network.dropout))
        self.stride = stride

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        y = self.after(self.conv(x.mT).mT)
        if self.stride == 1:
            y = y + x
        lengths = (lengths + self.stride - 1) // self.stride
        valid = torch.arange(y.shape[1], device=y.device) < lengths[:, None]
        return y * valid[:, :, None], lengths


class CTCRecognizer(lightning.LightningModule):
    """A small time-delay network with one output every four frames.

    Args:
        features: The augmentations of the waveform, the front end and its normalization.
        num_features: The number of columns that they give.
        masks: The augmentations of the finished features, such as ``SpecAugment``.
        vocabulary: The words. Word ``k`` is class ``k + 1``, after the blank.
    """

    def __init__(
        self,
        features: torchnorm.Sequential,
        num_features: int,
        masks: torchnorm.Sequential,
        vocabulary: list[str],
        network: Network,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.features = features
        self.scale = torchnorm.GlobalCMVN(num_features)  # for front ends whose output is not of unit size
        self.masks = masks
        self.vocabulary = vocabulary
        self.classes = {word: number for number, word in enumerate(vocabulary, _BLANK + 1)}
        self.network = network
        self.seed = seed
        self.blocks = nn.ModuleList(
            [
                _Block(num_features, network, kernel=5, stride=2),
                _Block(network.width, network, stride=2),
                *(_Block(network.width, network, dilation=dilation) for dilation in network.dilations),
            ]
        )
        self.output = nn.Linear(network.width, 1 + len(vocabulary))
        self.dev_error = MeanMetric()

    @torch.no_grad()
    def fit_scale(self, batches: Iterable[Batch]) -> None:
        """Every rank does this alone, on the same batches, before the training starts."""
        self.scale.fit((self.features(batch.audio, batch.lengths) for batch in batches), sync=False)

    def forward(self, audio: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.features(audio, lengths)  # the augmentations do nothing in eval()
        x = self.masks(self.scale(x, lengths), lengths).to(self.output.weight.dtype)
        for block in self.blocks:
            x, lengths = block(x, lengths)
        return self.output(x).float().log_softmax(2), lengths

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["vocabulary"] = self.vocabulary

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("vocabulary") != self.vocabulary:
            raise ValueError("the checkpoint was trained on other words: choose another folder for this run")

    def on_train_epoch_start(self) -> None:
        # A resumed run then draws the augmentations that it would have drawn.
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank)) % 2**32)

    def training_step(self, batch: Batch) -> Tensor:
        scores, lengths = self(batch.audio, batch.lengths)
        sentences = [text.split() for text in batch.transcripts]
        targets = torch.tensor([self.classes[word] for words in sentences for word in words], dtype=torch.int64)
        counts = torch.tensor([len(words) for words in sentences])
        loss = nn.functional.ctc_loss(
            scores.transpose(0, 1), targets.to(self.device), lengths, counts, _BLANK, zero_infinity=True
        )
        self.log("loss", loss, prog_bar=True, batch_size=len(counts))
        return loss

    def validation_step(self, batch: Batch) -> None:
        [hypotheses] = self.recognize(batch.audio, batch.lengths)
        sentences = [text.split() for text in batch.transcripts]
        errors = sum(edit_distance(*pair)["total"] for pair in zip(sentences, hypotheses, strict=True))
        words = max(sum(map(len, sentences)), 1)
        self.dev_error.update(100 * errors / words, weight=words)
        self.log(DEV_ERROR, self.dev_error, prog_bar=True)

    def configure_optimizers(self) -> Any:
        of_the_network = {"params": [*self.blocks.parameters(), *self.output.parameters()]}
        of_the_layers: dict[str, Any] = {"params": list(self.features.parameters()), "weight_decay": 0.0}
        optimizer = torch.optim.AdamW([of_the_network, of_the_layers])
        rates = [self.network.learning_rate, self.network.layer_learning_rate]
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rates, steps, pct_start=_WARM_UP)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _words(self, classes: list[int]) -> list[str]:
        return [self.vocabulary[number - 1] for number, _ in itertools.groupby(classes) if number != _BLANK]

    @torch.no_grad()
    def recognize(self, audio: Tensor, lengths: Tensor, penalties: Sequence[float] = (0,)) -> list[list[list[str]]]:
        """For each penalty, the words of each row by greedy decoding. A penalty is added to the blank's score."""
        scores, lengths = self(audio.to(self.device), lengths)
        is_blank = torch.arange(scores.shape[2], device=self.device) == _BLANK
        results = []
        for penalty in penalties:
            best = (scores + penalty * is_blank).argmax(2).tolist()
            results.append([self._words(row[:length]) for row, length in zip(best, lengths.tolist(), strict=True)])
        return results
