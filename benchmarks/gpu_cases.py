"""The layers whose GPU code is counted, compiled and timed, on 32 rows of 10 s."""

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


class GpuPeer(NamedTuple):
    name: str
    build: Callable[[torch.device], Function]
    backward_rows: int | None = None
    """Its backward pass fits in memory for only so many rows at a time; 0 if it fails."""


class GpuCase(NamedTuple):
    build: Callable[[], nn.Module]
    most_launches: int
    """How many launches may touch the data in each direction."""
    columns: int | None = 80
    """None for a waveform."""
    peer: GpuPeer | None = None
    dtype: torch.dtype = torch.float32

    def input(self, device: torch.device, rows: int = ROWS, frames: int = FRAMES) -> Tensor:
        shape = (frames * _SAMPLES_IN_A_FRAME,) if self.columns is None else (frames, self.columns)
        return torch.rand(rows, *shape, dtype=self.dtype, device=device)

    def on(self, backend: str, x: Tensor) -> tuple[Function, list[Tensor]]:
        """The layer as a function of a batch like ``x``, with lengths on its device; and the layer's parameters."""
        layer = self.build().to(x.device)
        lengths = torch.full((len(x),), x.shape[1], device=x.device)

        def run(x: Tensor) -> Tensor:
            with torchnorm.use_backend(backend):
                y = layer(x, lengths)
            return y[0] if isinstance(y, tuple) else y

        return run, list(layer.parameters())

    def traffic(self, backend: str, frames: int = FRAMES) -> Passes:
        x = self.input(META, frames=frames)
        function, parameters = self.on(backend, x)
        return count_passes(function, x, parameters)


def _walk() -> list[Tensor]:
    return [torch.randn(100, 80, generator=torch.Generator().manual_seed(0)).cumsum(0)]


def _speechbrain(device: torch.device) -> Function:
    return peers.speechbrain_cmvn(torch.full((ROWS,), FRAMES, device=device), FRAMES)


def _direct_global_cmvn(device: torch.device) -> Function:
    return partial(
        peers.direct_global_cmvn, mean=torch.zeros(80, device=device), deviation=torch.ones(80, device=device)
    )


def _cumsum(device: torch.device) -> Function:
    return partial(peers.cumsum_map_cmn, mean=torch.zeros(80, device=device))


def _conv1d(device: torch.device) -> Function:
    return partial(peers.conv_filter, taps=torch.ones(80, 15, device=device))


def _recordings() -> Tensor:
    return torch.ones(4, 32000)


def _bare_add_noise(device: torch.device) -> Function:
    return peers.torchaudio_add_noise(torch.ones(ROWS, FRAMES * _SAMPLES_IN_A_FRAME, device=device))


def _busiest_front_end() -> nn.Module:
    return torchnorm.FrontEnd(kind="MFCC_E_N_D_A_Z", zero_mean=True, raw_energy=True, normalize_energy=True)


def _readme_chain() -> nn.Module:
    return torchnorm.Sequential(
        torchnorm.SpeedPerturb([0.9, 1.0, 1.1]),
        torchnorm.AddNoise(_recordings(), snr=(5, 20), p=0.5),
        torchnorm.KaldiFrontEnd(num_mel_bins=80),
        torchnorm.CMVN(),
        torchnorm.SpecAugment(),
    )


