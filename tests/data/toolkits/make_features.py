"""Writes the statistics and the features with ESPnet 202611, NeMo 3.0.0 and FunASR 1.4.16. Run it in this folder."""

from pathlib import Path

import numpy as np
import soundfile
import torch
import yaml
from espnet2.asr.frontend.default import DefaultFrontend
from espnet2.layers.global_mvn import GlobalMVN
from espnet2.layers.utterance_mvn import UtteranceMVN
from funasr.frontends.wav_frontend import WavFrontend
from nemo.collections.asr.modules.audio_preprocessing import AudioToMelSpectrogramPreprocessor

AUDIO = torch.from_numpy(soundfile.read("../julius/a.wav", dtype="float32")[0])[None, 4000:10037]
LENGTHS = torch.tensor([AUDIO.shape[1]])


def by_espnet(config):
    x, counts = DefaultFrontend(**config["frontend_conf"]).eval()(AUDIO, LENGTHS)
    if config["normalize"] == "global_mvn":
        return GlobalMVN("feats_stats.npz")(x, counts)
    return UtteranceMVN(**config["normalize_conf"])(x, counts)


def by_nemo(config):
    section = config.get("model", config)["preprocessor"]
    options = {name: value for name, value in section.get("params", section).items() if name != "_target_"}
    if "model" in config:
        options |= {"sample_rate": config["model"]["sample_rate"], "dither": 1e-5}
    x, counts = AudioToMelSpectrogramPreprocessor(**options).eval().get_features(AUDIO, LENGTHS)
    return x.mT, counts


def by_funasr(config):
    x, counts = WavFrontend(**config["frontend_conf"] | {"dither": 0.0})(AUDIO, LENGTHS)
    return UtteranceMVN()(x, counts) if "normalize" in config else (x, counts)


def component(name, values):
    return f"<{name}> 70 70\n<LearnRateCoef> 0 [ {' '.join(f'{value:.4f}' for value in values)} ]\n"


mean = np.linspace(-9, -4, 24)
np.savez("feats_stats.npz", count=100, sum=100 * mean, sum_square=100 * (mean**2 + np.linspace(2, 9, 24)))
steps = component("AddShift", np.linspace(-9, -15, 70)) + component("Rescale", np.linspace(0.1, 0.3, 70))
Path("stacked.mvn").write_text(f"<Nnet>\n{steps}</Nnet>\n")
features = {}
for path in sorted(Path().glob("*.yaml")):
    compute = {"espnet": by_espnet, "nemo": by_nemo, "funasr": by_funasr}[path.stem.partition("_")[0]]
    x, counts = compute(yaml.safe_load(path.read_text()))
    features[path.stem] = x[0, : counts[0]].numpy()
np.savez_compressed("features.npz", **features)
