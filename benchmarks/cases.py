"""The layers that are measured, each with its input, its peers and its target."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn

import torchnorm

from . import peers
from .peers import Function


class Run(NamedTuple):
    names: Sequence[str]
    device: torch.device
    rows: int
    seconds: float

    @property
    def few_rows(self) -> int:
        """The number of rows for long inputs."""
        return max(self.rows // 4, 1)


class Peer(NamedTuple):
    name: str
    function: Function
    target: float | None = None
    in_torch: bool = True
    """It has a backward pass, and runs on any device."""
    comparable: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]] | None = lambda ours, theirs: (ours, theirs)
    """The parts of both outputs that should agree; None if the definitions differ."""
    backward_rows: int | None = None
    """Its backward pass fits in memory for only so many rows at a time; 0 if it fails."""
    is_one_line: bool = False


class Case(NamedTuple):
    layer: nn.Module
    x: Tensor
    peers: list[Peer]
    lengths: Tensor | None = None
    limit: float | None = None
    """The most that it should take, as a multiple of a copy or of ``base``."""
    base: Function | None = None
    measures_fit: bool = False
    """The layer's ``fit`` is measured instead of ``forward``."""

    def ours(self, x: Tensor) -> Tensor:
        if self.measures_fit:
            return cast(torchnorm.GlobalCMVN, self.layer).fit([x]).mean
        y = self.layer(x, self.lengths)
        return y[0] if isinstance(y, tuple) else y


FRONT_ENDS = ("FrontEnd", "FrontEnd with MMSEEstimator", "KaldiFrontEnd", "LogMel")
_LIMITS = {
    "GlobalCMVN": 2,
    "GlobalCMVN.fit": 10,
    **dict.fromkeys(["CMVN", "MAPCMN", "RASTA", "ARMA"], 3),
    **dict.fromkeys(["SlidingCMVN", "HOCMN, order 2"], 6),
    "HOCMN, whole rows": 40,
    "FrontEnd with MMSEEstimator": 4,
}
NAMES = (
    "GlobalCMVN",
    "GlobalCMVN.fit",
    "CMVN",
    "SlidingCMVN",
    "MAPCMN",
    "RASTA",
    "HOCMN",
    "HOCMN, whole rows",
    "HOCMN, order 2",
    *FRONT_ENDS,
    "SpectralSubtraction",
    "HEQ",
    "HEQ, window 86",
    "ARMA",
    "TemporalFilter",
)


