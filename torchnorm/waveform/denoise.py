"""Running a spectral layer from waveform to waveform."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Batch, Lengths, as_waveforms, check_level, zero_padding
from .._core.calling import Slot
from .._core.chain import Flow, Link, declaration_of, links_of
from .._core.declaration import ON_WAVEFORMS, Declaration, Domain
from .._core.layer import Layer
from .._core.pieces import Piece
from .._core.resolving import resolved
from .._core.streaming import Call, State
from .._ops.plain.framing import frame_geometry
from ._denoise_steps import LiveStep, advance, next_frames
from ._resynthesis import Resynthesis


def _checked_layer(name: str, layer: Any) -> nn.Module:
    if not isinstance(layer, nn.Module):
        raise TypeError(f"{name} must be an nn.Module, got {layer!r}")
    return layer


def _resynthesis(sample_rate: float, frame_ms: float, shift_ms: float, preemphasis: float, dry: float) -> Resynthesis:
    geometry = frame_geometry(sample_rate, frame_ms, shift_ms)
    return Resynthesis(*geometry, checks.fraction("preemphasis", preemphasis), checks.fraction("dry", dry))


def denoise(
    x: Tensor,
    lengths: Lengths = None,
    *,
    spectral: Callable[[Tensor, Tensor], Tensor],
    sample_rate: float = 16000,
    frame_ms: float = 25.0,
    shift_ms: float = 10.0,
    preemphasis: float = 0.97,
    dry: float = 0.0,
) -> Tensor:
    """Clean the spectrum of each waveform, and turn the result back into a waveform.

    The layer is :class:`torchnorm.Denoise`.

    Args:
        x: The waveforms, ``(batch, samples)`` or ``(samples,)``, as floats in [-1, 1] or as int16.
        lengths: The number of valid samples in each row. None means that there is no padding.
        spectral: A function of the magnitudes, ``(batch, time, bins)``, and of their frame counts. It returns the
            cleaned magnitudes.
        sample_rate: The sample rate of the waveforms, in Hz.
        frame_ms: The length of a frame, in milliseconds.
        shift_ms: The step between frames, in milliseconds.
        preemphasis: The coefficient that is applied to the frames that ``spectral`` sees.
        dry: The share of the result that is the input itself.

    Returns:
        A tensor of the shape and dtype of ``x``, with 0 in the padding.

    Example:
        >>> x = torch.rand(1000) - 0.5
        >>> torch.allclose(torchnorm.functional.denoise(x, spectral=lambda p, _: p / 2), x / 2, atol=1e-5)
        True
    """
    batch = as_waveforms(x, lengths)
    resynthesis = _resynthesis(sample_rate, frame_ms, shift_ms, preemphasis, dry)
    if not callable(spectral):
        raise TypeError(f"spectral must be a function of magnitudes and frame counts, got {spectral!r}")
    if batch.empty:
        return x.clone()
    check_level(batch.data, batch.lengths)
    size, shift, lead = resynthesis.size, resynthesis.shift, resynthesis.lead
    # Mirroring the start, not padding it with zeros, keeps the noise estimate of the leading frames unbiased.
    padded = nn.functional.pad(batch.masked(), (0, size + shift))
    frames = torch.cat([padded[:, 1 : lead + 1].flip(1), padded], 1).unfold(1, size, shift)
    counts = torch.where(batch.lengths > 0, (batch.lengths + lead + shift - 1) // shift, 0)
    magnitudes = resynthesis.magnitudes(frames)
    y = resynthesis.samples(frames, magnitudes, spectral(magnitudes, counts))
    y = y[:, lead + torch.arange(batch.data.shape[1], device=x.device)]  # a slice would tie down an exported size
    return batch.restore(zero_padding(y, batch.lengths))


def streamed_magnitudes(layer: "Denoise", chunks: Iterable[tuple[Tensor, bool]]) -> Iterator[Tensor]:
    """What its spectral layer would get from a stream of these chunks, of which the last is marked."""
    resynthesis = layer._resynthesis()
    state: State = {}
    for chunk, final in chunks:
        call = Call(state, dict(state), final, together=True)
        yield resynthesis.magnitudes(next_frames(Piece(chunk, chunk.shape[1]), call, resynthesis).frames.data)
        state = call.next_state()


class Denoise(Layer):
    """Apply a spectral layer to waveforms, by weighted overlap-add with the noisy phase.

    The layer sees the magnitudes that :class:`FrontEnd` would give it, so one noise spectrum or one set of tables
    serves both. Its gain in each bin is then applied to the spectrum without pre-emphasis.

    It streams if its layer does, with a delay of one frame more than that one's.

    Args:
        spectral_layer: A layer for magnitudes, such as :class:`SpectralSubtraction` or :class:`MMSEEstimator`.
        sample_rate: As in :class:`FrontEnd`, like ``frame_ms``, ``shift_ms`` and ``preemphasis``.
        dry: The share of the result that is the input itself. Some of it hides the distortion from a recognizer.

    Shape:
        ``(batch, samples)`` or ``(samples,)``, in and out.

    Source:
        The resynthesis with the noisy phase of Boll, 1979.

    Example:
        >>> hiss = 0.1 * torch.randn(16000)
        >>> bool(torchnorm.Denoise(torchnorm.SpectralSubtraction())(hiss).std() < 0.07)
        True
    """

    _streaming_hint = "give it a layer that streams, such as SpectralSubtraction(noise_from='running')"
    _shown = ("sample_rate", "frame_ms", "shift_ms")
    _checks: ClassVar[Checks] = {
        "spectral_layer": _checked_layer,
        "sample_rate": checks.sample_rate,
        "frame_ms": checks.positive,
        "shift_ms": checks.positive,
        "preemphasis": checks.fraction,
        "dry": checks.fraction,
    }

    def __init__(
        self,
        spectral_layer: nn.Module,
        sample_rate: float = 16000,
        frame_ms: float = 25.0,
        shift_ms: float = 10.0,
        preemphasis: float = 0.97,
        dry: float = 0.0,
    ) -> None:
        super().__init__()
        frame_geometry(sample_rate, frame_ms, shift_ms)
        self.spectral_layer = spectral_layer
        self.sample_rate = sample_rate
        self.frame_ms = frame_ms
        self.shift_ms = shift_ms
        self.preemphasis = preemphasis
        self.dry = dry

    def _declaration(self) -> Declaration:
        size, shift, _ = frame_geometry(self.sample_rate, self.frame_ms, self.shift_ms)
        frames = declaration_of(self.spectral_layer).lookahead
        delay = None if frames is None else size - 1 + frames * shift
        return ON_WAVEFORMS._replace(sample_rate=self.sample_rate, delay=delay)

    def _resynthesis(self) -> Resynthesis:
        return _resynthesis(self.sample_rate, self.frame_ms, self.shift_ms, self.preemphasis, self.dry)

    def _slot(self) -> Slot:
        resynthesis = Link("the resynthesis", Declaration(Domain.SPECTRA))
        Flow(Domain.SPECTRA, "Denoise").through([*links_of(self.spectral_layer), resynthesis])
        return Slot("spectral_layer", self.spectral_layer)

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        return denoise(
            x,
            lengths,
            spectral=resolved(self, self._slot),
            sample_rate=self.sample_rate,
            frame_ms=self.frame_ms,
            shift_ms=self.shift_ms,
            preemphasis=self.preemphasis,
            dry=self.dry,
        )

    def _checked_chunk(self, chunk: Tensor, lengths: Lengths) -> Batch:
        resolved(self, self._slot)  # this checks that the layer fits
        batch = super()._checked_chunk(chunk, lengths)
        check_level(batch.data, batch.lengths)
        return batch

    def _new_live_step(self) -> LiveStep | None:
        rule = getattr(self.spectral_layer, "_live_rule", lambda: None)()
        return rule and LiveStep(self._resynthesis(), rule)

    def _advance(self, chunk: Piece, call: Call) -> Piece:
        live = resolved(self, self._new_live_step) if LiveStep.may_serve(chunk, call) else None
        if live is not None and (result := live.advance(chunk, call)) is not None:
            return result
        return advance(self.spectral_layer, self._resynthesis(), chunk, call, self.lookahead or 0)
