"""The features of a model from its toolkit's YAML, against that toolkit."""

import io
import json
import shutil
import sys
import tarfile

import numpy as np
import pytest
import torch
import torchaudio
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st
from kit import DATA, assert_close
from torch.nn.utils.rnn import pad_sequence

import torchnorm as tn
from torchnorm.cli import main
from torchnorm.io import FileFormatError, from_pretrained, load_config, read_audio, read_features, to_config

TOOLKITS = DATA / "toolkits"
AUDIO = read_audio(DATA / "julius" / "a.wav")[0][4000:10037]
TOLERANCE = 2e-3
FBANK = "compute_features: !new:speechbrain.lobes.features.Fbank\n"
NORMALIZATION = "!new:speechbrain.processing.features.InputNormalization"


def features_of(layer):
    """Of the second row of a padded batch."""
    batch = pad_sequence([AUDIO.repeat(2), AUDIO], batch_first=True, padding_value=torch.nan)
    y, counts = layer(batch, [2 * len(AUDIO), len(AUDIO)])
    return y[1, : counts[1]]


def written(folder, text, name="config.yaml"):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text(text if isinstance(text, str) else yaml.safe_dump(text))
    return folder / name


@pytest.mark.filterwarnings("error", "ignore:.* has empty mel filters")
@pytest.mark.parametrize("name", sorted(path.stem for path in TOOLKITS.glob("*.yaml")))
def test_espnet_nemo_and_funasr(name):
    """``make_features.py`` has run each toolkit on these files."""
    layer = load_config(TOOLKITS / f"{name}.yaml")
    assert_close(features_of(layer), np.load(TOOLKITS / "features.npz")[name], TOLERANCE)
    rebuilt = load_config(to_config(layer)).eval()
    rebuilt.load_state_dict(layer.state_dict())
    assert torch.equal(features_of(rebuilt), features_of(layer))


def test_statistics_are_found_where_published_models_have_them(tmp_path, monkeypatch):
    expected = np.load(TOOLKITS / "features.npz")
    config = written(tmp_path, (TOOLKITS / "espnet_global.yaml").read_text(), "espnet/exp/asr_train/config.yaml")
    written(tmp_path, "lm: transformer", "espnet/exp/lm_train/config.yaml")
    with pytest.raises(FileFormatError, match=r"feats_stats.npz, are missing: put that file beside it"):
        load_config(config)
    assert load_config(config, normalize=None).normalize is None
    (place := tmp_path / "espnet/exp/asr_stats_raw_en_bpe300/train").mkdir(parents=True)
    shutil.copy(TOOLKITS / "feats_stats.npz", place)
    assert_close(features_of(from_pretrained(tmp_path / "espnet")), expected["espnet_global"], TOLERANCE)

    config = written(tmp_path, (TOOLKITS / "funasr_stacked.yaml").read_text().replace("stacked.mvn", "null"))
    with pytest.raises(FileFormatError, match=r"has no am\.mvn beside it.*normalize=None"):
        load_config(config)
    assert len(load_config(config, normalize=None)) == 2
    shutil.copy(TOOLKITS / "stacked.mvn", tmp_path / "am.mvn")
    assert_close(features_of(from_pretrained(tmp_path)), expected["funasr_stacked"], TOLERANCE)

    monkeypatch.chdir(tmp_path)
    tn.io.write_audio("a.wav", AUDIO, 16000)
    assert main(["extract", "a.wav", "--config", "config.yaml", "--out", "out", "--format", "npy"]) == 0
    assert_close(read_features("out/a.npy"), expected["funasr_stacked"], TOLERANCE)


def test_what_espnets_scripts_would_add_to_a_recipe_is_not_guessed(tmp_path):
    recipe = written(tmp_path, "encoder_conf: {output_size: 256}\nencoder_conf: {num_blocks: 12}")
    with pytest.raises(FileFormatError, match="it names no normalize"):
        load_config(recipe)
    layer = load_config(recipe, normalize=tn.CMVN(norm_vars=False))
    assert torch.equal(features_of(layer), features_of(load_config("espnet", normalize=tn.CMVN(norm_vars=False))))
    layer = load_config(written(tmp_path, "frontend_conf: {fs: 44.1k}\nnormalize: global_mvn"))
    assert layer.sample_rate == 44100
    with pytest.raises(RuntimeError, match="not fitted"):
        features_of(layer)


