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


class _Input(NamedTuple):
    """The batch that a case is built for."""

    rows: int
    frames: int
    device: torch.device
    generator: torch.Generator
    with_peers: bool
    """If not, the peers that are slow to import are left out."""

    def features(self, columns: int = 80) -> Tensor:
        return torch.randn(self.rows, self.frames, columns, generator=self.generator).to(self.device)

    def waveforms(self) -> Tensor:
        return 0.1 * torch.randn(self.rows, _SAMPLES_IN_A_FRAME * self.frames, generator=self.generator).to(self.device)


def _global_cmvn(given: _Input) -> Case:
    x = given.features()
    layer = torchnorm.GlobalCMVN(80).fit([x])
    direct = partial(peers.direct_global_cmvn, mean=layer.mean.to(x), deviation=layer.var.sqrt().to(x))
    return Case(layer, x, [Peer("(x - mean) / std", direct, is_one_line=True)], limit=2)


def _cmvn(given: _Input) -> Case:
    def in_every_row(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, : given.frames // 2], theirs[:, : given.frames // 2]

    lengths = torch.linspace(given.frames, given.frames // 2, given.rows).long()
    others = []
    if given.with_peers:
        others = [Peer("SpeechBrain", peers.speechbrain_cmvn(lengths, given.frames), 5, comparable=in_every_row)]
    return Case(torchnorm.CMVN(), given.features(), others, lengths, limit=3)


def _sliding_cmvn(given: _Input) -> Case:
    others = [Peer("torchaudio", peers.torchaudio_sliding, 30, backward_rows=0)]
    return Case(torchnorm.SlidingCMVN(300, center=True), given.features(), others, limit=6)


def _map_cmn(given: _Input) -> Case:
    x = given.features()
    others = [Peer("cumsum", partial(peers.cumsum_map_cmn, mean=x[0, 0]), 4, is_one_line=True)]
    return Case(torchnorm.MAPCMN(80, mean=x[0, 0]), x, others, limit=3)


def _rasta(given: _Input) -> Case:
    def settled(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, 200:], theirs[:, 200:]  # the peers start at frame 0

    others = [
        Peer("SciPy", peers.scipy_rasta, 10, in_torch=False, comparable=settled, is_one_line=True),
        Peer("torchaudio", peers.torchaudio_rasta, comparable=settled),
    ]
    return Case(torchnorm.RASTA(), given.features(), others, limit=3)


def _windowed_hocmn(given: _Input) -> Case:
    others = [Peer("unfold", peers.unfold_hocmn, 100, backward_rows=8)]
    return Case(torchnorm.HOCMN(3, 100, 86, 86), given.features(39), others)


def _front_end(given: _Input) -> Case:
    front = torchnorm.FrontEnd(kind="MFCC_0", use_power=True)
    others = []
    if given.with_peers:
        others = [
            Peer("torchaudio", peers.torchaudio_mfcc(given.device), 3, comparable=None),
            Peer("kaldi-native-fbank", peers.kaldi_mfcc(front), in_torch=False),
        ]
    return Case(front, given.waveforms(), others)


def _front_end_with_estimator(given: _Input) -> Case:
    x = given.waveforms()
    estimator = torchnorm.MMSEEstimator().fit([torch.randn(300, 16, generator=given.generator).square()])
    bare = Case(torchnorm.FrontEnd().to(given.device), x, [])
    return Case(torchnorm.FrontEnd(spectral=estimator), x, [], limit=4, base=bare.ours)


def _kaldi_front_end(given: _Input) -> Case:
    others = []
    if given.with_peers:
        others = [
            Peer("torchaudio", peers.torchaudio_kaldi_loop, 4),
            Peer("Lhotse", peers.lhotse_fbank(given.device), 4, comparable=None),
            Peer("kaldi-native-fbank", peers.kaldi_fbank(), 4, in_torch=False),
        ]
    return Case(torchnorm.io.load_config("kaldi_fbank"), given.waveforms(), others)


def _log_mel(given: _Input) -> Case:
    others = []
    if given.with_peers:
        others = [
            Peer("transformers", peers.transformers_whisper(), 4, in_torch=False),
            Peer("torchaudio", peers.torchaudio_mel_spectrogram(given.device), 4, comparable=None),
        ]
    return Case(torchnorm.io.load_config("whisper"), given.waveforms(), others)


def _subtraction(given: _Input) -> Case:
    others = [Peer("direct PyTorch", peers.direct_subtraction, is_one_line=True)]
    return Case(torchnorm.SpectralSubtraction(), given.features(257).abs(), others)


def _heq(given: _Input) -> Case:
    without_ties = given.features().argsort(1).float()
    return Case(torchnorm.HEQ(), without_ties, [Peer("argsort", peers.argsort_heq, 3)])


def _arma(given: _Input) -> Case:
    def settled(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, 50:-2], theirs[:, 52:]  # the peer is causal, and so two frames late

    others = [Peer("SciPy", peers.scipy_arma, in_torch=False, comparable=settled, is_one_line=True)]
    return Case(torchnorm.ARMA(), given.features(), others, limit=3)


def _temporal_filter(given: _Input) -> Case:
    x = given.features()
    layer = torchnorm.TemporalFilter(80).fit_pca([torch.randn(500, 80, generator=given.generator).cumsum(0)])
    convolve = partial(peers.conv_filter, taps=layer.taps.float().to(given.device))
    return Case(layer, x, [Peer("conv1d", convolve, is_one_line=True)])


_SAMPLES_IN_A_FRAME = 160
_BUILDERS: dict[str, Callable[[_Input], Case]] = {
    "GlobalCMVN": _global_cmvn,
    "GlobalCMVN.fit": lambda given: Case(torchnorm.GlobalCMVN(80), given.features(), [], limit=10, measures_fit=True),
    "CMVN": _cmvn,
    "SlidingCMVN": _sliding_cmvn,
    "MAPCMN": _map_cmn,
    "RASTA": _rasta,
    "HOCMN": _windowed_hocmn,
    "HOCMN, whole rows": lambda given: Case(torchnorm.HOCMN(), given.features(39), [], limit=40),
    "HOCMN, order 2": lambda given: Case(torchnorm.HOCMN(None, 2, None, 86), given.features(), [], limit=6),
    "FrontEnd": _front_end,
    "FrontEnd with MMSEEstimator": _front_end_with_estimator,
    "KaldiFrontEnd": _kaldi_front_end,
    "LogMel": _log_mel,
    "SpectralSubtraction": _subtraction,
    "HEQ": _heq,
    "HEQ, window 86": lambda given: Case(torchnorm.HEQ(86), given.features(), []),
    "ARMA": _arma,
    "TemporalFilter": _temporal_filter,
}
NAMES = tuple(_BUILDERS)
FRONT_ENDS = ("FrontEnd", "FrontEnd with MMSEEstimator", "KaldiFrontEnd", "LogMel")


def build(name: str, rows: int, frames: int, device: torch.device, with_peers: bool = True) -> Case:
    case = _BUILDERS[name](_Input(rows, frames, device, torch.Generator().manual_seed(0), with_peers))
    on_this_device = [peer for peer in case.peers if peer.in_torch or device.type == "cpu"]
    return case._replace(layer=case.layer.to(device), peers=on_this_device)
