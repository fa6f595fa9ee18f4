"""A CTC model in Lightning, with augmentation, front end and normalization inside the module."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchnorm

from .config import Neural
from .data.corpus import Batch

_TRAINER = {
    "max_epochs": 20,
    "accelerator": "auto",
    "devices": 1,
    "gradient_clip_val": 5.0,
    "logger": False,
    "enable_model_summary": False,
}


class _Block(nn.Module):
    def __init__(self, inputs: int, width: int, kernel: int, stride: int, dilation: int, dropout: float) -> None:
        super().__init__()
        self.conv = nn.Conv1d(inputs, width, kernel, stride, dilation * (kernel // 2), dilation)
        self.after = nn.Sequential(nn.LayerNorm(width), nn.ReLU(), nn.Dropout(dropout))
        self.stride = stride

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        y, lengths = self.after(self.conv(x.mT).mT), (lengths + self.stride - 1) // self.stride
        valid = torch.arange(y.shape[1], device=y.device) < lengths[:, None]
        return (y + x if self.stride == 1 else y) * valid[:, :, None], lengths


class CTCRecognizer(lightning.LightningModule):
    """A small time-delay network with one output every four frames. Class 0 is the blank."""

    def __init__(
        self,
        augment: nn.Module,
        front: torchnorm.FrontEnd,
        scale: torchnorm.GlobalCMVN,
        vocabulary: list[str],
        settings: Neural,
        seed: int,
    ) -> None:
        super().__init__()
        self.augment, self.front, self.scale = augment, front, scale
        self.vocabulary, self.settings, self.seed = vocabulary, settings, seed
        width, dropout = settings.width, settings.dropout
        shapes = [
            (scale.num_features, width, 5, 2, 1),
            (width, width, 3, 2, 1),
            *((width, width, 3, 1, d) for d in settings.dilations),
        ]
        self.blocks = nn.ModuleList(_Block(*shape, dropout) for shape in shapes)
        self.output = nn.Linear(width, 1 + len(vocabulary))

    def forward(self, audio: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.front(self.augment(audio, lengths), lengths)  # the augmentations rest in eval()
        x = self.scale(x, lengths).to(self.output.weight.dtype)
        for block in self.blocks:
            x, lengths = block(x, lengths)
        return self.output(x).float().log_softmax(2), lengths

    def on_train_epoch_start(self) -> None:
        # Ranks draw different noise, and a resumed run draws what it would have.
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank)) % 2**32)

    def training_step(self, batch: Batch) -> Tensor:
        scores, lengths = self(batch.audio, batch.lengths)
        targets = torch.tensor([1 + self.vocabulary.index(word) for words in batch.words for word in words])
        counts = torch.tensor([len(words) for words in batch.words])
        loss = nn.functional.ctc_loss(
            scores.transpose(0, 1), targets.to(self.device), lengths, counts, zero_infinity=True
        )
        self.log("loss", loss, prog_bar=True, batch_size=len(counts))
        return loss

    def configure_optimizers(self) -> Any:
        network = [*self.blocks.parameters(), *self.output.parameters()]
        layers: dict[str, Any] = {"params": list(self.front.parameters()), "weight_decay": 0.0}
        optimizer = torch.optim.AdamW([{"params": network}, layers])
        rates = [self.settings.learning_rate, self.settings.layer_learning_rate]
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, rates, int(self.trainer.estimated_stepping_batches), pct_start=0.15
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    @torch.no_grad()
    def recognize(self, batch: Batch, penalties: Sequence[float]) -> list[list[list[str]]]:
        """Greedy decoding; a penalty is added to the blank's score."""
        scores, lengths = self(batch.audio.to(self.device), batch.lengths)
        blank = torch.arange(scores.shape[2], device=self.device) == 0
        return [
            [
                [self.vocabulary[token - 1] for token, _ in itertools.groupby(row[:length]) if token]
                for row, length in zip((scores + penalty * blank).argmax(2).tolist(), lengths.tolist(), strict=True)
            ]
            for penalty in penalties
        ]


def train_neural(
    front: torchnorm.FrontEnd,
    train: list[Batch],
    noises: list[Tensor],
    vocabulary: list[str],
    settings: Neural,
    seed: int,
    folder: Path,
) -> CTCRecognizer | None:
    """Train, going on from the checkpoint in ``folder`` if there is one. Only the first rank gets the model back."""
    lightning.seed_everything(seed, verbose=False)
    augment = torchnorm.Sequential(*(torchnorm.io.load_config(spec) for spec in settings.augment))
    if noises:
        augment.append(
            torchnorm.AddNoise(noises, (5, 20), p=0.8, level="active", rescale=True, sample_rate=front.sample_rate)
        )
    with torch.no_grad():  # features that no layer has normalized still need a scale that the network can learn from
        features = [front(augment(batch.audio, batch.lengths), batch.lengths) for batch in train]
        scale = torchnorm.GlobalCMVN(features[0][0].shape[2]).fit(features, sync=False)
    model = CTCRecognizer(augment, front, scale, vocabulary, settings, seed).train()
    checkpoint = ModelCheckpoint(folder, "last", enable_version_counter=False)
    options: dict[str, Any] = _TRAINER | settings.trainer
    trainer = lightning.Trainer(**options, callbacks=[checkpoint], default_root_dir=folder)
    loader: DataLoader[Batch] = DataLoader(train, batch_size=None, shuffle=True, collate_fn=lambda batch: batch)  # type: ignore[arg-type]
    trainer.fit(
        model, loader, ckpt_path=folder / "last.ckpt" if (folder / "last.ckpt").exists() else None, weights_only=True
    )
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    return model.eval().to(trainer.strategy.root_device) if trainer.is_global_zero else None