def as_wenet_does(function, stacks=False, **options):
    x = getattr(torchaudio.compliance.kaldi, function)(AUDIO[None] * 32768, **options)
    if stacks:
        x = torch.cat([x[:1].expand(3, -1), x, x[-1:].expand(3, -1)]).unfold(0, 7, 6).mT.flatten(1)
    return x


WENET = {
    "fbank": (
        {"resample_conf": {"resample_rate": 8000}, "fbank_conf": {"num_mel_bins": 40, "frame_shift": 8, "dither": 1.0}},
        {"cmvn": "global_cmvn", "cmvn_conf": {"cmvn_file": "data/train/global_cmvn", "is_json_cmvn": True}},
        lambda: as_wenet_does("fbank", num_mel_bins=40, frame_shift=8, sample_frequency=8000),
    ),
    "mfcc, version 2": (
        {"feats_type": "mfcc", "mfcc_conf": {"num_mel_bins": 40, "high_freq": -400}},
        {"cmvn_file": "/elsewhere/global_cmvn"},
        lambda: as_wenet_does("mfcc", num_mel_bins=40, num_ceps=40, high_freq=-400),
    ),
    "paraformer": (
        {"fbank_conf": {"window_type": "hamming"}},
        {"model": "paraformer", "cmvn": "global_cmvn", "cmvn_conf": {"cmvn_file": "global_cmvn"}},
        lambda: as_wenet_does("fbank", stacks=True, window_type="hamming"),
    ),
    "first layout": (
        {"max_length": 40960},
        {"raw_wav": True, "cmvn_file": "global_cmvn", "collate_conf": {"feature_extraction_conf": {"mel_bins": 30}}},
        lambda: as_wenet_does("fbank", num_mel_bins=30),
    ),
}


@pytest.mark.parametrize("name", WENET)
def test_wenet(tmp_path, name):
    dataset, others, reference = WENET[name]
    x = reference().double()
    sums = {"mean_stat": x.sum(0).tolist(), "var_stat": x.square().sum(0).tolist(), "frame_num": len(x)}
    written(tmp_path, json.dumps(sums), "global_cmvn")
    written(tmp_path, {"encoder_conf": {}, "dataset_conf": dataset, **others}, "train.yaml")
    assert_close(features_of(from_pretrained(tmp_path)), (x - x.mean(0)) / x.std(0, correction=0), TOLERANCE)
    assert_close(features_of(from_pretrained(tmp_path, normalize=None)), x, TOLERANCE)


@pytest.mark.parametrize("pads", [False, True])
def test_whisper_in_wenet_and_funasr(tmp_path, pads):
    expected = features_of(load_config("whisper_v3", pad_to=480000 if pads else None))
    options = {"num_mel_bins": 128, "padding": 0, "pad_or_trim": pads}
    wenet = {"dataset_conf": {"feats_type": "log_mel_spectrogram", "log_mel_spectrogram_conf": options}, "cmvn": None}
    funasr = {"frontend": "WhisperFrontend", "frontend_conf": {"whisper_model": "large-v3", "do_pad_trim": pads}}
    for config in (wenet, funasr):
        assert torch.equal(features_of(load_config(written(tmp_path, config))), expected)


SPEECHBRAIN = {
    "conformer": f"""
n_fft: 512
sizes: {{window: 32}}
normalize: {NORMALIZATION}
    norm_type: global
    update_until_epoch: 4
{FBANK}    n_fft: !ref <n_fft>
    n_mels: 80
    win_length: !ref <sizes[window]>
pretrainer: !new:speechbrain.utils.parameter_transfer.Pretrainer
    loadables: {{normalizer: !ref <normalize>}}
    paths: {{normalizer: !ref <n_fft>/saved.ckpt}}
""",
    "speakers": f"""
sample_rate: 8000
{FBANK}    sample_rate: !ref <sample_rate>
    f_min: 100
    f_max: !ref <sample_rate> // 2 - 300
    n_fft: 256
    n_mels: 24
    hop_length: 12.5
    deltas: True
normalize: {NORMALIZATION}
    norm_type: sentence
    std_norm: False
mean_var_norm_emb: {NORMALIZATION}
""",
    "defaults": f"{FBANK}normalize: {NORMALIZATION}\n    norm_type: sentence\n",
}


