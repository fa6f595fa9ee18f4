"""The augmentations beside torchaudio and torch-audiomentations, and the memory that a corpus of noise takes."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchnorm

from . import peers
from .cases import Run
from .installed import version_of
from .measure import in_fresh_process, in_turns
from .results import Table, speed_up

RATE = 16000
_SAMPLES = 10 * RATE
_FACTORS = [0.9, 1.0, 1.1]
_MINUTE = 60 * RATE


class Comparison(NamedTuple):
    name: str
    ours: Callable[[], Any]
    peer: str
    theirs: Callable[[], Any]


def _write(folder: Path, recordings: Tensor) -> Path:
    for index, recording in enumerate(recordings):
        torchnorm.io.write_audio(folder / f"{index}.wav", recording, RATE)
    return folder


def _in_memory(bank: torchnorm.SoundBank) -> list[dict[str, Any]]:
    """torch-audiomentations would decode a file for each row. This spares it that."""
    return [{"samples": bank[index][None], "sample_rate": RATE} for index in range(len(bank))]


def comparisons(folder: Path, rows: int) -> list[Comparison]:
    import torch_audiomentations as theirs
    import torchaudio

    x = 0.1 * torch.randn(rows, _SAMPLES)
    lengths = torch.full((rows,), _SAMPLES)
    decay = 0.2 * torch.logspace(0, -3, 2 * RATE)  # 60 dB in 2 s
    noises = torchnorm.SoundBank(_write(folder / "noises", 0.1 * torch.randn(10, _MINUTE)), RATE, folder)
    rooms = torchnorm.SoundBank(_write(folder / "rooms", decay * torch.randn(10, len(decay))), RATE, folder)
    options = {"p": 1.0, "sample_rate": RATE, "output_type": "tensor"}
    their_room = theirs.ApplyImpulseResponse(folder / "rooms", compensate_for_propagation_delay=True, **options)
    their_room.ir_paths = _in_memory(rooms)
    their_noise = theirs.AddBackgroundNoise(folder / "noises", 0, 20, **options)
    their_noise.background_paths = _in_memory(noises)
    their_speeds = [torchaudio.transforms.Speed(RATE, factor) for factor in _FACTORS]
    their_mel = peers.torchaudio_mel_spectrogram(x.device)
    their_masks = torchaudio.transforms.SpecAugment(2, 100, 2, 27, iid_masks=True, p=0.2, zero_masking=True)
    bare_add_noise = peers.torchaudio_add_noise(torch.randn_like(x))

    def their_waveforms() -> list[Tensor]:
        return [their_noise(their_room(part[:, None]))[:, 0] for part in their_speed()]

    def their_chain() -> list[Tensor]:
        return [their_masks(their_mel(part).clamp_min(1e-10).log()[:, None]) for part in their_waveforms()]

    def their_speed() -> list[Tensor]:
        """torchaudio has one speed for a whole batch, so each speed gets its share of the rows."""
        return [speed(part)[0] for speed, part in zip(their_speeds, x.chunk(len(_FACTORS)), strict=False)]

    speed = torchnorm.SpeedPerturb(_FACTORS)
    add_noise = torchnorm.AddNoise(noises)
    by_active_level = torchnorm.AddNoise(noises, level="active")
    waveforms = torchnorm.Sequential(speed, torchnorm.Reverb(rooms), add_noise)
    log_mel = torchnorm.LogMel(mel_scale="slaney", norm="slaney")
    chain = torchnorm.Sequential(waveforms, log_mel, torchnorm.SpecAugment(time_warp=0))
    both = "torch-audiomentations and torchaudio"
    return [
        Comparison("SpeedPerturb", lambda: speed(x, lengths), "torchaudio", their_speed),
        Comparison("AddNoise", lambda: add_noise(x, lengths), "torchaudio", lambda: bare_add_noise(x)),
        Comparison(
            "AddNoise, active level",
            lambda: by_active_level(x, lengths),
            "torchaudio",
            lambda: bare_add_noise(x),
        ),
        Comparison("Speed, room and noise", lambda: waveforms(x, lengths), both, their_waveforms),
        Comparison("The same, log-mel and masks", lambda: chain(x, lengths), both, their_chain),
    ]


def augmentation(run: Run) -> list[Table]:
    if not (version_of("torchaudio") and version_of("torch-audiomentations")):
        return []
    lines: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        for each in comparisons(Path(folder), run.rows):
            ours, theirs = in_turns([each.ours, each.theirs], torch.device("cpu"), run.seconds)
            lines.append([each.name, ours, each.peer, theirs, speed_up(ours, theirs)])
    header = ["Work", "ms", "Peer", "Peer, ms", "Speed-up"]
    return [Table("Augmentation", f"The batch has {run.rows} rows of 10 s.", header, lines)]


def bank_memory(run: Run) -> list[Table]:
    lines: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        for hours in (1, 10):
            for minute in range(60 * hours):
                torchnorm.io.write_audio(Path(folder, "noises", f"{minute}.wav"), 0.1 * torch.randn(_MINUTE), RATE)
            lines.append([str(hours), *in_fresh_process("bank memory", run.device, [folder, run.rows])])
    header = ["Hours of noise", "Peak MB while building", "Peak MB over 200 batches", "Cache on disk, MB"]
    return [Table("The memory of a SoundBank", "It is counted above that of the process before.", header, lines)]
