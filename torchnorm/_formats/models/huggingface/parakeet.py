"""The extractors that compute NeMo's features."""

from typing import ClassVar

from ..model_file import Layers, Normalization, Spec, layer
from ..nemo import nemo_front
from .extractor import Analysed, Extractor, Inputs, Settings, mask_of, with_frames


class Parakeet(Extractor):
    defaults: ClassVar[Settings] = {
        "feature_size": 80,
        "n_fft": 512,
        "hop_length": 160,
        "win_length": 400,
        "preemphasis": 0.97,
    }
    even = ("n_fft", "sampling_rate")

    def _front(self, **more: float) -> Spec:
        s = self.settings
        framing = {"n_fft": s.n_fft, "hop_length": s.hop_length, "win_length": s.win_length}
        return nemo_front(
            sample_rate=s.sampling_rate, n_mels=s.feature_size, preemphasis=s.preemphasis or 0, **framing, **more
        )

    def layers(self) -> Layers:
        return [self._front(), Normalization(lambda: layer("CMVN", correction=1))]

    def inputs(self, batch: Analysed) -> Inputs:
        x = with_frames(batch.x, batch.width // self.settings.hop_length + 1)  # the last one is always masked
        return {"input_features": x, "attention_mask": mask_of(batch.counts, x.shape[1])}


class NemotronAsrStreaming(Parakeet):
    only: ClassVar[Settings] = {"mel_filters_dtype": "float32"}

    def layers(self) -> Layers:
        return [self._front()]


class CohereAsr(Parakeet):
    defaults: ClassVar[Settings] = {**Parakeet.defaults, "feature_size": 128, "dither": 1e-5, "max_audio_clip_s": 35.0}

    def longest(self) -> int:
        return round(self.settings.max_audio_clip_s * self.settings.sampling_rate)

    def layers(self) -> Layers:
        _, normalization = super().layers()
        return [self._front(fixed_dither=self.settings.dither), normalization]

    def inputs(self, batch: Analysed) -> Inputs:
        return {**super().inputs(batch), "audio_chunk_index": [(row, None) for row in range(batch.x.shape[0])]}
