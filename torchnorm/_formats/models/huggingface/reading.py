"""Finding the extractor in ``preprocessor_config.json`` or ``processor_config.json``."""

from typing import Any

from ...files import FileFormatError
from ..model_file import ModelFile
from . import kaldi, magnitudes, parakeet, waveforms, whisper
from .extractor import Extractor

NESTED = ("feature_extractor", "audio_processor")
"""Where ``processor_config.json`` has the extractor's settings."""
_KINDS: list[type[Extractor]] = [
    *(kaldi.AST, kaldi.FunAsrNano, kaldi.Lasr, kaldi.Phi4Multimodal, kaldi.SeamlessM4T, kaldi.Speech2Text),
    *(magnitudes.Gemma3nAudio, magnitudes.Gemma4Audio, magnitudes.Inkling),
    *(parakeet.CohereAsr, parakeet.NemotronAsrStreaming, parakeet.Parakeet),
    *(waveforms.OmniASR, waveforms.SpeechT5, waveforms.Wav2Vec2),
    *(whisper.Clvp, whisper.Dots3Note, whisper.GraniteSpeech, whisper.GraniteSpeech5),
    *(whisper.MossTranscribeDiarize, whisper.Qwen3ASR, whisper.VoxtralRealtime, whisper.Whisper),
]
EXTRACTORS = {kind.__name__: kind for kind in _KINDS}
"""By their names in transformers, without the ending."""
_ENDING = "FeatureExtractor"


def is_its_file(document: dict[Any, Any]) -> bool:
    return bool({"feature_extractor_type", "processor_class", "feature_size", *NESTED} & document.keys())


def _name_from_keys(section: dict[str, Any]) -> str | None:
    """The oldest files, such as that of wav2vec2-base-960h, do not name their extractor."""
    if "do_ceptral_normalize" in section:
        return "Speech2Text"
    return "Wav2Vec2" if section.get("feature_size") == 1 and "do_normalize" in section else None


def extractor_of(file: ModelFile) -> Extractor:
    section = next((file.document[key] for key in NESTED if isinstance(file.document.get(key), dict)), file.document)
    name = section.get("feature_extractor_type") or _name_from_keys(section)
    if name is None:
        raise FileFormatError(file.path, "it has no feature_extractor_type: give the model's preprocessor_config.json")
    if (kind := EXTRACTORS.get(name.removesuffix(_ENDING))) is None:
        raise file.refusal(
            "feature_extractor_type", name, f"the known ones are those of {', '.join(sorted(EXTRACTORS))}"
        )
    return kind(file, section)