@pytest.mark.parametrize("name", SPEECHBRAIN)
def test_speechbrain(tmp_path, name, forget_speechbrain):
    from hyperpyyaml import load_hyperpyyaml

    theirs = load_hyperpyyaml(io.StringIO(SPEECHBRAIN[name]))
    theirs["normalize"](theirs["compute_features"](AUDIO.flip(0)[None] / 3))
    theirs["normalize"]._save(tmp_path / "saved.ckpt")
    written(tmp_path, SPEECHBRAIN[name], "hyperparams.yaml")
    expected = theirs["normalize"].eval()(theirs["compute_features"](AUDIO[None]))[0]
    assert_close(features_of(from_pretrained(tmp_path)), expected, TOLERANCE)


RECIPE = f"""
n_mels: 24
folder: !PLACEHOLDER
{FBANK}    n_mels: !ref <n_mels>
normalize: {NORMALIZATION}
    norm_type: global
modules: {{compute_features: !ref <compute_features>, normalize: !ref <normalize>}}
checkpointer: !new:speechbrain.utils.checkpoints.Checkpointer
    checkpoints_dir: !ref <folder>/save
    recoverables: {{normalizer: !ref <normalize>}}
"""


def test_the_folder_that_speechbrains_training_saves(tmp_path, forget_speechbrain, monkeypatch):
    import speechbrain
    from hyperpyyaml import load_hyperpyyaml

    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(speechbrain.utils.logger, "setup_logging", lambda *arguments: None)
    results = tmp_path / "results"
    overrides = {"folder": str(results)}
    speechbrain.create_experiment_directory(results, written(tmp_path, RECIPE), overrides, save_env_desc=False)
    assert "*id00" in (results / "hyperparams.yaml").read_text()
    with pytest.raises(RuntimeError, match="not fitted"):
        features_of(from_pretrained(results))
    theirs = load_hyperpyyaml(RECIPE, overrides)

    def trained_on(audio):
        theirs["normalize"].train()(theirs["compute_features"](audio[None]))
        return theirs["normalize"].eval()(theirs["compute_features"](AUDIO[None]))[0]

    expected = trained_on(AUDIO.flip(0) / 3)
    first, _ = (theirs["checkpointer"].save_checkpoint().path for _ in range(2))
    assert_close(features_of(from_pretrained(results)), expected, TOLERANCE)
    later = trained_on(AUDIO * 2)
    last = theirs["checkpointer"].save_checkpoint().path
    with pytest.raises(FileFormatError, match="3 checkpoints have different statistics: give from_pretrained"):
        from_pretrained(results)
    assert_close(features_of(from_pretrained(first)), expected, TOLERANCE)
    assert_close(features_of(from_pretrained(last)), later, TOLERANCE)
    shutil.copy(last / "normalizer.ckpt", results)
    assert_close(features_of(from_pretrained(results)), later, TOLERANCE)


def test_audio_is_taken_at_the_recipes_rate_even_where_its_fbank_has_another(tmp_path, forget_speechbrain):
    from hyperpyyaml import load_hyperpyyaml

    text = f"sample_rate: 8000\n{FBANK}"
    layer = load_config(written(tmp_path, text))
    assert layer.sample_rate == 8000
    assert_close(features_of(layer), load_hyperpyyaml(text)["compute_features"](AUDIO[None])[0], TOLERANCE)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_a_nemo_archive(tmp_path, mode, monkeypatch):
    config = next(TOOLKITS.glob("nemo*.yaml"))
    expected = np.load(TOOLKITS / "features.npz")[config.stem]
    path = tmp_path / "model.nemo"
    with tarfile.open(path, mode) as archive:
        archive.add(TOOLKITS / "features.npz", "./model_weights.ckpt")
        archive.add(config, "./model_config.yaml")

    def snapshot_download(name, revision, allow_patterns):
        return tmp_path if "*.nemo" in allow_patterns else tmp_path / "nothing"

    monkeypatch.setattr("huggingface_hub.snapshot_download", snapshot_download)
    for layer in (load_config(path), *map(from_pretrained, (path, tmp_path, "on/the-hub"))):
        assert_close(features_of(layer), expected, TOLERANCE)
    flags = ["--config", str(path), "--out", str(tmp_path / "out")]
    assert main(["extract", str(DATA / "julius" / "a.wav"), *flags]) == 0
    for content in (path.read_bytes()[:5000], b"version https://git-lfs.github.com/spec/v1"):
        path.write_bytes(content)
        with pytest.raises(FileFormatError, match=r"model\.nemo: it is truncated, or no tar"):
            load_config(path)
    with tarfile.open(path, mode) as archive:
        archive.add(config, "other.yaml")
    with pytest.raises(FileFormatError, match="holds no model_config"):
        load_config(path)


