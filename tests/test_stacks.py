"""The layers inside transformers, Lightning and TorchScript."""

import io
import subprocess
import sys

import lightning
import pytest
import torch
from kit import CORPUS, DATA, WIDTH, assert_close, front_end, noise, run
from lightning.pytorch.callbacks import EMAWeightAveraging, WeightAveraging
from safetensors.torch import load_file, save_file
from torch.utils.data import DataLoader
from zoo import CASES

import torchnorm as tn

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


@pytest.fixture
def pretrained(monkeypatch, tmp_path):
    """A model class that holds every layer."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    from transformers import PretrainedConfig, PreTrainedModel

    statistics = tn.io.Statistics(torch.tensor([1.0, 2.0]), torch.tensor([4.0, 9.0]))
    tn.io.write_statistics(tmp_path / "cmvn", statistics)

    class Config(PretrainedConfig):
        model_type = "every_layer"

    class Model(PreTrainedModel):
        config_class = Config

        def __init__(self, config):
            super().__init__(config)
            self.head = torch.nn.Linear(WIDTH, 2)
            self.zoo = torch.nn.ModuleDict({name: case.construct() for name, case in CASES.items()})
            self.from_file = tn.GlobalCMVN.from_file(tmp_path / "cmvn")
            self.post_init()

    return Model, Config


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_save_pretrained_and_from_pretrained(pretrained, dtype, tmp_path):
    kind, config = pretrained
    model = kind(config())
    for name, case in CASES.items():
        case.fit and case.fit(model.zoo[name], CORPUS)
    model.save_pretrained(tmp_path)
    loaded = kind.from_pretrained(tmp_path, dtype=dtype).train()
    model.to(dtype)
    for name, case in CASES.items():
        assert torch.equal(run(loaded.zoo[name], case.input(2, 20)), run(model.zoo[name], case.input(2, 20))), name
    assert not loaded.zoo["map_cold"].fitted
    torch.export.export(loaded.zoo["global"], (CASES["global"].input(2, 20),))


def test_layers_that_the_checkpoint_lacks_are_as_they_were_built(pretrained, tmp_path):
    kind, config = pretrained
    built = kind(config())
    built.save_pretrained(tmp_path)
    head = {key: value for key, value in load_file(tmp_path / "model.safetensors").items() if key.startswith("head")}
    save_file(head, tmp_path / "model.safetensors")
    torch.use_deterministic_algorithms(True)  # the memory that the loader leaves unset then holds NaN
    try:
        loaded = kind.from_pretrained(tmp_path)
    finally:
        torch.use_deterministic_algorithms(False)
    for key, value in built.state_dict().items():
        assert torch.equal(loaded.state_dict()[key], value), key
    assert_close(loaded.from_file(torch.full((1, 2), 5.0)), [[2, 1]], 1e-7)
    with pytest.raises(RuntimeError, match="not fitted"):
        loaded.zoo["global"](torch.ones(3, WIDTH))


def test_safetensors_of_release_0_1_load_by_the_state_dict(tmp_path):
    release = DATA / "release-0.1"
    save_file(torch.load(release / "state.pt"), tmp_path / "model.safetensors")
    chain = tn.io.load_config(release / "config.yaml")
    chain.load_state_dict(load_file(tmp_path / "model.safetensors"))
    waveform = tn.io.read_audio(DATA / "julius" / "d.wav")[0][2000:6000]
    assert_close(chain(waveform)[0], tn.io.read_features(release / "features.htk"), 1e-3)


AUDIO = 0.1 * noise(4, 2, 300)


class Acoustic(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.front = front_end("MFCC", spectral=tn.MMSEEstimator(noise_frames=4), static=tn.HOCMN(3, 100, 10, 10))
        self.norm, self.live, self.net = tn.GlobalCMVN(3), tn.MAPCMN(3), torch.nn.Linear(3, 2)
        self.seen = []

    def on_fit_start(self):
        CASES["mmse"].fit(self.front.spectral, CORPUS)
        self.norm.fit(self.front(audio) for audio in AUDIO)

    def features(self, audio):
        return self.norm(*self.front(audio))

    def training_step(self, audio):
        self.seen.append(x := self.features(audio))
        self.live.update(x)
        return self.net(self.live(x).to(self.dtype)).square().mean()

    def validation_step(self, audio):
        self.seen.append(self.features(audio))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def trained(audio, **options):
    model, loader = Acoustic(), DataLoader(audio, None)
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, num_sanity_val_steps=0, **quiet, **options)
    trainer.fit(model, loader, loader)
    return model


@pytest.mark.parametrize("callback", [WeightAveraging, EMAWeightAveraging])
def test_lightnings_weight_averaging(callback):
    plain, averaged = trained(AUDIO), trained(AUDIO, callbacks=[callback()])
    assert_close(torch.stack(averaged.seen), torch.stack(plain.seen), 1e-5)
    assert_close(averaged.features(AUDIO[0]), plain.features(AUDIO[0]), 1e-5)
    assert averaged.live.fitted and averaged.live(plain.seen[0]).isfinite().all()


def test_bf16_true_warns_of_floats_and_leaves_int16_exact():
    with pytest.warns(UserWarning, match="only 8 bits"):
        trained(AUDIO, precision="bf16-true")
    samples = (AUDIO * 32768).short()
    assert torch.equal(trained(samples, precision="bf16-true").seen[0], trained(samples).seen[0])


class Encoder(torch.nn.Module):
    def __init__(self, norm):
        super().__init__()
        self.norm = norm

    def forward(self, x: torch.Tensor, lengths: torch.Tensor | None = None):
        return self.norm(x, lengths)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("options", [{}, {"norm_vars": False}, {"mean_dims": 2}])
def test_global_cmvn_under_torchscript(options):
    model = Encoder(tn.GlobalCMVN(WIDTH, **options).fit(CORPUS))
    file = io.BytesIO()
    torch.jit.save(torch.jit.script(model), file)
    scripted = torch.jit.load(io.BytesIO(file.getvalue()))
    x, lengths = CASES["global"].input(2, 9), torch.tensor([9, 4])
    padded = x.masked_fill(torch.arange(9)[:, None] >= lengths[:, None, None], torch.nan)
    for inputs in ((x,), (x[0],), (padded, lengths), (padded.double(), lengths), (padded.half(), lengths)):
        assert scripted(*inputs).dtype == inputs[0].dtype
        assert_close(scripted(*inputs), model(*inputs), 1e-6)
    assert_close(scripted.norm(padded, [9, 4]), model(padded, lengths), 1e-6)
    for bad, message in (
        ((x[..., :1],), "num_features"),
        ((x, lengths / 9), "fractions"),
        ((x, lengths + 1), "from 0"),
    ):
        with pytest.raises(torch.jit.Error, match=message):
            scripted(*bad)
    with pytest.raises(torch.jit.Error, match="not fitted"):
        torch.jit.script(tn.GlobalCMVN(WIDTH))(x)


FORK = """
import os, signal, sys, torch
torch.set_num_threads(3)
{before}
x = torch.randn(16, 2000, 40).sin()
if os.fork() == 0:
    signal.alarm(60)
    import torchnorm
    {work}
    os._exit(0)
sys.exit(os.wait()[1] != 0 or not x.cos().isfinite().all() or torch.get_num_threads() != 3)
"""


@pytest.mark.parametrize(
    ("before", "work"),
    [
        ("import torchnorm", "torchnorm.HOCMN()(torchnorm.CMVN()(x))"),  # HOCMN runs PyTorch's own threads
        ("import torchnorm", "x.sum(1)"),  # new threads that set up PyTorch together
        ("", "torchnorm.CMVN()(x)"),
    ],
)
def test_the_child_of_a_fork_is_the_first_to_use_a_layer(before, work):
    subprocess.run([sys.executable, "-c", FORK.format(before=before, work=work)], check=True, timeout=200)
