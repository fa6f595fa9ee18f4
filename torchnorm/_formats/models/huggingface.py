"""The feature extractors of transformers. They keep any key that they are given, so unknown ones have no effect."""

import math
from typing import Any

from ..files import FileFormatError
from .model_file import Features, ModelFile, Spec, layer

NESTED = ("feature_extractor", "audio_processor")
"""Where ``processor_config.json`` has the extractor's settings."""
SLANEY = {"mel_scale": "slaney", "norm": "slaney"}
NEMO_GUARD = 2.0**-24


def whisper_front(sample_rate: int, n_fft: int, hop_length: int, n_mels: int, **more: Any) -> Spec:
    compression = {"log": "log10", "top_db": 80, "scale": 0.25, "offset": 1.0}
    framing = {"sample_rate": sample_rate, "n_fft": n_fft, "hop_length": hop_length, "drop_last_frame": True}
    return layer("LogMel", n_mels=n_mels, **framing, **SLANEY, **compression, **more)


def nemo_front(**more: Any) -> Spec:
    usual = {"periodic": False, "pad_mode": "constant", "drop_last_frame": True, "log_offset": NEMO_GUARD}
    return layer("LogMel", **usual | SLANEY | more)


def _settings(file: ModelFile, section: Any, only: dict[str, Any] | None = None, **defaults: Any) -> Any:
    only = {"padding_side": "right", **(only or {})}
    return file.settings(section, "", {"sampling_rate": 16000, **defaults}, only, ignored=None)


def _whisper(file: ModelFile, section: Any) -> Features:
    only = {"padding_value": 0.0, "dither": 0.0}  # it pads the waveform, not the features
    s = _settings(file, section, only, feature_size=80, n_fft=400, hop_length=160, chunk_length=30)
    pad_to = round(s.chunk_length * s.sampling_rate)
    return Features(whisper_front(s.sampling_rate, s.n_fft, s.hop_length, s.feature_size, f_max=8000, pad_to=pad_to))


def _parakeet(file: ModelFile, section: Any) -> Features:
    s = _settings(file, section, feature_size=80, n_fft=512, hop_length=160, win_length=400, preemphasis=0.97)
    framing = {"n_fft": s.n_fft, "hop_length": s.hop_length, "win_length": s.win_length}
    front = nemo_front(sample_rate=s.sampling_rate, n_mels=s.feature_size, preemphasis=s.preemphasis or 0, **framing)
    return Features(front, lambda: layer("CMVN", correction=1))


def _speech2text(file: ModelFile, section: Any) -> Features:
    switches = dict.fromkeys(("do_ceptral_normalize", "normalize_means", "normalize_vars"), True)
    s = _settings(file, section, None, num_mel_bins=80, dither=0.0, **switches)
    front = layer("KaldiFrontEnd", sample_rate=s.sampling_rate, num_mel_bins=s.num_mel_bins, dither=s.dither)
    normalize = layer("CMVN", norm_vars=s.normalize_vars, mean_dims=None if s.normalize_means else 0)
    return Features(front, lambda: normalize if s.do_ceptral_normalize else None)


def _seamless(file: ModelFile, section: Any) -> Features:
    s = _settings(file, section, num_mel_bins=80, stride=2)

    def milliseconds(samples: int) -> float:
        """Its frames have the same number of samples at every rate. Kaldi rounds down, so this rounds up."""
        return math.ceil(1e6 * samples / s.sampling_rate) / 1000

    framing = {"frame_length": milliseconds(400), "frame_shift": milliseconds(160)}
    return Features(
        layer("KaldiFrontEnd", sample_rate=s.sampling_rate, num_mel_bins=s.num_mel_bins, **framing),
        lambda: layer("CMVN", eps=1e-7, correction=1),
        layer("Stack", frames=s.stride, stride=s.stride, before=0, drop_last=True),
    )


def _wav2vec2(file: ModelFile, section: Any) -> Features:
    s = _settings(file, section, do_normalize=True)
    return Features(layer("Standardize", sample_rate=s.sampling_rate) if s.do_normalize else layer("Sequential"))


_EXTRACTORS = {
    "WhisperFeatureExtractor": _whisper,
    "ParakeetFeatureExtractor": _parakeet,
    "Speech2TextFeatureExtractor": _speech2text,
    "SeamlessM4TFeatureExtractor": _seamless,
    "Wav2Vec2FeatureExtractor": _wav2vec2,
}


def _name_from_keys(section: dict[str, Any]) -> str | None:
    """The oldest files, such as that of wav2vec2-base-960h, do not name their extractor."""
    if "do_ceptral_normalize" in section:
        return "Speech2TextFeatureExtractor"
    return "Wav2Vec2FeatureExtractor" if section.get("feature_size") == 1 and "do_normalize" in section else None


def read(file: ModelFile) -> Features:
    section = next((file.document[key] for key in NESTED if isinstance(file.document.get(key), dict)), file.document)
    name = section.get("feature_extractor_type") or _name_from_keys(section)
    if name is None:
        raise FileFormatError(file.path, "it has no feature_extractor_type: give the model's preprocessor_config.json")
    if name not in _EXTRACTORS:
        raise file.refusal("feature_extractor_type", name, f"the known ones are {', '.join(_EXTRACTORS)}")
    return _EXTRACTORS[name](file, section)