def test_wespeaker(tmp_path):
    fbank = {"num_mel_bins": 40, "frame_shift": 8, "frame_length": 25, "dither": 1.0}
    dataset = {"resample_rate": 8000, "num_frms": 200, "fbank_args": fbank, "spec_aug": False}
    x = as_wenet_does("fbank", num_mel_bins=40, frame_shift=8, sample_frequency=8000, window_type="hamming")
    centred = x - x.mean(0)
    cases = [({}, centred), ({"cmvn": False}, x), ({"cmvn_args": {"norm_var": True}}, centred / x.std(0))]
    for more, expected in cases:
        written(tmp_path, {"model": "CAMPPlus", "data_type": "shard", "dataset_args": dataset | more})
        assert_close(features_of(from_pretrained(tmp_path)), expected, TOLERANCE)


def test_funasrs_cam_plus_plus_does_not_use_the_front_end_that_it_names(tmp_path):
    x = torchaudio.compliance.kaldi.fbank(AUDIO[None], num_mel_bins=80)
    written(tmp_path, "model: CAMPPlus\nfrontend: WavFrontend\nfrontend_conf: {fs: 16000}")
    assert_close(features_of(from_pretrained(tmp_path)), x - x.mean(0), TOLERANCE)


@pytest.mark.parametrize(
    "text",
    [
        "class_path: strangers_module.Layer",
        "class_path: Sequential\ninit_args: {layers: [{class_path: strangers_module.Layer, name: a}]}",
        "class_path: LogMel\ninit_args: {normalize: {class_path: strangers_module.Layer}}",
        "normalize: null\nfrontend_conf: {window: {class_path: strangers_module.Layer}}",
        '{"feature_extractor_type": "FunAsrNanoFeatureExtractor", "window": [{"class_path": "strangers_module.A"}]}',
    ],
)
def test_a_models_files_import_nothing(tmp_path, monkeypatch, text):
    monkeypatch.syspath_prepend(tmp_path)
    written(tmp_path, "raise SystemExit", "strangers_module.py")
    path = written(tmp_path, text)
    calls = [lambda: from_pretrained(tmp_path, sample_rate=8000), lambda: tn.io.model_inputs(path)]
    for call in calls if text.startswith("class_path") else [*calls, lambda: load_config(path)]:
        with pytest.raises(FileFormatError, match=r"it names strangers_module\..*only torchnorm's layers"):
            call()


def test_a_folder_may_hold_our_own_configuration(tmp_path):
    chain = tn.Sequential(tn.LogMel(normalize=tn.CMVN()), torch.nn.Identity())
    tn.io.save_config(tmp_path / "config.yaml", chain)
    assert torch.equal(features_of(from_pretrained(tmp_path)), features_of(chain))


