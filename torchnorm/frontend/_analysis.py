"""From samples to spectra and log energies."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _kernels
from .._core.batch import FULL_SCALE, is_tracing, valid_mask
from .._core.framing import analysis_window, emphasize
from .._core.precision import matmul, safe_sqrt

_ENERGY_FLOOR = 1e-6  # under the energy of any 16-bit frame that is not all zeros


class Analysis(NamedTuple):
    size: int
    shift: int
    fft_size: int
    preemphasis: float
    hamming: bool
    zero_mean: bool
    energy: str | None
    """``"raw"``, ``"windowed"``, or None if it is not wanted."""

    def frame_counts(self, lengths: Tensor) -> Tensor:
        return (lengths - self.size + self.shift).clamp_min(0) // self.shift

    def _plain(self, samples: Tensor, window: Tensor, power: bool, bank: Tensor | None) -> Tensor:
        frames = samples.unfold(1, self.size, self.shift)
        if self.zero_mean:
            frames = frames - frames.mean(-1, keepdim=True)
        windowed = emphasize(frames, self.preemphasis) * window
        energy = (frames * FULL_SCALE if self.energy == "raw" else windowed).square().sum(-1, keepdim=True)
        parts = torch.view_as_real(torch.fft.rfft(windowed, self.fft_size)).square()
        spectrum = parts[..., 0] + parts[..., 1]
        spectrum = spectrum if power else safe_sqrt(spectrum)
        return torch.cat([spectrum if bank is None else matmul(spectrum, bank), energy], 2)

    def run(self, samples: Tensor, counts: Tensor | None, power: bool, bank: Tensor | None) -> tuple[Tensor, Tensor]:
        """Magnitudes or powers, through ``bank`` if given, and log energy. Frames past ``counts`` are arbitrary."""
        columns = self.fft_size // 2 + 1 if bank is None else bank.shape[-1]
        window = analysis_window(self.size, self.hamming, samples)
        twin = partial(self._plain, window=window, power=power, bank=bank)
        if is_tracing():
            both = twin(samples)
        elif 0 in (
            shape := (len(samples), max(samples.shape[1] - self.size + self.shift, 0) // self.shift, columns + 1)
        ):
            both = samples[:, : shape[1], None].expand(shape)
        elif _kernels.usable(samples) and not (bank is not None and bank.requires_grad):
            counts = torch.full(shape[:1], shape[1]) if counts is None else counts
            banks = samples.new_empty(1, columns, 0) if bank is None else bank.reshape(-1, *bank.shape[-2:])
            layout = (
                self.size,
                self.shift,
                self.fft_size,
                self.preemphasis,
                self.zero_mean,
                self.energy == "raw",
                power,
            )
            both = _kernels.run("spectra.analyse", twin, samples, counts, (), (window, banks, layout), shape)
        else:
            both = twin(samples)
        spectrum, energy = both.split(columns, 2)
        return spectrum, energy.clamp_min(_ENERGY_FLOOR).log()


def highest_energy(energy: Tensor, lengths: Tensor) -> Tensor:
    lowest = math.log(_ENERGY_FLOOR)
    return torch.nn.functional.pad(
        torch.where(valid_mask(energy, lengths), energy, lowest), (0, 0, 0, 1), value=lowest
    ).amax(1, keepdim=True)


def normalized_energy(energy: Tensor, peak: Tensor | float, scale: float, silence_floor: float) -> Tensor:
    return 1 - scale * (peak - energy).clamp_max(silence_floor * math.log(10) / 10)
