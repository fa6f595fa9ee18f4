"""The extractors of models that take the samples themselves."""

from typing import ClassVar

import torch

from ...._ops.plain.framing import next_power_of_two
from ..model_file import SLANEY, Layers, Spec, layer
from .extractor import Analysed, Extractor, Inputs, Settings, filled, mask_of


class Wav2Vec2(Extractor):
    defaults: ClassVar[Settings] = {"do_normalize": True, "return_attention_mask": False}

    def layers(self) -> Layers:
        return [layer("Standardize", sample_rate=self.settings.sampling_rate, normalize=self.settings.do_normalize)]

    def inputs(self, batch: Analysed) -> Inputs:
        inputs = {"input_values": filled(batch.x, batch.samples, self.settings.padding_value)}
        if self.settings.return_attention_mask:  # the others were trained without one, and do worse with it
            inputs["attention_mask"] = mask_of(batch.samples, batch.width, torch.int32)
        return inputs


class SpeechT5(Wav2Vec2):
    defaults: ClassVar[Settings] = {
        "do_normalize": False,
        "return_attention_mask": True,
        "num_mel_bins": 80,
        "hop_length": 16,  # in milliseconds, like the next
        "win_length": 64,
        "win_function": "hann_window",
        "fmin": 80,
        "fmax": 7600,
        "mel_floor": 1e-10,
    }

    def target(self) -> Spec:
        """The spectrogram that its models for synthesis learn to give."""
        s = self.settings
        size = s.win_length * s.sampling_rate // 1000
        return layer(
            "LogMel",
            sample_rate=s.sampling_rate,
            n_fft=next_power_of_two(size),
            frame_length=size,
            hop_length=s.hop_length * s.sampling_rate // 1000,
            window=s.win_function.removesuffix("_window"),
            n_mels=s.num_mel_bins,
            f_min=s.fmin,
            f_max=s.fmax,
            power=1,
            log="log10",
            floor=s.mel_floor,
            **SLANEY,
        )


class OmniASR(Extractor):
    defaults: ClassVar[Settings] = {"do_normalize": True}

    def layers(self) -> Layers:
        s = self.settings
        return [layer("Standardize", eps=1e-5, sample_rate=s.sampling_rate, normalize=s.do_normalize)]

    def inputs(self, batch: Analysed) -> Inputs:
        return {
            "input_values": filled(batch.x, batch.samples, self.settings.padding_value)[:, None],
            "padding_mask": mask_of(batch.samples, batch.width, torch.int32),
        }