def build(name: str, rows: int, frames: int, device: torch.device, with_peers: bool = True) -> Case:
    generator = torch.Generator().manual_seed(0)
    columns = {"HOCMN": 39, "HOCMN, whole rows": 39, "SpectralSubtraction": 257}.get(name, 80)
    shape = (160 * frames,) if name in FRONT_ENDS else (frames, columns)
    x, lengths, others = torch.randn(rows, *shape, generator=generator).to(device), None, list[Peer]()
    layer: nn.Module
    base: Function | None = None
    if name == "GlobalCMVN":
        layer = norm = torchnorm.GlobalCMVN(80).fit([x])
        mean, deviation = norm.mean.to(x), norm.var.sqrt().to(x)
        others = [
            Peer(
                "(x - mean) / std", partial(peers.direct_global_cmvn, mean=mean, deviation=deviation), is_one_line=True
            )
        ]
    elif name == "GlobalCMVN.fit":
        layer = torchnorm.GlobalCMVN(80)
    elif name == "HOCMN, whole rows":
        layer = torchnorm.HOCMN()
    elif name == "HOCMN, order 2":
        layer = torchnorm.HOCMN(None, 2, None, 86)
    elif name == "FrontEnd with MMSEEstimator":
        estimator = torchnorm.MMSEEstimator().fit([torch.randn(300, 16, generator=generator).square()])
        layer, x, base = (
            torchnorm.FrontEnd(spectral=estimator),
            0.1 * x,
            Case(torchnorm.FrontEnd().to(device), x, []).ours,
        )
    elif name == "CMVN":
        layer, lengths = torchnorm.CMVN(), torch.linspace(frames, frames // 2, rows).long()
        if with_peers:
            shortest = slice(frames // 2)
            function = peers.speechbrain_cmvn(lengths, frames)
            others = [Peer("SpeechBrain", function, 5, comparable=lambda a, b: (a[:, shortest], b[:, shortest]))]
    elif name == "SlidingCMVN":
        layer, others = (
            torchnorm.SlidingCMVN(300, center=True),
            [Peer("torchaudio", peers.torchaudio_sliding, 30, backward_rows=0)],
        )
    elif name == "MAPCMN":
        layer, others = (
            torchnorm.MAPCMN(80, mean=x[0, 0]),
            [Peer("cumsum", partial(peers.cumsum_map_cmn, mean=x[0, 0]), 4, is_one_line=True)],
        )
    elif name == "RASTA":

        def settled(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
            return ours[:, 200:], theirs[:, 200:]  # the peers start at frame 0

        layer = torchnorm.RASTA()
        others = [
            Peer("SciPy", peers.scipy_rasta, 10, False, settled, is_one_line=True),
            Peer("torchaudio", peers.torchaudio_rasta, comparable=settled),
        ]
    elif name == "HOCMN":
        layer, others = torchnorm.HOCMN(3, 100, 86, 86), [Peer("unfold", peers.unfold_hocmn, 100, backward_rows=8)]
    elif name == "FrontEnd":
        layer, x = (front := torchnorm.FrontEnd(kind="MFCC_0", use_power=True)), 0.1 * x
        if with_peers:
            others = [
                Peer("torchaudio", peers.torchaudio_mfcc(device), 3, comparable=None),
                Peer("kaldi-native-fbank", peers.kaldi_mfcc(front), None, False),
            ]
    elif name == "KaldiFrontEnd":
        layer, x = torchnorm.io.load_config("kaldi_fbank"), 0.1 * x
        if with_peers:
            others = [
                Peer("torchaudio", peers.torchaudio_kaldi_loop, 4),
                Peer("Lhotse", peers.lhotse_fbank(device), 4, comparable=None),
                Peer("kaldi-native-fbank", peers.kaldi_fbank(), 4, False),
            ]
    elif name == "LogMel":
        layer, x = torchnorm.io.load_config("whisper"), 0.1 * x
        if with_peers:
            others = [
                Peer("transformers", peers.transformers_whisper(), 4, False),
                Peer("torchaudio", peers.torchaudio_mel_spectrogram(device), 4, comparable=None),
            ]
    elif name == "SpectralSubtraction":
        layer, x, others = (
            torchnorm.SpectralSubtraction(),
            x.abs(),
            [Peer("direct PyTorch", peers.direct_subtraction, is_one_line=True)],
        )
    elif name == "HEQ":
        layer, x = torchnorm.HEQ(), x.argsort(1).float()  # without ties
        others = [Peer("argsort", peers.argsort_heq, 3)]
    elif name == "HEQ, window 86":
        layer = torchnorm.HEQ(86)
    elif name == "ARMA":
        layer, others = (
            torchnorm.ARMA(),
            [Peer("SciPy", peers.scipy_arma, None, False, lambda a, b: (a[:, 50:-2], b[:, 52:]), is_one_line=True)],
        )
    else:
        layer = fir = torchnorm.TemporalFilter(80).fit_pca([torch.randn(500, 80, generator=generator).cumsum(0)])
        others = [Peer("conv1d", partial(peers.conv_filter, taps=fir.taps.float().to(device)), is_one_line=True)]
    others = [peer for peer in others if peer.in_torch or device.type == "cpu"]
    return Case(layer.to(device), x, others, lengths, _LIMITS.get(name), base, name == "GlobalCMVN.fit")
