"""Where ``AddNoise`` and ``Reverb`` get their recordings: tensors in memory, or a ``SoundBank`` on disk."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._core import checks
from .._core.arguments import Checks, KeptAs
from .._core.batch import Batch, as_waveforms
from .._core.constants import Constant
from .._core.declaration import Declaration
from .._core.internals import is_concrete
from .._core.layer import Layer
from .._core.memory import is_untracked
from .._core.random import Augmentation, Draws, pick
from .._formats.audio.bank_file import open_files
from .._ops.plain.mixing import Stretches
from .sound_bank import SoundBank, Sources, is_sources

Recordings = SoundBank | Sources | Tensor | Sequence[Tensor]


class _Unstated(int):
    """The default sample rate, which gives way to that of a bank."""


DEFAULT_RATE = _Unstated(16000)


def _checked_rate(name: str, rate: Any) -> float:
    return rate if isinstance(rate, _Unstated) else checks.sample_rate(name, rate)


def start_within(size: Tensor, length: Tensor | int, draw: Tensor) -> Tensor:
    """Where a stretch of ``length`` starts in a clip of ``size``. It has no seam if the clip is long enough."""
    return (draw * torch.where(size >= length, size - length + 1, size)).long()


class Sounds(Layer):
    """Recordings to draw from. It is a module so that its constants follow their layer to a device."""

    def settled_rate(self, rate: float) -> float:
        """The sample rate of a layer that was given ``rate`` and these recordings."""
        return rate

    @property
    def recordings(self) -> SoundBank | Sequence[Tensor]:
        raise NotImplementedError

    @property
    def sizes(self) -> list[int]:
        raise NotImplementedError

    @property
    def longest(self) -> int:
        raise NotImplementedError

    def uniform(self, source: Draws, count: int, x: Tensor) -> Tensor:
        """Draws for the rows of ``x``, on the device that chooses among the recordings."""
        raise NotImplementedError

    def stretches(self, which: Tensor, where: Tensor, batch: Batch, width: int) -> Stretches:
        """One for each row, of at most ``width``. ``which`` and ``where`` are draws from :meth:`uniform`."""
        raise NotImplementedError

    def name_of(self, index: int) -> str | int:
        return index


class InMemory(Sounds):
    def __init__(self, name: str, recordings: Any) -> None:
        super().__init__()
        is_one = isinstance(recordings, Tensor) and recordings.ndim == 1
        clips = [recordings] if is_one else list(recordings)
        if not clips or not all(isinstance(clip, Tensor) and clip.ndim == 1 and len(clip) for clip in clips):
            raise ValueError(
                f"{name} must be a SoundBank, paths, or one or more finite, non-empty waveforms of shape (samples,)"
            )
        samples = torch.cat([as_waveforms(clip.detach()).data[0].float() for clip in clips])
        self._pool = Constant(name, samples, torch.float32)
        checks.finite_tensor(name, self._pool.host)
        self._sizes = Constant(name, [len(clip) for clip in clips], torch.int64)
        self._firsts = Constant(name, self._sizes.host.cumsum(0) - self._sizes.host, torch.int64)
        self._longest = max(map(len, clips))

    @property
    def recordings(self) -> Sequence[Tensor]:
        return self._pool.host.split(self.sizes)

    @property
    def sizes(self) -> list[int]:
        return self._sizes.host.tolist()

    @property
    def longest(self) -> int:
        return self._longest

    def uniform(self, source: Draws, count: int, x: Tensor) -> Tensor:
        return source.uniform(count, x)

    def stretches(self, which: Tensor, where: Tensor, batch: Batch, width: int) -> Stretches:
        sizes = self._sizes.on(which)
        clip = pick(which, len(sizes))
        size = sizes[clip]
        start = start_within(size, batch.lengths, where)
        return Stretches(self._pool.on(which), self._firsts.on(which)[clip], size, start)


@torch.library.custom_op("torchnorm::bank_windows", mutates_args=())
def _traced_windows(key: str, starts: Tensor, width: int, device: torch.device) -> Tensor:
    """A traced graph must not hold the mapped file as a tensor, so it finds the file by its key."""
    return open_files[key].windows(starts, width, device)


@_traced_windows.register_fake
def _(key: str, starts: Tensor, width: int, device: torch.device) -> Tensor:
    return starts.new_empty(starts.shape[0], width, dtype=torch.float32)


class OnDisk(Sounds):
    """The host chooses and sends a window of the padded length. Only the device knows how much of it a row needs."""

    bank: SoundBank

    def __init__(self, name: str, source: Any) -> None:
        super().__init__()
        self._name = name
        self._source = source

    def settled_rate(self, rate: float) -> float:
        """Paths become a bank only here, when their rate is known."""
        if is_sources(self._source):
            self._source = SoundBank(self._source, rate)  # type: ignore[arg-type]
        self.bank = self._source
        if isinstance(rate, _Unstated):
            return _Unstated(self.bank.sample_rate)
        if self.bank.sample_rate != rate:
            raise ValueError(
                f"sample_rate is {rate:g}, but the SoundBank in {self._name} is at {self.bank.sample_rate} Hz: "
                "make the bank at the rate of the speech"
            )
        return rate

    @property
    def recordings(self) -> SoundBank:
        return self.bank

    @property
    def sizes(self) -> list[int]:
        return self.bank._file.index.sizes

    @property
    def longest(self) -> int:
        return self.bank._file.longest

    def name_of(self, index: int) -> str:
        return self.bank._file.index.files[index]

    def extra_repr(self) -> str:
        return repr(self.bank)

    def uniform(self, source: Draws, count: int, x: Tensor) -> Tensor:
        if x.is_cuda and is_concrete(x) and torch.cuda.is_current_stream_capturing():
            raise RuntimeError(
                "a CUDA graph cannot capture a SoundBank, which is read on the host at every step: "
                "augment before the captured part, or give the recordings as tensors"
            )
        return source.uniform_on_host(count, x)

    def stretches(self, which: Tensor, where: Tensor, batch: Batch, width: int) -> Stretches:
        file = self.bank._file
        clip = pick(which, len(file.sizes))
        size = file.sizes[clip]
        lengths = batch.lengths
        if is_untracked(batch.data):  # so no graph keeps the whole file, and no hook copies it
            return Stretches(file.samples(), file.firsts[clip], size, start_within(size, lengths, where))
        # The same draw starts a shorter stretch later, but never ends it later: all lie inside the longest one.
        skipped = torch.minimum(start_within(size, width, where), size - width).clamp_min(0)
        kept_size = size.clamp_max(width)
        begin = file.firsts[clip] + skipped
        span: Any = torch.sym_min(width, file.sample_count)
        starts = begin.clamp_max(file.sample_count - span)
        if is_concrete(starts):
            windows = file.windows(starts, span, lengths.device)
        else:
            windows = _traced_windows(file.key, starts, span, lengths.device)
        first = torch.arange(starts.shape[0], device="cpu") * span + (begin - starts)
        first, size, kept_size, skipped = sent(torch.stack([first, size, kept_size, skipped]), lengths)
        start = (start_within(size, lengths, sent(where, lengths)) - skipped).clamp_min(0)
        return Stretches(sent(windows, lengths).flatten(), first, kept_size, start)


def sent(values: Tensor, x: Tensor) -> Tensor:
    """``values`` on the device of ``x``. Only CUDA is known to be safe when the host does not wait for the copy."""
    return values.to(x.device, non_blocking=x.is_cuda)


def _sounds_of(name: str, recordings: Recordings) -> Sounds:
    is_on_disk = isinstance(recordings, SoundBank) or is_sources(recordings)
    return OnDisk(name, recordings) if is_on_disk else InMemory(name, recordings)


RECORDINGS = KeptAs("_sounds", _sounds_of)
"""The check of the argument that holds the recordings."""


class WithSounds(Augmentation):
    """An augmentation that draws recordings, and has their sample rate."""

    _checks: ClassVar[Checks] = {**Augmentation._checks, "sample_rate": KeptAs("_sample_rate", _checked_rate)}
    _sounds: Sounds
    _sample_rate: float

    def _derive(self, before: Mapping[str, Any]) -> None:
        self._sample_rate = self._sounds.settled_rate(self._sample_rate)
        if isinstance(old := before.get("_sounds"), InMemory):
            self._sounds.to(old._pool.device)

    def _declared_with_rate(self, is_measured_in_time: bool) -> Declaration:
        """A bank has a rate of its own. With tensors, only a measurement in seconds or hertz depends on one."""
        has_rate = is_measured_in_time or isinstance(self._sounds, OnDisk)
        return super()._declaration()._replace(sample_rate=self.sample_rate if has_rate else None)

    @property
    def sample_rate(self) -> float:
        """That of the waveforms, and of the recordings."""
        return float(self._sample_rate)