def test_tags_are_data(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    written(tmp_path, "", "users_module.py")
    folder = tmp_path / "made"
    text = (
        f"a: !apply:os.mkdir ['{folder}']\nb: !!python/object/apply:os.mkdir ['{folder}']\nc: !new:users_module.Model\n"
    )
    assert load_config(written(tmp_path, f"{text}data: !PLACEHOLDER\n{FBANK}")).n_mels == 40
    assert not folder.exists() and "users_module" not in sys.modules


def nemo(settings):
    return f"model:\n  preprocessor: {{_target_: a.AudioToMelSpectrogramPreprocessor, {settings}}}"


REFUSED = {
    "frontend: s3prl": "frontend is 's3prl'",
    "frontend: null\ninput_size: 83": "frontend is None",
    "frontend: default\ninput_size: 83": "input_size is 83",
    "frontend_conf: {normalized: true}": "frontend_conf.normalized is True",
    "frontend_conf: {frontend_conf: {use_wpe: true}}": "use_wpe is True",
    "frontend_conf: {hop: 160}": "frontend_conf.hop is a setting that torchnorm does not know",
    "frontend_conf: {n_fft: many}": "frontend_conf.n_fft must be a number",
    "frontend: default\nspeech_volume_normalize: 1.0": "speech_volume_normalize is 1.0",
    "frontend: default\nnormalize: other": "normalize is 'other'",
    "dataset_conf: {feats_type: w2vbert_fbank}": "feats_type is 'w2vbert_fbank'",
    "dataset_conf: {fbank_conf: {}, context_expansion: true}": "context_expansion is True",
    "collate_conf: {feature_extraction_conf: {using_pitch: true}}": "using_pitch is True",
    "preprocessor: {_target_: a.AudioToMFCCPreprocessor}": "AudioToMFCCPreprocessor",
    nemo("frame_splicing: 3"): "frame_splicing is 3",
    nemo("exact_pad: true"): "exact_pad is True",
    nemo("normalize: all_features"): "normalize is 'all_features'",
    nemo("features: '${model.width}'"): "features refers to model.width, which has no value",
    nemo("features: '${model.preprocessor.features}'"): "features refers to",
    f"{FBANK}    context: True": "compute_features.context is True",
    f"{FBANK}    requires_grad: True": "requires_grad is True",
    f"{FBANK}    filter_shape: gaussian": "filter_shape is 'gaussian'",
    f"{FBANK}    n_mels: !PLACEHOLDER": "n_mels must be a number",
    f"{FBANK}    n_mels: !ref 9 ** 9 ** 9": "n_mels must be a number",
    f"{FBANK}norm: {NORMALIZATION}\n    norm_type: batch": "norm.norm_type is 'batch'",
    f"{FBANK}a: {NORMALIZATION}\nb: {NORMALIZATION}": "any of a, b",
    f"{FBANK}norm: !new:speechbrain.processing.features.GlobalNorm": "GlobalNorm",
    "compute_features: !new:speechbrain.lobes.features.MFCC": "MFCC",
    "model: !new:speechbrain.lobes.models.Wav2Vec2": "must have one speechbrain.lobes.features.Fbank",
    "dataset_args: {frontend: s3prl}": "dataset_args.frontend is 's3prl'",
    "dataset_args: {aug_prob: 0.6}": "dataset_args.fbank_args is None",
    "dataset_args: {fbank_args: {}}\ndata_type: feat": "data_type is 'feat'",
    "epochs: 3": "describes neither a layer",
}


@pytest.mark.parametrize("text", REFUSED)
def test_what_cannot_be_followed_is_refused_by_name(tmp_path, text):
    with pytest.raises(FileFormatError, match=f"config.yaml: .*{REFUSED[text]}"):
        load_config(written(tmp_path, text))


ODD_VALUES = ["null", "[]", "[1]", "{a: 1}", "-1", "0", "0.5", "true", "x", "''", ".nan", "!ref <x>", "'${a}'", "1e30"]


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(st.data())
def test_any_value_gives_a_layer_or_names_the_file(tmp_path_factory, data):
    texts = [yaml.safe_dump(yaml.safe_load(path.read_text())) for path in sorted(TOOLKITS.glob("*.yaml"))]
    texts += [yaml.safe_dump({"dataset_conf": dataset, **others}) for dataset, others, _ in WENET.values()]
    lines = data.draw(st.sampled_from([*texts, *SPEECHBRAIN.values()])).strip().split("\n")
    place = data.draw(st.integers(0, len(lines) - 1))
    lines[place] = f"{lines[place].partition(':')[0]}: {data.draw(st.sampled_from(ODD_VALUES))}"
    path = written(tmp_path_factory.getbasetemp(), "\n".join(lines))
    try:
        assert isinstance(load_config(path), torch.nn.Module)
    except FileFormatError as error:
        assert str(path) in str(error)


def test_overrides_reach_the_outermost_layer_or_a_chains_front_end():
    assert load_config({"class_path": "ARMA"}, order=3).order == 3
    front, stack = load_config("funasr", dither=0.1, log_mel=tn.RASTA())
    assert (front.dither, type(front.log_mel), stack.frames) == (0.1, tn.RASTA, 7)
    front, stack, last = load_config(TOOLKITS / "funasr_vad.yaml", normalize={"class_path": "CMVN"}, num_mel_bins=30)
    assert (front.num_features, front.normalize, type(last)) == (30, None, tn.CMVN)
    with pytest.raises(FileFormatError, match="hop"):
        load_config("whisper", hop=3)
