"""The layers that are measured, each with its input and its peers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

import torchnorm

from . import peers
from .installed import version_of
from .peers import Function

_SPELLINGS = {"speechbrain": "SpeechBrain", "lhotse": "Lhotse"}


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
    in_torch: bool = True
    """It has a backward pass, and runs on any device."""
    comparable: Callable[[Tensor, Any], tuple[Tensor, Tensor]] | None = lambda ours, theirs: (ours, theirs)
    """The parts of both outputs that should agree; None if the definitions differ."""
    backward_rows: int | None = None
    """Its backward pass fits in memory for only so many rows at a time; 0 if it fails."""


class Case(NamedTuple):
    layer: nn.Module
    x: Tensor
    peers: list[Peer]
    lengths: Tensor | None = None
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
    """If not, the peers from other packages are left out, as they are slow to import."""

    def peer(self, package: str, build: Callable[[], Function], **options: Any) -> list[Peer]:
        """The peer from that package, or none if it is not installed."""
        is_wanted = self.with_peers and version_of(package)
        return [Peer(_SPELLINGS.get(package, package), build(), **options)] if is_wanted else []

    def features(self, columns: int = 80) -> Tensor:
        return torch.randn(self.rows, self.frames, columns, generator=self.generator).to(self.device)

    def waveforms(self) -> Tensor:
        return 0.1 * torch.randn(self.rows, _SAMPLES_IN_A_FRAME * self.frames, generator=self.generator).to(self.device)


def _global_cmvn(given: _Input) -> Case:
    x = given.features()
    layer = torchnorm.GlobalCMVN(80).fit([x])
    direct = partial(peers.direct_global_cmvn, mean=layer.mean.to(x), deviation=layer.var.sqrt().to(x))
    return Case(layer, x, [Peer("(x - mean) / std", direct)])


def _cmvn(given: _Input) -> Case:
    def in_every_row(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, : given.frames // 2], theirs[:, : given.frames // 2]

    lengths = torch.linspace(given.frames, given.frames // 2, given.rows).long()
    build_peer = partial(peers.speechbrain_cmvn, lengths, given.frames)
    others = given.peer("speechbrain", build_peer, comparable=in_every_row)
    return Case(torchnorm.CMVN(), given.features(), others, lengths)


def _sliding_cmvn(given: _Input) -> Case:
    others = given.peer("torchaudio", lambda: peers.torchaudio_sliding, backward_rows=0)
    return Case(torchnorm.SlidingCMVN(300, center=True), given.features(), others)


def _map_cmn(given: _Input) -> Case:
    x = given.features()
    others = [Peer("cumsum", partial(peers.cumsum_map_cmn, mean=x[0, 0]))]
    return Case(torchnorm.MAPCMN(80, mean=x[0, 0]), x, others)


def _rasta(given: _Input) -> Case:
    def settled(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, 200:], theirs[:, 200:]  # the peers start at frame 0

    others = [
        Peer("SciPy", peers.scipy_rasta, in_torch=False, comparable=settled),
        *given.peer("torchaudio", lambda: peers.torchaudio_rasta, comparable=settled),
    ]
    return Case(torchnorm.RASTA(), given.features(), others)


def _windowed_hocmn(given: _Input) -> Case:
    others = [Peer("unfold", peers.unfold_hocmn, backward_rows=8)]
    return Case(torchnorm.HOCMN(3, 100, 86, 86), given.features(39), others)


def _front_end(given: _Input) -> Case:
    front = torchnorm.FrontEnd(kind="MFCC_0", use_power=True)
    others = [
        *given.peer("torchaudio", partial(peers.torchaudio_mfcc, given.device), comparable=None),
        *given.peer("kaldi-native-fbank", partial(peers.kaldi_mfcc, front), in_torch=False),
    ]
    return Case(front, given.waveforms(), others)


def _front_end_with_estimator(given: _Input) -> Case:
    x = given.waveforms()
    estimator = torchnorm.MMSEEstimator(noise_from="leading").fit(
        [torch.randn(300, 16, generator=given.generator).square()]
    )
    return Case(torchnorm.FrontEnd(spectral=estimator), x, [])


def _kaldi_front_end(given: _Input) -> Case:
    others = [
        *given.peer("asrfront", lambda: peers.asrfront_fbank, in_torch=False, comparable=None),
        *given.peer("auvux-dsp", partial(peers.auvux_log_mel, 512), comparable=None),
        *given.peer("torchaudio", lambda: peers.torchaudio_kaldi_loop),
        *given.peer("lhotse", partial(peers.lhotse_fbank, given.device), comparable=None),
        *given.peer("kaldi-native-fbank", peers.kaldi_fbank, in_torch=False),
    ]
    return Case(torchnorm.io.load_config("kaldi_fbank"), given.waveforms(), others)


def _with_time_last(ours: Tensor, theirs: Any) -> tuple[Tensor, Tensor]:
    return ours.mT, torch.from_numpy(np.stack(theirs))


def _padded_whisper(given: _Input) -> Case:
    function = partial(peers.asrfront_whisper, padded=True)
    others = given.peer("asrfront", lambda: function, in_torch=False, comparable=_with_time_last)
    return Case(torchnorm.io.load_config("whisper", pad_to=480000), given.waveforms(), others)


def _funasr(given: _Input) -> Case:
    def as_tensors(ours: Tensor, theirs: Any) -> tuple[Tensor, Tensor]:
        return ours, torch.from_numpy(theirs)

    function = partial(peers.asrfront_fbank, frames=7, stride=6)
    others = given.peer("asrfront", lambda: function, in_torch=False, comparable=as_tensors)
    return Case(torchnorm.io.load_config("funasr"), given.waveforms(), others)


def _readme_chain(given: _Input) -> Case:
    chain = torchnorm.Sequential(
        torchnorm.SpeedPerturb([0.9, 1.0, 1.1]),
        torchnorm.AddNoise([0.1 * torch.randn(48000, generator=given.generator)], snr=(5, 20), p=0.5),
        torchnorm.KaldiFrontEnd(num_mel_bins=80),
        torchnorm.CMVN(),
        torchnorm.SpecAugment(),
    )
    return Case(chain, given.waveforms(), [])


def _log_mel(given: _Input) -> Case:
    others = [
        *given.peer("asrfront", lambda: peers.asrfront_whisper, in_torch=False, comparable=_with_time_last),
        *given.peer("auvux-dsp", partial(peers.auvux_log_mel, 400), comparable=None),
        *given.peer("transformers", partial(peers.transformers_whisper, given.device), in_torch=False),
        *given.peer("torchaudio", partial(peers.torchaudio_mel_spectrogram, given.device), comparable=None),
    ]
    return Case(torchnorm.io.load_config("whisper"), given.waveforms(), others)


def _subtraction(given: _Input) -> Case:
    others = [Peer("direct PyTorch", peers.direct_subtraction)]
    return Case(torchnorm.SpectralSubtraction(noise_from="leading"), given.features(257).abs(), others)


def _heq(given: _Input) -> Case:
    without_ties = given.features().argsort(1).float()
    return Case(torchnorm.HEQ(), without_ties, [Peer("argsort", peers.argsort_heq)])


def _arma(given: _Input) -> Case:
    def settled(ours: Tensor, theirs: Tensor) -> tuple[Tensor, Tensor]:
        return ours[:, 50:-2], theirs[:, 52:]  # the peer is causal, and so two frames late

    others = [Peer("SciPy", peers.scipy_arma, in_torch=False, comparable=settled)]
    return Case(torchnorm.ARMA(), given.features(), others)


def _temporal_filter(given: _Input) -> Case:
    x = given.features()
    layer = torchnorm.TemporalFilter(80).fit_pca([torch.randn(500, 80, generator=given.generator).cumsum(0)])
    convolve = partial(peers.conv_filter, taps=layer.taps.float().to(given.device))
    return Case(layer, x, [Peer("conv1d", convolve)])


_SAMPLES_IN_A_FRAME = 160
_BUILDERS: dict[str, Callable[[_Input], Case]] = {
    "GlobalCMVN": _global_cmvn,
    "GlobalCMVN.fit": lambda given: Case(torchnorm.GlobalCMVN(80), given.features(), [], measures_fit=True),
    "CMVN": _cmvn,
    "SlidingCMVN": _sliding_cmvn,
    "MAPCMN": _map_cmn,
    "RASTA": _rasta,
    "HOCMN": _windowed_hocmn,
    "HOCMN, whole rows": lambda given: Case(torchnorm.HOCMN(), given.features(39), []),
    "HOCMN, order 2": lambda given: Case(torchnorm.HOCMN(None, 2, None, 86), given.features(), []),
    "FrontEnd": _front_end,
    "FrontEnd with MMSEEstimator": _front_end_with_estimator,
    "KaldiFrontEnd": _kaldi_front_end,
    "LogMel": _log_mel,
    "LogMel, padded to 30 s": _padded_whisper,
    "KaldiFrontEnd and Stack": _funasr,
    "The README's chain": _readme_chain,
    "SpectralSubtraction": _subtraction,
    "HEQ": _heq,
    "HEQ, window 86": lambda given: Case(torchnorm.HEQ(86), given.features(), []),
    "ARMA": _arma,
    "TemporalFilter": _temporal_filter,
}
NAMES = tuple(_BUILDERS)
FRONT_ENDS = ("FrontEnd", "FrontEnd with MMSEEstimator", "KaldiFrontEnd", "KaldiFrontEnd and Stack", "LogMel")


def build(name: str, rows: int, frames: int, device: torch.device, with_peers: bool = True) -> Case:
    case = _BUILDERS[name](_Input(rows, frames, device, torch.Generator().manual_seed(0), with_peers))
    on_this_device = [peer for peer in case.peers if peer.in_torch or device.type == "cpu"]
    return case._replace(layer=case.layer.to(device), peers=on_this_device)
