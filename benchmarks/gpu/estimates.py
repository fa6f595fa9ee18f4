"""Estimates of the front end's time on two GPUs, from counts alone: ``python -m benchmarks.gpu.estimates``."""

from typing import NamedTuple
from unittest.mock import patch

from recipes.markdown import table
from torchnorm._ops.triton.launch import Launch
from torchnorm.frontend import _engine

from .cases import CASES, FRAMES, ROWS
from .offline import TARGETS, instruction_count
from .traffic import Traffic

FRONT_ENDS = ("kaldi_fbank", "whisper", "FrontEnd, MFCC_0")
_SECONDS_FOR_A_LAUNCH = 5e-6  # assumed; Python's own time is not in it
_SCHEDULERS = 4  # in a multiprocessor; each issues one warp's instruction in a cycle


class Gpu(NamedTuple):
    """Published figures, at the boost clock."""

    name: str
    bytes_per_second: float
    multiprocessors: int
    hertz: float


_GPUS = (Gpu("A10", 600e9, 72, 1.695e9), Gpu("RTX 3060 Laptop", 336e9, 30, 1.425e9))  # both are sm_86


def warp_instructions(launch: Launch) -> int:
    """All that a launch issues, if its kernel has no loop and every program takes the longest way."""
    return instruction_count(launch, TARGETS["sm_86"]) * launch.warps * launch.programs


def _microseconds(traffic: Traffic, instructions: int, gpu: Gpu) -> str:
    moving = traffic.bytes / gpu.bytes_per_second
    issuing = instructions / (gpu.multiprocessors * _SCHEDULERS * gpu.hertz)
    return f"{1e6 * (traffic.launches * _SECONDS_FOR_A_LAUNCH + max(moving, issuing)):,.0f}"


def _line(name: str, way: str, traffic: Traffic, instructions: int) -> list[str | float]:
    per_frame = f"{instructions / (ROWS * FRAMES):,.0f}" if instructions else "not counted"
    times = [_microseconds(traffic, instructions, gpu) for gpu in _GPUS]
    return [name, way, str(traffic.launches), f"{traffic.bytes / 1e6:,.0f}", per_frame, *times]


def main() -> None:
    lines = []
    for name in FRONT_ENDS:
        fused = CASES[name].traffic("triton").forward
        with patch.object(_engine, "fits_triton", lambda plan, channels: False):
            stepwise = CASES[name].traffic("triton").forward
        lines.append(_line(name, "fused", fused, sum(map(warp_instructions, fused.kernels))))
        lines.append(_line("", "step by step", stepwise, 0))
    estimates = [f"Estimate for an {gpu.name}, µs" for gpu in _GPUS]
    print(table(["Front end", "Way", "Launches", "MB", "Warp instructions a frame", *estimates], lines))


if __name__ == "__main__":
    main()
