"""The speech extractors of transformers, each with its defaults and with other settings, and real speech for them."""

import json
import warnings
from pathlib import Path

import pytest
import torch
import transformers
from kit import DATA
from torch.nn.utils.rnn import pad_sequence

from torchnorm.io import read_audio

SPEECH = read_audio(DATA / "julius" / "b.wav")[0]
ROWS = [SPEECH[3000:10037], SPEECH[9000:24999], 0.01 * SPEECH[20000:22400]]
TOLERANCE = 2e-3
_BY_BIN = {"feature_size": 40, "per_bin_mean": [-k / 9 for k in range(40)], "per_bin_stddev": [*range(1, 41)]}
_NARROW = {"sampling_rate": 8000, "n_fft": 256, "win_length": 200, "hop_length": 80}
_SHORT = {"chunk_length": 2, "feature_size": 40, "n_fft": 512, "hop_length": 100, "sampling_rate": 24000}
CHANGED = {
    "AST": [
        {"num_mel_bins": 40, "max_length": 220, "mean": -3, "std": 2, "sampling_rate": 8000},
        {"do_normalize": False},
    ],
    "Clvp": [
        {"feature_size": 20, "mel_norms": [-k / 4 for k in range(4, 24)], "default_audio_length": 1, "n_fft": 600}
    ],
    "CohereAsr": [{"dither": 1e-3, "feature_size": 40, **_NARROW}, {"dither": 0, "preemphasis": None}],
    "Dots3Note": [_SHORT],
    "FunAsrNano": [{"feature_size": 40, "frame_length": 32, "num_frames_lfr": 4, "stride_lfr": 3, "padding_value": 2}],
    "Gemma3nAudio": [
        {"frame_length_ms": 25, "hop_length_ms": 12, "fft_overdrive": False, "input_scale_factor": 0.01, **_BY_BIN}
    ],
    "Gemma4Audio": [
        {"frame_length_ms": 16, "preemphasis": 0.9, "max_frequency": 7000, "input_scale_factor": 4, **_BY_BIN},
    ],
    "GraniteSpeech": [{"n_mels": 40, "projector_window_size": 8, "projector_downsample_rate": 2, **_NARROW}],
    "GraniteSpeech5": [{"num_mel_bins": 40, "delta_win_length": 5, "logmel_floor_db": 5, **_NARROW}],
    "Inkling": [{"audio_token_duration_s": 0.02, "window_size_multiplier": 1.5, "n_fft": 512, "feature_size": 40}],
    "Lasr": [{"feature_size": 40, "win_length": 320, "n_fft": 320, "hop_length": 100, "sampling_rate": 24000}],
    "MossTranscribeDiarize": [_SHORT],
    "NemotronAsrStreaming": [{"feature_size": 40, "preemphasis": None, **_NARROW}],
    "OmniASR": [{"do_normalize": False, "sampling_rate": 8000, "padding_value": 0.5}],
    "Parakeet": [{"feature_size": 128, "preemphasis": None}, {"feature_size": 40, **_NARROW}],
    "Phi4Multimodal": [
        {"feature_size": 40, "mel_min_frequency": 50, "mel_max_frequency": 3800, "preemphasis": 0.5, **_NARROW},
        {"audio_feat_stride": 2, "audio_compression_rate": 3, "audio_downsample_rate": 2},
    ],
    "Qwen3ASR": [{"n_window": 35, "min_length": 3000, **_SHORT}],
    "SeamlessM4T": [
        {"padding_value": 1},
        {"num_mel_bins": 40, "feature_size": 40, "stride": 3, "sampling_rate": 22050},
    ],
    "Speech2Text": [
        {"num_mel_bins": 40, "feature_size": 40, "sampling_rate": 8000, "normalize_vars": False},
        {"normalize_means": False, "padding_value": 3},
        {"do_ceptral_normalize": False},
    ],
    "SpeechT5": [{"do_normalize": True}],
    "VoxtralRealtime": [{"global_log_mel_max": 3, "feature_size": 40, "n_fft": 512, "hop_length": 100}],
    "Wav2Vec2": [{"do_normalize": False, "sampling_rate": 8000}, {"return_attention_mask": True, "padding_value": 1}],
    "Whisper": [{"feature_size": 128, "chunk_length": 1}, _SHORT],
}
every_extractor = pytest.mark.parametrize(
    ("name", "options"),
    [
        pytest.param(name, options, id=f"{name}-{number}")
        for name, changes in CHANGED.items()
        for number, options in enumerate([{}, *changes])
    ],
)


def saved(folder, name, **options):
    """The real extractor, which has written its file."""
    with warnings.catch_warnings(action="ignore"):  # of its empty filters
        extractor = getattr(transformers, f"{name}FeatureExtractor")(**options)
    [path] = extractor.save_pretrained(folder)
    if name == "Phi4Multimodal":  # it reads the band of its filters from the file, but does not write it
        Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | options))
    return extractor


def written(folder, name, **settings):
    path = folder / "preprocessor_config.json"
    path.write_text(json.dumps({"feature_extractor_type": f"{name}FeatureExtractor", **settings}))
    return path


def padded(rows):
    return pad_sequence(rows, batch_first=True, padding_value=torch.nan), [len(row) for row in rows]


def called(extractor, rows, **options):
    """As a collator calls it: padded, and with the mask that the model takes."""
    name = type(extractor).__name__.removesuffix("FeatureExtractor")
    arrays = [row.numpy().copy() for row in rows]
    if name == "GraniteSpeech":
        return extractor(arrays)
    if name in ("Speech2Text", "SpeechT5", "Wav2Vec2"):
        options["padding"] = True
    if name in ("Lasr", "Qwen3ASR", "Whisper"):
        options["return_attention_mask"] = True
    return extractor(arrays, sampling_rate=extractor.sampling_rate, return_tensors="pt", **options)