CASES = {
    "CMVN": GpuCase(torchnorm.CMVN, 3, peer=GpuPeer("SpeechBrain", _speechbrain)),
    "CMVN, float16": GpuCase(torchnorm.CMVN, 3, dtype=torch.float16),
    "GlobalCMVN": GpuCase(
        lambda: torchnorm.GlobalCMVN(80).fit(_walk()), 3, peer=GpuPeer("(x - mean) / std", _direct_global_cmvn)
    ),
    "SlidingCMVN": GpuCase(
        lambda: torchnorm.SlidingCMVN(300, center=True),
        3,
        peer=GpuPeer("torchaudio", lambda device: peers.torchaudio_sliding, backward_rows=0),
    ),
    "MAPCMN": GpuCase(lambda: torchnorm.MAPCMN(80, mean=torch.zeros(80)), 3, peer=GpuPeer("cumsum", _cumsum)),
    "OnlineCMVN": GpuCase(lambda: torchnorm.OnlineCMVN(80).fit(_walk()), 3),
    "RASTA": GpuCase(torchnorm.RASTA, 3),
    "RASTA, learnable": GpuCase(lambda: torchnorm.RASTA(learnable=True), 3),
    "ARMA": GpuCase(torchnorm.ARMA, 3),
    "Deltas": GpuCase(torchnorm.Deltas, 3, peer=GpuPeer("torchaudio", lambda device: peers.torchaudio_deltas)),
    "Deltas, bfloat16": GpuCase(torchnorm.Deltas, 3, dtype=torch.bfloat16),
    "TemporalFilter": GpuCase(
        lambda: torchnorm.TemporalFilter(80).fit_pca(_walk()), 3, peer=GpuPeer("conv1d", _conv1d)
    ),
    "TemporalFilter, learnable": GpuCase(lambda: torchnorm.TemporalFilter(80, learnable=True), 3),
    "SpectralSubtraction": GpuCase(
        torchnorm.SpectralSubtraction, 3, 257, GpuPeer("direct PyTorch", lambda device: peers.direct_subtraction)
    ),
    "SpectralSubtraction, complex, tracked, learnable": GpuCase(
        lambda: torchnorm.SpectralSubtraction(tracking=0.95, learnable=True), 3, 257, dtype=torch.complex64
    ),
    "PCEN": GpuCase(torchnorm.PCEN, 40),
    "HOCMN": GpuCase(torchnorm.HOCMN, 6, 39),
    "HOCMN, l=86": GpuCase(
        lambda: torchnorm.HOCMN(3, 100, 86, 86), 6, 39, GpuPeer("unfold", lambda device: peers.unfold_hocmn, 8)
    ),
    "HOCMN, l=120 and whole, learnable": GpuCase(lambda: torchnorm.HOCMN(3, 100, 120, None, learnable=True), 6, 39),
    "HEQ, l=86": GpuCase(lambda: torchnorm.HEQ(86), 6),
    "FrontEnd, MFCC_0": GpuCase(
        lambda: torchnorm.FrontEnd(kind="MFCC_0", use_power=True),
        12,
        None,
        GpuPeer("torchaudio", peers.torchaudio_mfcc),
    ),
    "FrontEnd, MFCC_E_D_A": GpuCase(torchnorm.FrontEnd, 12, None),
    "FrontEnd, MFCC_E_N_D_A_Z, normalized energy": GpuCase(_busiest_front_end, 12, None),
    "kaldi_fbank": GpuCase(lambda: torchnorm.io.load_config("kaldi_fbank"), 12, None),
    "whisper": GpuCase(
        lambda: torchnorm.io.load_config("whisper"), 31, None, GpuPeer("torchaudio", peers.torchaudio_mel_spectrogram)
    ),
    "AddNoise": GpuCase(lambda: torchnorm.AddNoise(_recordings()), 3, None, GpuPeer("torchaudio", _bare_add_noise)),
    "AddNoise, active level": GpuCase(lambda: torchnorm.AddNoise(_recordings(), level="active"), 11, None),
    "SpeedPerturb": GpuCase(torchnorm.SpeedPerturb, 2, None),
    "Resample": GpuCase(lambda: torchnorm.Resample(44100, 16000), 2, None),
    "Reverb": GpuCase(lambda: torchnorm.Reverb(_recordings()), 23, None),
    "SpecAugment": GpuCase(torchnorm.SpecAugment, 11),
    "The README's chain": GpuCase(_readme_chain, 25, None),
}
