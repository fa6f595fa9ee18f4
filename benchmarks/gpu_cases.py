"""The layers whose GPU code is counted and compiled, on meta tensors of 32 rows of 10 s."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchnorm

from . import peers
from .peers import Function
from .traffic import Passes, count_passes

ROWS = 32
FRAMES = 1000
_SAMPLES_IN_A_FRAME = 160
META = torch.device("meta")


class GpuCase(NamedTuple):
    build: Callable[[], nn.Module]
    most_launches: int
    """How many launches may touch the data in each direction."""
    columns: int | None = 80
    """None for a waveform."""
    peer_name: str = ""
    peer: Callable[[], Function] | None = None
    dtype: torch.dtype = torch.float32

    def input(self, frames: int = FRAMES) -> Tensor:
        shape = (frames * _SAMPLES_IN_A_FRAME,) if self.columns is None else (frames, self.columns)
        return torch.empty(ROWS, *shape, dtype=self.dtype, device=META)

    def traffic(self, backend: str, frames: int = FRAMES) -> Passes:
        layer = self.build().to(META)
        lengths = torch.empty(ROWS, dtype=torch.int64, device=META)

        def run(x: Tensor) -> Tensor:
            y = layer(x, lengths)
            return y[0] if isinstance(y, tuple) else y

        with torchnorm.use_backend(backend):
            return count_passes(run, self.input(frames), list(layer.parameters()))


def _walk() -> list[Tensor]:
    return [torch.randn(100, 80, generator=torch.Generator().manual_seed(0)).cumsum(0)]


def _for_each_column() -> Tensor:
    return torch.empty(80, device=META)


def _mfcc(**options: object) -> Callable[[], nn.Module]:
    return partial(torchnorm.FrontEnd, 16000, **options)  # type: ignore[arg-type]


CASES = {
    "CMVN": GpuCase(
        torchnorm.CMVN, 3, 80, "SpeechBrain", lambda: peers.speechbrain_cmvn(torch.full((ROWS,), FRAMES), FRAMES)
    ),
    "CMVN, float16": GpuCase(torchnorm.CMVN, 3, dtype=torch.float16),
    "GlobalCMVN": GpuCase(
        lambda: torchnorm.GlobalCMVN(80).fit(_walk()),
        3,
        80,
        "(x - mean) / std",
        lambda: partial(peers.direct_global_cmvn, mean=_for_each_column(), deviation=_for_each_column()),
    ),
    "SlidingCMVN": GpuCase(
        lambda: torchnorm.SlidingCMVN(300, center=True), 3, 80, "torchaudio", lambda: peers.torchaudio_sliding
    ),
    "MAPCMN": GpuCase(
        lambda: torchnorm.MAPCMN(80, mean=torch.zeros(80)),
        3,
        80,
        "cumsum",
        lambda: partial(peers.cumsum_map_cmn, mean=_for_each_column()),
    ),
    "RASTA": GpuCase(torchnorm.RASTA, 3),
    "RASTA, learnable": GpuCase(lambda: torchnorm.RASTA(learnable=True), 3),
    "ARMA": GpuCase(torchnorm.ARMA, 3),
    "Deltas": GpuCase(torchnorm.Deltas, 3, 80, "torchaudio", lambda: peers.torchaudio_deltas),
    "Deltas, bfloat16": GpuCase(torchnorm.Deltas, 3, dtype=torch.bfloat16),
    "TemporalFilter": GpuCase(
        lambda: torchnorm.TemporalFilter(80).fit_pca(_walk()),
        3,
        80,
        "conv1d",
        lambda: partial(peers.conv_filter, taps=torch.empty(80, 15, device=META)),
    ),
    "TemporalFilter, learnable": GpuCase(lambda: torchnorm.TemporalFilter(80, learnable=True), 3),
    "SpectralSubtraction": GpuCase(
        torchnorm.SpectralSubtraction, 3, 257, "direct PyTorch", lambda: peers.direct_subtraction
    ),
    "SpectralSubtraction, complex, tracked, learnable": GpuCase(
        lambda: torchnorm.SpectralSubtraction(tracking=0.95, learnable=True), 3, 257, dtype=torch.complex64
    ),
    "HOCMN": GpuCase(torchnorm.HOCMN, 6, 39),
    "HOCMN, l=86": GpuCase(lambda: torchnorm.HOCMN(3, 100, 86, 86), 6, 39, "unfold", lambda: peers.unfold_hocmn),
    "HOCMN, l=120 and whole, learnable": GpuCase(lambda: torchnorm.HOCMN(3, 100, 120, None, learnable=True), 6, 39),
    "HEQ, l=86": GpuCase(lambda: torchnorm.HEQ(86), 6),
    "FrontEnd, MFCC_0": GpuCase(
        _mfcc(kind="MFCC_0", use_power=True), 12, None, "torchaudio", lambda: peers.torchaudio_mfcc(META)
    ),
    "FrontEnd, MFCC_E_D_A": GpuCase(torchnorm.FrontEnd, 12, None),
    "FrontEnd, MFCC_E_N_D_A_Z, normalized energy": GpuCase(
        _mfcc(kind="MFCC_E_N_D_A_Z", zero_mean=True, raw_energy=True, normalize_energy=True), 12, None
    ),
}
