"""The YAML of ESPnet, and of FunASR, which grew from it and has the same keys."""

import re
from functools import partial
from typing import Any

from ..files import FileFormatError
from .huggingface.whisper import whisper_front
from .model_file import Layers, ModelFile, Normalization, Spec, layer

_STFT = {"fs": "16k", "n_fft": 512, "win_length": None, "hop_length": 128, "window": "hann", "center": True}
_MEL = {"n_mels": 80, "fmin": None, "fmax": None, "htk": False}
_ONLY_FOR_STFT = {"normalized": False, "onesided": True, "apply_stft": True}
_KALDI = {"fs": 16000, "window": "hamming", "n_mels": 80, "frame_length": 25, "frame_shift": 10, "dither": 1.0}
_FUNASR = {"snip_edges": True, "upsacle_samples": True, "lfr_m": 1, "lfr_n": 1, "cmvn_file": None}  # it is spelled so
_FUNASR_STATISTICS = "am.mvn"
_WHISPER_SAMPLES = 480_000
_NOT_GIVEN = ""


def _hertz(rate: Any) -> Any:
    """ESPnet also writes ``16k``."""
    found = re.fullmatch(r"(\d+\.?\d*) ?([kK]?)", str(rate))
    return round(float(found[1]) * (1000 if found[2] else 1)) if found else rate


def _normalization(file: ModelFile, top: Any, width: int) -> Spec | None:
    kind = str(top.normalize).lower().replace("_", "")
    if kind in ("none", _NOT_GIVEN):
        return None
    if kind not in ("globalmvn", "utterancemvn"):
        raise file.refusal("normalize", top.normalize)
    defaults = {"norm_means": True, "norm_vars": kind == "globalmvn", "stats_file": None}
    s = file.settings(top.normalize_conf, "normalize_conf", defaults, ignored=("eps",))
    options = {"norm_vars": s.norm_vars, "mean_dims": None if s.norm_means else 0}
    return file.statistics(s.stats_file, width, **options) if kind == "globalmvn" else layer("CMVN", **options)


def _log_mel(file: ModelFile, top: Any) -> Layers:
    s = file.settings(top.frontend_conf, "frontend_conf", _STFT | _MEL | {"frontend_conf": None}, _ONLY_FOR_STFT)
    enhancement = {"use_wpe": False, "use_beamformer": False}
    file.settings(s.frontend_conf, "frontend_conf.frontend_conf", {}, enhancement, ignored=None)
    front = layer(
        "LogMel",
        sample_rate=_hertz(s.fs),
        n_fft=s.n_fft,
        hop_length=s.hop_length,
        win_length=s.win_length,
        n_mels=s.n_mels,
        f_min=s.fmin or 0,
        f_max=s.fmax,
        window=s.window or "boxcar",
        center=s.center,
        mel_scale="htk" if s.htk else "slaney",
        norm="slaney",
    )

    def normalize() -> Spec | None:
        if top.normalize == _NOT_GIVEN and top.frontend == "default":
            raise FileFormatError(
                file.path,
                "it names no normalize, which ESPnet's scripts set only when they train: give the config.yaml beside "
                "the trained model, add normalize to this file, or give load_config one",
            )
        return _normalization(file, top, s.n_mels)

    return [front, Normalization(normalize)]


def _funasr_normalization(file: ModelFile, top: Any, named: str | None, width: int) -> Spec | None:
    """FunASR prefers the file in the model's folder to the one that is named."""
    name = _FUNASR_STATISTICS if (file.path.parent / _FUNASR_STATISTICS).is_file() else named
    steps = [file.statistics(name, width)] if name else []
    if later := _normalization(file, top, width):
        steps.append(later)
    if not steps:
        remedy = "put that file there, or give load_config normalize=None if the model was trained without one"
        raise FileFormatError(file.path, f"it names no cmvn_file and has no {_FUNASR_STATISTICS} beside it: {remedy}")
    return layer("Sequential", layers=steps) if len(steps) > 1 else steps[0]


def _filter_bank(file: ModelFile, top: Any) -> Layers:
    s = file.settings(
        top.frontend_conf, "frontend_conf", _KALDI | _FUNASR, {}, ("filter_length_min", "filter_length_max")
    )
    is_online = top.frontend == "WavFrontendOnline"  # it takes two of the settings, and does not use them
    front = layer(
        "KaldiFrontEnd",
        sample_rate=s.fs,
        num_mel_bins=s.n_mels,
        frame_length=s.frame_length,
        frame_shift=s.frame_shift,
        window_type=s.window,
        dither=s.dither,
        snip_edges=s.snip_edges or is_online,
        scale=32768 if s.upsacle_samples or is_online else 1,
    )
    normalize = partial(_funasr_normalization, file, top, s.cmvn_file, s.n_mels * s.lfr_m)
    stack = [] if s.lfr_m == s.lfr_n == 1 else [layer("Stack", frames=s.lfr_m, stride=s.lfr_n)]
    return [front, *stack, Normalization(normalize)]


def _whisper(file: ModelFile, top: Any) -> Layers:
    defaults = {"n_mels": 80, "whisper_model": None, "do_pad_trim": True}
    s = file.settings(top.frontend_conf, "frontend_conf", defaults, {"fs": 16000}, ("permute", "filters_path"))
    n_mels = 128 if s.whisper_model in ("large", "large-v3") else s.n_mels
    front = whisper_front(16000, 400, 160, n_mels, pad_to=_WHISPER_SAMPLES if s.do_pad_trim else None)
    return [front, Normalization(lambda: _normalization(file, top, n_mels))]


def _cam_plus_plus() -> Layers:
    """This model computes its own features, whatever front end its file names."""
    front = layer("KaldiFrontEnd", num_mel_bins=80, scale=1)
    return [front, Normalization(lambda: layer("CMVN", norm_vars=False))]


_FRONT_ENDS = {
    **dict.fromkeys(("default", "DefaultFrontend", "EspnetFrontend"), _log_mel),
    **dict.fromkeys(("WavFrontend", "wav_frontend", "WavFrontendOnline"), _filter_bank),
    "WhisperFrontend": _whisper,
}


def read(file: ModelFile, section: dict[str, Any]) -> Layers:
    if file.document.get("model") == "CAMPPlus":
        return _cam_plus_plus()
    defaults = {"frontend": "default", "frontend_conf": None, "normalize": _NOT_GIVEN, "normalize_conf": None}
    top = file.settings(section, "", defaults, ignored=None)
    if top.frontend not in _FRONT_ENDS:
        raise file.refusal("frontend", top.frontend, f"the known ones are {', '.join(_FRONT_ENDS)}")
    if top.frontend == "default":  # with an input_size, the features were computed by another program
        file.settings(section, "", {}, {"input_size": None}, ignored=None)
    for where, part in (("", section), ("preprocessor_conf", section.get("preprocessor_conf"))):
        file.settings(part, where, {}, {"speech_volume_normalize": None}, ignored=None)
    return _FRONT_ENDS[top.frontend](file, top)
