"""``python -m recipes.ctc --train TRAIN --dev DEV --out DIR``"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import lightning

import torchnorm

from .data import SpeechData
from .model import CTCRecognizer, Network
from .training import train


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m recipes.ctc", description="Train a small CTC model on words.")
    parser.add_argument("--train", type=Path, required=True, help="a Kaldi data directory, or a manifest")
    parser.add_argument("--dev", type=Path, required=True, help="the same, for choosing the best epoch")
    parser.add_argument("--out", type=Path, required=True, help="the folder for the checkpoints")
    parser.add_argument("--noise", type=Path, help="a folder or list of noises to add")
    parser.add_argument("--rooms", type=Path, help="a folder or list of impulse responses")
    parser.add_argument("--sample-rate", type=int, default=16000, help="audio at other rates is resampled")
    parser.add_argument("--mel-bins", type=int, default=80)
    parser.add_argument("--batch-size", type=int, default=16)
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2, help="the processes that read the audio")
    parser.add_argument("--devices", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    return parser


def _features(arguments: argparse.Namespace) -> torchnorm.Sequential:
    """To try another normalization, change the last layer."""
    rate = arguments.sample_rate
    chain = torchnorm.Sequential(torchnorm.SpeedPerturb([0.9, 1.0, 1.1]))
    if arguments.rooms:
        chain.append(torchnorm.Reverb(arguments.rooms, p=0.1, sample_rate=rate))
    if arguments.noise:
        chain.append(torchnorm.AddNoise(arguments.noise, snr=(5, 20), p=0.8, sample_rate=rate))
    chain.append(torchnorm.KaldiFrontEnd(rate, num_mel_bins=arguments.mel_bins))
    chain.append(torchnorm.CMVN())
    return chain


def _run(arguments: argparse.Namespace) -> None:
    lightning.seed_everything(arguments.seed, verbose=False)
    data = SpeechData(arguments.train, arguments.dev, arguments.sample_rate, arguments.batch_size, arguments.workers)
    masks = torchnorm.Sequential(torchnorm.SpecAugment(freq_share=0.1, time_width=5, time_warp=0))
    model = CTCRecognizer(_features(arguments), arguments.mel_bins, masks, data.vocabulary, Network(), arguments.seed)
    if best := train(model, data, arguments.out, max_epochs=arguments.epochs, devices=arguments.devices):
        print(f"The best checkpoint is {best.checkpoint}, with a development word error rate of {best.dev_error:.1f} %")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    for name in ("batch_size", "epochs", "devices"):
        if getattr(arguments, name) < 1:
            parser.error(f"--{name.replace('_', '-')} must be at least 1")
    try:
        _run(arguments)
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
