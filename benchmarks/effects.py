"""The effects beside audiomentations and torch-audiomentations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchnorm

from .cases import Run
from .installed import version_of
from .measure import in_fresh_process, in_turns
from .results import Cell, Table, speed_up

RATE = 16000
_SAMPLES = 10 * RATE
_SLOW_ROWS = 4  # a slow peer gets so many rows, and its time is scaled up


class Effect(NamedTuple):
    options: dict[str, Any]
    by_row: tuple[str, dict[str, Any]] | None = None
    """The class of audiomentations, and its arguments."""
    batched: tuple[str, dict[str, Any]] | None = None
    """That of torch-audiomentations."""
    is_slow: bool = False


_LOW = {"min_cutoff_freq": 2000, "max_cutoff_freq": 7500}
_HIGH = {"min_cutoff_freq": 50, "max_cutoff_freq": 400}
EFFECTS = {
    "ColoredNoise": Effect({}, ("AddColorNoise", {}), ("AddColoredNoise", {})),
    "LowPass": Effect({}, ("LowPassFilter", _LOW), ("LowPassFilter", _LOW)),
    "HighPass": Effect({}, ("HighPassFilter", _HIGH), ("HighPassFilter", _HIGH)),
    "BandStop": Effect({}, ("BandStopFilter", {}), ("BandStopFilter", {})),
    "Equalizer": Effect({}, ("SevenBandParametricEQ", {})),
    "SimulatedReverb": Effect({}, ("RoomSimulator", {}), is_slow=True),
    "PitchShift": Effect({"semitones": (-4, 4)}, ("PitchShift", {}), ("PitchShift", {}), is_slow=True),
    "Tempo": Effect({"factors": (0.8, 1.25), "continuous": True}, ("TimeStretch", {}), is_slow=True),
    "Gain": Effect({}, ("Gain", {}), ("Gain", {})),
    "Shift": Effect({}, ("Shift", {}), ("Shift", {})),
    "Clip": Effect({}, ("ClippingDistortion", {})),
    "Distort": Effect({}, ("TanhDistortion", {})),
    "DropChunk": Effect({}, ("TimeMask", {})),
    "Mix": Effect({}, None, ("Mix", {})),
    "Codec": Effect({}),
}


def our_layer(name: str) -> torchnorm.Augmentation:
    return getattr(torchnorm, name)(**EFFECTS[name].options)


def _jobs(name: str, x: Tensor) -> dict[str, Callable[[], Any]]:
    effect = EFFECTS[name]
    part = x[:_SLOW_ROWS] if effect.is_slow else x
    jobs: dict[str, Callable[[], Any]] = {"ours": partial(our_layer(name), x)}
    if effect.by_row and version_of("audiomentations") and version_of("pyroomacoustics"):
        import audiomentations

        each_row = getattr(audiomentations, effect.by_row[0])(p=1.0, **effect.by_row[1])
        jobs["by row"] = lambda: [each_row(row, RATE) for row in part.numpy()]
    if effect.batched and version_of("torch-audiomentations"):
        import torch_audiomentations
        from torch_audiomentations.augmentations import mix  # the package does not export its Mix

        options = {"p": 1.0, "sample_rate": RATE, "output_type": "tensor", **effect.batched[1]}
        kind = getattr(mix if name == "Mix" else torch_audiomentations, effect.batched[0])
        jobs["batched"] = partial(kind(**options), part[:, None])
    return jobs


def effects(run: Run) -> list[Table]:
    x = 0.1 * torch.randn(run.rows, _SAMPLES)
    lines: list[list[Cell]] = []
    for name, effect in EFFECTS.items():
        jobs = _jobs(name, x)
        times = dict(zip(jobs, in_turns(list(jobs.values()), x.device, run.seconds), strict=True))
        scale = run.rows / min(_SLOW_ROWS, run.rows) if effect.is_slow else 1
        line: list[Cell] = [name, times["ours"]]
        for peer in ("by row", "batched"):
            time = scale * times[peer] if peer in times else None
            line += [time, speed_up(times["ours"], time)]
        lines.append(line)
    remark = (
        f"The batch has {run.rows} rows of 10 s. For rooms, pitch and tempo the peers get {_SLOW_ROWS} rows, "
        "and their time is scaled up."
    )
    header = ["Layer", "ms", "audiomentations, ms", "Speed-up", "torch-audiomentations, ms", "Speed-up"]
    return [Table("Effects", remark, header, lines)]


def effect_memory(run: Run) -> list[Table]:
    peaks = in_fresh_process("effect memory", torch.device("cpu"), run.rows)
    batch = run.rows * _SAMPLES * 4 / 1e6
    lines: list[list[Cell]] = [[name, peak and peak / batch] for name, peak in zip(EFFECTS, peaks, strict=True)]
    remark = f"Forward, on {run.rows} padded rows of 10 s, with the output."
    return [Table("The memory of the effects", remark, ["Layer", "Peak, in batches"], lines)]
