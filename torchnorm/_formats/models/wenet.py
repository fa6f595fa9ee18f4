"""WeNet's ``train.yaml``."""

from typing import Any

from .huggingface.whisper import whisper_front
from .model_file import Layers, ModelFile, Normalization, Spec, layer

_FBANK = {"num_mel_bins": 23, "frame_length": 25, "frame_shift": 10, "dither": 0.0, "window_type": "povey"}
_CEPSTRA = {"num_ceps": 40, "low_freq": 20.0, "high_freq": 0.0}
_WHISPER = {"n_fft": 400, "hop_length": 160, "num_mel_bins": 80, "pad_or_trim": False, "max_duration": 30}
_STACKING_MODELS = ("paraformer", "sensevoice_small")  # they stack 7 frames every 6, and normalize the stacks


def _first_layout(file: ModelFile, collate: Any) -> tuple[Spec, int]:
    """That of the models of 2021."""
    file.settings(file.document, "", {}, {"raw_wav": True}, ignored=None)
    section = file.settings(collate, "collate_conf", {"feature_extraction_conf": None}, ignored=None)
    defaults = {"mel_bins": 80, "frame_length": 25, "frame_shift": 10, "resample": 16000}
    only = {"feature_type": "fbank", "using_pitch": False}
    s = file.settings(section.feature_extraction_conf, "feature_extraction_conf", defaults, only)
    framing = {"sample_rate": s.resample, "frame_length": s.frame_length, "frame_shift": s.frame_shift}
    return layer("KaldiFrontEnd", num_mel_bins=s.mel_bins, **framing), s.mel_bins


def _front_and_width(file: ModelFile, dataset: dict[str, Any]) -> tuple[Spec, int]:
    rate = file.settings(dataset.get("resample_conf"), "resample_conf", {"resample_rate": 16000}).resample_rate
    file.settings(dataset, "dataset_conf", {}, {"context_expansion": False, "frame_skip": 1}, ignored=None)
    kind = dataset.get("feats_type", "fbank")
    name = f"{kind}_conf"
    if kind == "log_mel_spectrogram":
        s = file.settings(dataset.get(name), name, _WHISPER, {"padding": 0})
        pad_to = s.max_duration * rate if s.pad_or_trim else None
        return whisper_front(rate, s.n_fft, s.hop_length, s.num_mel_bins, pad_to=pad_to), s.num_mel_bins
    if kind not in ("fbank", "mfcc"):
        raise file.refusal("dataset_conf.feats_type", kind)
    s = file.settings(dataset.get(name), name, _FBANK | (_CEPSTRA if kind == "mfcc" else {}))
    width = s.num_ceps if kind == "mfcc" else s.num_mel_bins
    return layer("KaldiFrontEnd", sample_rate=rate, kind=kind, **vars(s)), width


def read(file: ModelFile) -> Layers:
    defaults = {"collate_conf": None, "dataset_conf": None, "model": None, "cmvn": None, "cmvn_conf": None}
    top = file.settings(file.document, "", defaults | {"cmvn_file": None}, ignored=None)
    front, width = (
        _first_layout(file, top.collate_conf) if top.collate_conf else _front_and_width(file, top.dataset_conf)
    )
    stack = [layer("Stack", frames=7, stride=6)] if top.model in _STACKING_MODELS else []

    def normalize() -> Spec | None:
        if isinstance(top.model, dict) and "cmvn" in top.model:  # as in WeKws
            raise file.refusal("model.cmvn", top.model["cmvn"])
        if top.cmvn not in (None, "global_cmvn"):
            raise file.refusal("cmvn", top.cmvn)
        if top.cmvn is None and top.cmvn_file is None:  # before version 3, the file alone was named
            return None
        s = file.settings(top.cmvn_conf, "cmvn_conf", {"cmvn_file": top.cmvn_file}, ignored=("is_json_cmvn",))
        return file.statistics(s.cmvn_file, 7 * width if stack else width)

    return [front, *stack, Normalization(normalize)]
