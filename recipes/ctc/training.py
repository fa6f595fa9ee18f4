"""Training that resumes, and keeps the epoch that is best on the development set."""

from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from .data import SpeechData
from .model import DEV_ERROR, CTCRecognizer

_BATCHES_FOR_THE_SCALE = 50
_TRAINER = {
    "max_epochs": 20,
    "accelerator": "auto",
    "devices": 1,
    "gradient_clip_val": 5.0,
    "logger": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}


class Best(NamedTuple):
    checkpoint: Path
    dev_error: float


def train(model: CTCRecognizer, data: SpeechData, folder: Path, **options: Any) -> Best | None:
    """Train ``model``, and leave it in ``eval()`` with the best weights. Ranks other than the first get None.

    ``folder`` gets ``last.ckpt``, from which a later call goes on, and ``best.ckpt``. ``options`` are arguments of
    ``lightning.Trainer``.
    """
    step = -(-len(data.train_set) // _BATCHES_FOR_THE_SCALE)
    model.train().fit_scale(data.train_set[number] for number in range(0, len(data.train_set), step))

    best = ModelCheckpoint(folder, "best", monitor=DEV_ERROR, enable_version_counter=False)
    # It is saved after the other one, so that it records which epoch is the best.
    last = ModelCheckpoint(folder, "last", enable_version_counter=False)
    settings: dict[str, Any] = _TRAINER | options
    trainer = lightning.Trainer(**settings, callbacks=[best, last], default_root_dir=folder)
    resumed = folder / "last.ckpt"
    trainer.fit(model, datamodule=data, ckpt_path=resumed if resumed.exists() else None, weights_only=True)
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()
    if not trainer.is_global_zero:
        return None
    if best.best_model_score is None:
        raise ValueError("the training ended before the first validation, so there is no best checkpoint")

    model.load_state_dict(torch.load(best.best_model_path, "cpu", weights_only=True)["state_dict"])
    model.eval().to(trainer.strategy.root_device)
    return Best(Path(best.best_model_path), float(best.best_model_score))
