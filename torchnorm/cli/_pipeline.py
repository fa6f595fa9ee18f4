"""A configuration, as it applies to audio and to features that are already computed."""

import copy
import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from .._core.chain import SAME_RATE, Flow, declaration_of, flattened, links_of
from .._core.declaration import Domain
from .._core.sequential import Sequential
from .._formats.files import FileFormatError, read_text
from .._formats.htk.config import read_htk_config
from .._formats.htk.kinds import COMPUTABLE_BASES, Kind
from .._formats.kaldi.options import is_kaldi_config
from .._formats.models.reading import is_models_file, read_document
from ..compat import Julius
from ..frontend._conversion import Conversion, convert
from ..frontend._design import checked_warp
from ..frontend._engine import Engine
from ..frontend.frontend import FrontEnd
from ..frontend.kaldi import KaldiFrontEnd
from ..io._config import find_config, load_config
from ._inputs import Utterance
from ._report import say

_USUAL_RATE = 16000


def _is_yaml(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml", ".json", ".nemo") or "class_path" in read_text(path)


def _from_htk(path: Path) -> FrontEnd:
    settings = read_htk_config(path, quiet=True)
    if settings.get("period", 0) > 0 or 2 * settings.get("high_freq", 0) <= _USUAL_RATE:
        return FrontEnd.from_htk(path)
    front = FrontEnd.from_htk(path, sample_rate=2 * settings["high_freq"])
    front._takes_any_rate = True
    return front


def layers_of(config: str) -> list[nn.Module]:
    path = find_config(config)
    if _is_yaml(path):
        return flattened(load_config(path))
    return [KaldiFrontEnd.from_conf(path) if is_kaldi_config(path) else _from_htk(path)]


def check_fit(layers: Sequence[nn.Module], config: str) -> None:
    """A chain makes this check at its first call, but a command should not begin work that it cannot do."""
    try:
        Flow().through(links_of(nn.Sequential(*layers)))
    except ValueError as error:
        raise FileFormatError(config, str(error)) from None


def _count_on_waveforms(layers: Sequence[nn.Module]) -> int:
    """How many leading layers are known to give waveforms, with any unknown modules before the last of them."""
    gives = [declaration_of(layer).gives for layer in layers]
    return max((place + 1 for place, domain in enumerate(gives) if domain is Domain.SAMPLES), default=0)


def _only_conversion(config: str) -> Conversion | None:
    """An HTK configuration may ask for a kind, such as ``PLP_D_A``, that can only be made from stored features."""
    path = find_config(config)
    if _is_yaml(path) or is_kaldi_config(path):
        return None
    settings = read_htk_config(path, quiet=True)
    try:
        base = Kind.parse(settings.get("kind", "")).base
    except ValueError:
        return None
    if base in COMPUTABLE_BASES:
        return None
    return Conversion(**{name: settings[name] for name in Conversion._fields if name in settings})


def _with_lengths(layers: Sequential, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    result = layers(x, lengths)
    return result if isinstance(result, tuple) else (result, lengths)


class Pipeline:
    """The layers before the front end, the front end, and those after it. Stored features enter at its last slot."""

    def __init__(self, config: str | None, device: torch.device | str = "cpu", julius: Julius | None = None) -> None:
        self.config = config
        self.device = device
        self.julius = julius
        self._conversion = None if config is None else _only_conversion(config)
        self._takes_audio = self._conversion is None
        parts = layers_of(config) if config is not None and self._takes_audio else []
        if not any(isinstance(part, Engine) for part in parts):
            if config is not None and _is_yaml(path := find_config(config)) and is_models_file(read_document(path)):
                raise FileFormatError(config, "its model takes waveforms, so it has no features to compute")
            parts.insert(_count_on_waveforms(parts), load_config("mfcc") if julius is None else julius.front_end)
        check_fit(parts, config or "")
        at, self.front_end = next((k, part) for k, part in enumerate(parts) if isinstance(part, Engine))
        self.before = Sequential(*parts[:at])
        self.after = Sequential(*parts[at + 1 :])
        self._stride_before = declaration_of(self.before).stride
        self._stride_after = declaration_of(self.after).stride
        self.modules = nn.ModuleList([*parts, *([julius] if julius else [])]).eval().to(device)
        self._is_hcopy = isinstance(self.front_end, FrontEnd) and self.front_end.whole_period
        if self._is_hcopy:
            self._conversion = Conversion.of(self.front_end)
        # Kaldi always dithers. In any other configuration, dither is an augmentation for training.
        self._dither = 0.0
        if isinstance(self.front_end, KaldiFrontEnd) and config and not _is_yaml(find_config(config)):
            self._dither = self.front_end.dither / self.front_end.scale
        # Kaldi's factors are for its own warping line.
        self.applies_warps = isinstance(self.front_end, KaldiFrontEnd)
        self._at_rate: dict[float, Engine] = {}
        self._said_nothing_changes = False

    @property
    def _takes_any_rate(self) -> bool:
        """Without SOURCERATE, HCopy takes each file at its own rate. Layers for waveforms and spectra cannot follow."""
        is_alone = not len(self.before) and self.front_end.spectral is None
        return is_alone and getattr(self.front_end, "_takes_any_rate", False)

    def rate_for(self, own_rate: int) -> int:
        """The rate that audio is brought to."""
        at_front_end = self.julius.sample_rate if self.julius else self.front_end.sample_rate
        rate = round(at_front_end * self._stride_before)
        is_same = self._is_hcopy and abs(own_rate / rate - 1) < SAME_RATE
        return own_rate if is_same or self._takes_any_rate else rate

    def front_end_for(self, utterance: Utterance) -> Engine:
        if not (utterance.is_audio and self._takes_any_rate):
            return self.front_end
        if utterance.rate not in self._at_rate:
            front = copy.deepcopy(self.front_end)
            front.sample_rate = utterance.rate
            self._at_rate[utterance.rate] = front.to(self.device)
        return self._at_rate[utterance.rate]

    def _check_audio(self, utterance: Utterance) -> None:
        if not self._takes_audio:
            raise ValueError(f"it holds audio, but the TARGETKIND of {self.config} can only be made from features")
        if self.applies_warps and utterance.entry.warp is not None:
            checked_warp("its VTLN factor", utterance.entry.warp)
        design = self.front_end_for(utterance)._design
        needed = max(design.framing.size - design.edges.left - design.edges.right, design.least_samples, 1)
        needed = math.ceil(needed * self._stride_before)
        if len(utterance.data) < needed:
            raise ValueError(f"its {len(utterance.data)} samples are shorter than one frame of {needed}")
        if design.pad_to and math.ceil(len(utterance.data) / self._stride_before) > design.pad_to:
            raise ValueError(f"its {len(utterance.data)} samples are more than pad_to={design.pad_to}: split it")

    def _check_features(self, utterance: Utterance) -> None:
        front = self.front_end
        early_slots = (front.spectral, front.mel, front.log_mel, front.static)
        if self.julius or len(self.before) or any(slot is not None for slot in early_slots):
            raise ValueError("it holds features, but the configuration works on audio before its normalize slot")
        changes = front.normalize is not None or len(self.after) or self._kind_of_features(utterance) != utterance.kind
        if self.config is not None and not changes and not self._said_nothing_changes:
            self._said_nothing_changes = True
            say("warning", f"--config {self.config} does nothing to stored features such as {utterance.entry.path}")

    def check(self, utterance: Utterance) -> None:
        (self._check_audio if utterance.is_audio else self._check_features)(utterance)

    def _kind_of_features(self, utterance: Utterance) -> str | None:
        """Only an HTK file says what it holds. Other features are converted only if ``USER`` is asked for."""
        if self._conversion is None:
            return utterance.kind
        target = Kind.parse(self._conversion.kind).without("CK")
        return str(target) if utterance.kind or target.base == "USER" else None

    def _dithered(self, utterance: Utterance) -> Tensor:
        """The noise follows from the utterance's name, so no batch, rank or order changes it."""
        if not (self._dither and utterance.is_audio):
            return utterance.data
        seed = int.from_bytes(hashlib.sha256(ascii(utterance.entry.key).encode()).digest()[:8])
        return utterance.data + self._dither * torch.randn(
            len(utterance.data), generator=torch.Generator().manual_seed(seed)
        )

    def _padded(self, batch: Sequence[Utterance]) -> tuple[Tensor, Tensor]:
        data = pad_sequence([self._dithered(utterance) for utterance in batch], batch_first=True).to(self.device)
        return data, torch.tensor([len(utterance.data) for utterance in batch])

    def _warps(self, batch: Sequence[Utterance]) -> list[Any] | None:
        warps = [utterance.entry.warp for utterance in batch]
        if not isinstance(self.front_end, KaldiFrontEnd) or not any(warps):
            return None
        return [warp or self.front_end.vtln_warp for warp in warps]

    def __call__(self, batch: Sequence[Utterance]) -> tuple[Tensor, Tensor]:
        """The features of utterances of one rate and kind, and their lengths."""
        x, lengths = self._padded(batch)
        if self.julius:
            features = self.julius(x[0])
            return features[None], torch.tensor([len(features)])
        if batch[0].is_audio:
            x, lengths = self.front_end_for(batch[0])(*_with_lengths(self.before, x, lengths), self._warps(batch))
        else:
            if self._conversion is not None and self._kind_of_features(batch[0]):
                x = convert(x, lengths, batch[0].kind or "USER", self._conversion)
            x = self.front_end._slots()["normalize"](x, lengths)
        return _with_lengths(self.after, x, lengths)

    def spectrum(self, batch: Sequence[Utterance]) -> tuple[Tensor, Tensor]:
        if not batch[0].is_audio:
            raise ValueError("it holds features, but --noise needs audio")
        return self.front_end_for(batch[0]).spectrum(*_with_lengths(self.before, *self._padded(batch)))

    def label(self, utterance: Utterance, width: int) -> tuple[str, float]:
        """The HTK kind and the frame shift in ms of an utterance's result."""
        front = self.front_end_for(utterance)
        if not utterance.is_audio:
            is_only_converted = self._conversion is not None and front.normalize is None and not len(self.after)
            kind = self._kind_of_features(utterance) if is_only_converted or width == utterance.data.shape[1] else None
            return kind or "USER", self._stride_after * 1000 / utterance.rate
        has_kind = isinstance(front, FrontEnd) and width == front._design.num_features
        shift_ms = 1000 * front._design.framing.shift / front.sample_rate
        if isinstance(front, FrontEnd) and self._is_hcopy:
            shift_ms = front.shift_ms  # HCopy writes TARGETRATE, even where that is no whole number of samples
        return str((self.julius or front).kind) if has_kind else "USER", self._stride_after * shift_ms
