"""The front end: HTK's MFCC, FBANK and MELSPEC features, with slots for normalization."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .. import _ops
from .._core import checks
from .._core.arguments import Settable
from .._core.batch import Batch, Lengths, given_waveforms, warn_if_misread, zero_padding
from .._core.constants import host_copy
from .._core.layer import State
from .._core.precision import computing_dtype, like, number_like, safe_sqrt
from .._core.random import Augmentation, within
from .._core.ranks import from_all_ranks
from .._core.sequential import call
from .._core.statistics import Batches, Moments, merged, unpack, valid_rows
from .._core.streaming import extend, stream_child, total_lookahead
from .._formats.files import FileFormatError, PathLike
from .._formats.htk_config import DEFAULTS, front_end_arguments, read_htk_config
from .._ops.plain.analysis import apply_bank
from .._ops.plain.cepstra import Cepstra, log_channels
from .._ops.plain.deltas import DeltaWindows
from ..moments.cmvn import CMVN
from ..temporal.deltas import Deltas
from ._design import HIGHEST_WARP, LOWEST_WARP, Arguments, design
from ._filterbank import PCABank

Warp = float | Tensor | None
_SLOTS = ("spectral", "mel", "log_mel", "static", "normalize")
_DERIVED = ("frame_size", "frame_shift", "fft_size", "num_features")
_UNDER_THE_BANK = ("sample_rate", "frame_ms", "num_channels", "low_freq", "high_freq", "warp", "warp_cutoffs")
"""The arguments that lay out the bands, to which a fitted filter bank is tied."""
_Apply = Callable[[str, Tensor], Tensor]
"""``apply(name, x)`` runs a sublayer, offline or streaming."""
_MatchEnergy = Callable[[Tensor, int], Tensor]
"""``match_energy(energy, frames)`` gives the energies of the frames that came out of the slots."""


def _split_energy(both: Tensor) -> tuple[Tensor, Tensor]:
    spectrum, energy = both.split([both.shape[2] - 1, 1], 2)
    return spectrum, energy


class FrontEnd(Augmentation):
    """Batched, differentiable features that equal HTK's ``HCopy``. The defaults are those of Julius.

    Float waveforms are in [-1, 1] and are scaled by 32768; int16 is taken as it is, and gives float32 features.
    A row has ``1 + (samples - frame_size) // frame_shift`` frames, or none. The columns are c1 to cn (or the channels),
    then c0, then log energy; then their deltas and accelerations.

    Args:
        sample_rate: In Hz.
        kind: ``MFCC``, ``FBANK`` or ``MELSPEC``, with any of ``_0`` (c0), ``_E`` (log energy), ``_D`` (deltas),
            ``_A`` (accelerations), ``_N`` (no static energy) and ``_Z`` (no mean in the statics, energy aside).
        frame_ms: The frame's length.
        shift_ms: The step between frames.
        num_channels: The number of mel filters.
        num_ceps: The number of cepstra, c0 aside.
        low_freq: The filter bank's lower end, in Hz.
        high_freq: Its upper end; None is half the sample rate.
        preemphasis: The coefficient, applied inside each frame.
        lifter: The cepstral lifter's length; 0 turns it off.
        hamming: A Hamming window, or else a rectangular one.
        use_power: Filter the power instead of the magnitude.
        zero_mean: Subtract each frame's mean.
        raw_energy: Take the energy before pre-emphasis and windowing.
        normalize_energy: Measure the log energy from the row's highest, times ``energy_scale``, down to
            ``silence_floor`` dB.
        delta_window: Half the regression window of the deltas; ``acc_window`` is that of the accelerations.
        warp: The VTLN factor. The filters move to their frequency divided by it.
        warp_cutoffs: The knees of the warping line, in Hz; None puts them at 3.75 % and 85 % of the band.
        random_warp: A range from which each row draws its factor in training mode, using ``generator``.
        filterbank: ``"triangular"``, or ``"pca"`` for weights from :meth:`fit_filterbank`.
        spectral: A layer for the FFT magnitudes.
        mel: A layer for the channels' amplitudes (with ``use_power``, the roots of their powers).
        log_mel: A layer for their logarithms; with ``MELSPEC``, for the channels themselves.
        static: A layer for the static columns, before ``_Z`` and the deltas.
        normalize: A layer for the finished features.

    Shape:
        ``(batch, samples)`` in; ``(batch, time, num_features)`` and ``(batch,)`` frame counts out. Both lose the batch
        axis for ``(samples,)``.

    Example:
        >>> front = torchnorm.FrontEnd(sample_rate=8000, kind="MFCC_0_D_A", normalize=torchnorm.CMVN())
        >>> features, lengths = front(0.1 * torch.randn(2, 8000), [8000, 4000])
        >>> features.shape, lengths
        (torch.Size([2, 98, 39]), tensor([98, 48]))
    """

    _instead = "drop _Z and normalize_energy, and use MAPCMN or SlidingCMVN in the normalize slot"
    _shown = ("sample_rate", "kind", "num_channels")
    _settable: ClassVar[Settable] = dict.fromkeys(_SLOTS, checks.optional_module)
    _fixed = ("filterbank", *_DERIVED)
    sample_rate: float
    kind: str
    num_channels: int
    use_power: bool
    silence_floor: float
    random_warp: tuple[float, float] | None
    frame_size: int
    frame_shift: int
    fft_size: int
    num_features: int

    def __init__(
        self,
        sample_rate: float = 16000,
        kind: str = "MFCC_E_D_A",
        *,
        frame_ms: float = 25.0,
        shift_ms: float = 10.0,
        num_channels: int = 24,
        num_ceps: int = 12,
        low_freq: float = 0.0,
        high_freq: float | None = None,
        preemphasis: float = 0.97,
        lifter: float = 22,
        hamming: bool = True,
        use_power: bool = False,
        zero_mean: bool = False,
        raw_energy: bool = False,
        normalize_energy: bool = False,
        energy_scale: float = 1.0,
        silence_floor: float = 50.0,
        delta_window: int = 2,
        acc_window: int = 2,
        warp: float = 1.0,
        warp_cutoffs: tuple[float, float] | None = None,
        random_warp: tuple[float, float] | None = None,
        generator: torch.Generator | None = None,
        filterbank: str = "triangular",
        spectral: nn.Module | None = None,
        mel: nn.Module | None = None,
        log_mel: nn.Module | None = None,
        static: nn.Module | None = None,
        normalize: nn.Module | None = None,
    ) -> None:
        super().__init__()
        arguments = Arguments(
            sample_rate=sample_rate,
            kind=kind,
            frame_ms=frame_ms,
            shift_ms=shift_ms,
            num_channels=num_channels,
            num_ceps=num_ceps,
            low_freq=low_freq,
            high_freq=high_freq,
            preemphasis=preemphasis,
            lifter=lifter,
            hamming=hamming,
            use_power=use_power,
            zero_mean=zero_mean,
            raw_energy=raw_energy,
            normalize_energy=normalize_energy,
            energy_scale=energy_scale,
            silence_floor=silence_floor,
            delta_window=delta_window,
            acc_window=acc_window,
            warp=warp,
            warp_cutoffs=warp_cutoffs,
            random_warp=random_warp,
        )
        self._configure(arguments.checked())
        self.generator = generator
        self.filterbank = checks.choice("filterbank", filterbank, ("triangular", "pca"))
        self.pca_bank = PCABank(self.fft_size // 2 + 1, self.num_channels) if filterbank == "pca" else None
        self.spectral = spectral
        self.mel = mel
        self.log_mel = log_mel
        self.static = static
        self.normalize = normalize

    def _configure(self, arguments: Arguments) -> None:
        """Take on the arguments and what follows from them. If they are refused, nothing has changed."""
        found = design(arguments)
        framing, kind = found.framing, found.kind
        vars(self).update(arguments._asdict())
        vars(self).update(
            zip(_DERIVED, (framing.size, framing.shift, framing.fft_size, found.num_features), strict=True)
        )
        self._arguments = arguments
        self._framing = framing
        self._window = found.window
        self._bank = found.bank
        self._triangles = found.triangles
        self._basis = found.basis
        self._logarithmic = kind.base != "MELSPEC"
        self._has_energy = kind.has("E")
        self._drops_energy = kind.has("N")
        self._energy_scale = arguments.energy_scale if arguments.normalize_energy and kind.has("E") else None
        self._cmn = CMVN(norm_vars=False, mean_dims=found.spectral_columns) if kind.has("Z") else None
        self._delta_halves = found.delta_halves
        self._deltas = Deltas(kind.delta_order, found.delta_halves) if kind.has("D") else None

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in Arguments._fields:
            super().__setattr__(name, value)
            return
        arguments = self._arguments._replace(**{name: value}).checked()
        if self.pca_bank is not None and name in _UNDER_THE_BANK and getattr(arguments, name) != getattr(self, name):
            raise self._cannot_set(f"with filterbank='pca', {name}")
        self._configure(arguments)

    @classmethod
    def from_htk(cls, config_path: PathLike, **overrides: Any) -> Self:
        """Build what ``HCopy -C config_path`` computes, with HTK's defaults for what the file leaves out.

        ``overrides`` are arguments of the class: slots, say, or ``sample_rate`` for a file without ``SOURCERATE``.
        """
        arguments = front_end_arguments(DEFAULTS | read_htk_config(config_path))
        period = arguments.pop("period", 0)
        arguments = ({"sample_rate": round(1e7 / max(period, 1))} if period > 0 else {}) | arguments | overrides
        if "kind" not in arguments:
            raise FileFormatError(config_path, "it has no TARGETKIND")
        try:
            return cls(**arguments)
        except ValueError as error:
            raise FileFormatError(config_path, str(error)) from None

    def _weights(self, samples: Tensor, warp: Warp) -> Tensor:
        """The filter bank, ``(1 or batch, bins, channels)``."""
        if warp is None:
            return self._triangles.like(samples) if self.pca_bank is None else like(self.pca_bank(), samples)[None]
        if self.pca_bank is not None:
            raise ValueError("warp cannot be used with filterbank='pca', whose weights are tied to their bins")
        if isinstance(warp, (int, float)):
            warp = checks.number("warp", warp, LOWEST_WARP, HIGHEST_WARP)
        elif not isinstance(warp, Tensor):
            warp = host_copy(warp)
        factors = number_like(warp, samples).reshape(-1)
        if factors.shape[0] != 1 and factors.shape[0] != samples.shape[0]:
            raise ValueError(
                f"warp must be one factor, or one for each of the {samples.shape[0]} rows, got {len(factors)}"
            )
        return self._bank.weights(factors)

    def _drawn_warp(self, samples: Tensor) -> Tensor | None:
        if self.random_warp is None or not self.training:
            return None
        return within(self.random_warp, self._draws.uniform(1, samples)[:, 0])

    def _analyse(self, samples: Tensor, counts: Tensor, power: bool, bank: Tensor | None) -> Tensor:
        return self._framing.analyse(samples, counts, self._window.like(samples), power, bank)

    def _channels_and_energy(
        self, samples: Tensor, counts: Tensor, warp: Warp, apply: _Apply, match_energy: _MatchEnergy
    ) -> Tensor:
        """The channels after the first three slots, and each frame's energy in one more column."""
        weights = self._weights(samples, warp)
        if self.spectral is None:
            both = self._analyse(samples, counts, self.use_power, weights)
            if self.mel is None and self.log_mel is None:
                return both
            x, energy = _split_energy(both)
        else:
            x, energy = _split_energy(self._analyse(samples, counts, False, None))
            x = apply("spectral", x)
            x = apply_bank(x.square() if self.use_power else x, weights)
        if self.mel is not None:
            x = apply("mel", safe_sqrt(x)).square() if self.use_power else apply("mel", x)
        if self.log_mel is not None:
            x = apply("log_mel", log_channels(x) if self._logarithmic else x)
        return torch.cat([x, match_energy(energy, x.shape[1])], 2)

    def _statics(self, both: Tensor, counts: Tensor, dtype: torch.dtype) -> Tensor:
        settings = Cepstra(
            basis=None if self._basis is None else self._basis.like(both),
            logarithm=self._logarithmic and self.log_mel is None,
            energy=self._has_energy,
            energy_scale=self._energy_scale,
            silence_floor=self.silence_floor,
        )
        return _ops.CEPSTRA(both, counts, settings, dtype)

    def _checked(self, waveform: Tensor, lengths: Lengths) -> Batch:
        batch = given_waveforms(waveform, lengths)
        warn_if_misread(batch)
        return Batch(batch.data, batch.lengths, batch.data.dtype, batch.single)  # int16 gives float32

    def forward(self, waveform: Tensor, lengths: Lengths = None, warp: Warp = None) -> tuple[Tensor, Tensor]:
        """The features and frame counts. ``warp``, one VTLN factor or one for each row, replaces the layer's."""
        batch = self._checked(waveform, lengths)
        counts = self._framing.frame_counts(batch.lengths)
        warp = self._drawn_warp(batch.data) if warp is None else warp

        def apply(name: str, x: Tensor) -> Tensor:
            return call(getattr(self, name), x, counts)

        def dtype_before(*later: nn.Module | None) -> torch.dtype:
            """Only the last step may round to half precision."""
            return batch.dtype if all(layer is None for layer in later) else computing_dtype(batch.dtype)

        both = self._channels_and_energy(batch.data, counts, warp, apply, lambda energy, frames: energy)
        x = self._statics(both, counts, dtype_before(self.static, self._cmn, self._deltas, self.normalize))
        x = apply("_cmn", apply("static", x))
        if self._deltas is not None:
            windows = DeltaWindows(self._delta_halves, dropped=int(self._drops_energy))
            x = _ops.DELTAS(x, counts, windows, dtype_before(self.normalize))
        x = apply("normalize", x)
        if self.normalize is not None or (self.static is not None and self._deltas is None):
            x = zero_padding(x, counts)  # a slot may hold a module that writes to the padding
        return batch.restore(x), counts[0] if batch.single else counts

    def spectrum(self, waveform: Tensor, lengths: Lengths = None, mel: bool = False) -> tuple[Tensor, Tensor]:
        """The FFT magnitudes, or with ``mel`` the channels' amplitudes, without any slot; and the frame counts."""
        batch = self._checked(waveform, lengths)
        counts = self._framing.frame_counts(batch.lengths)
        power = mel and self.use_power
        x, _ = _split_energy(self._analyse(batch.data, counts, power, self._weights(batch.data, None) if mel else None))
        return batch.restore(safe_sqrt(x) if power else x.contiguous()), counts[0] if batch.single else counts

    def fit_filterbank(self, batches: Batches, sync: bool = True) -> Self:
        """Derive the ``"pca"`` filter bank from ``(waveform, lengths)`` batches, over all ranks if ``sync``."""
        if self.pca_bank is None:
            raise ValueError("filterbank must be 'pca' for fit_filterbank")
        total = Moments.none(0)
        for waveform, lengths, _ in unpack(batches):
            for row in valid_rows(*self.spectrum(waveform, lengths)):
                total = total.merge(Moments.of(row.square() if self.use_power else row, covariance=True))
        total = merged(from_all_ranks(total, sync))
        if total.total < 2:
            raise ValueError("batches must hold at least two frames")
        self.pca_bank.derive(total, self._triangles.host[0])
        return self

    @property
    def lookahead(self) -> int | None:
        if self._energy_scale is not None:
            return None
        return total_lookahead(self._cmn, self._deltas, *(getattr(self, name) for name in _SLOTS))

    def stream(
        self, chunk: Tensor, state: State | None = None, final: bool = False, warp: Warp = None
    ) -> tuple[Tensor, State]:
        """Samples in, frames out; otherwise as for every layer."""
        if self._cmn is not None or self._energy_scale is not None:
            raise self._cannot_stream()
        batch = self._checked(chunk, None).widened()
        samples = extend(state, "samples", batch.data)
        used = max(samples.shape[1] - self.frame_size + self.frame_shift, 0) // self.frame_shift * self.frame_shift
        new = {"samples": samples[:, used:].clone()}
        if warp is None and (warp := state.get("warp") if state else self._drawn_warp(samples)) is not None:
            new["warp"] = warp

        def match_energy(energy: Tensor, frames: int) -> Tensor:
            energy = extend(state, "energy", energy)  # it waits for the frames that the slots hold back
            new["energy"] = energy[:, frames:].clone()
            return energy[:, :frames]

        def apply(name: str, x: Tensor) -> Tensor:
            return stream_child(name, getattr(self, name), x, state, new, final)

        counts = torch.full_like(batch.lengths, used // self.frame_shift)
        both = self._channels_and_energy(samples, counts, warp, apply, match_energy)
        statics = apply("static", self._statics(both, torch.full_like(counts, both.shape[1]), both.dtype))
        x = apply("_deltas", statics)
        if self._drops_energy:
            x = torch.cat([x[..., : statics.shape[2] - 1], x[..., statics.shape[2] :]], 2)
        return batch.restore(apply("normalize", x)), {} if final else new
