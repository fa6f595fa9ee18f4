"""WeSpeaker's ``config.yaml``."""

from typing import Any

from .model_file import Layers, ModelFile, Normalization, layer

_DATASET = {"resample_rate": 16000, "fbank_args": None, "cmvn": True, "cmvn_args": None}
_FBANK = {"num_mel_bins": 80, "frame_length": 25, "frame_shift": 10, "dither": 1.0}


def is_its_file(document: dict[Any, Any]) -> bool:
    return "dataset_args" in document


def read(file: ModelFile) -> Layers:
    only = {"frontend": "fbank", "mfcc_args": None}
    dataset = file.settings(file.document["dataset_args"], "dataset_args", _DATASET, only, ignored=None)
    if file.document.get("data_type") == "feat":
        raise file.refusal("data_type", "feat", "the features were computed by another program")
    if dataset.fbank_args is None:
        raise file.refusal("dataset_args.fbank_args", None, "the file must say which filter bank the model takes")
    fbank = file.settings(dataset.fbank_args, "dataset_args.fbank_args", _FBANK)
    s = file.settings(dataset.cmvn_args, "dataset_args.cmvn_args", {"norm_mean": True, "norm_var": False})
    cmvn = layer("CMVN", norm_vars=s.norm_var, mean_dims=None if s.norm_mean else 0, eps=1e-7, correction=1)
    front = layer("KaldiFrontEnd", sample_rate=dataset.resample_rate, window_type="hamming", **vars(fbank))
    return [front, Normalization(lambda: cmvn if dataset.cmvn else None)]
