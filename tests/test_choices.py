"""``OneOf``, ``Copies`` and ``Crop``, in Python and in ``torchnorm augment``."""

import json

import pytest
import scipy.stats
import torch
import torchaudio
from kit import assert_close, noise
from torch import nn

import torchnorm as tn
from torchnorm.cli import main

X = 0.1 * noise(6, 300)
LENGTHS = torch.tensor([300, 250, 0, 299, 120, 1])


def nested():
    inner = tn.OneOf(tn.Gain(), tn.Sequential(tn.Crop(100), tn.Gain(p=0.5)), weights=[1, 2], p=0.8)
    return tn.Copies(tn.OneOf(inner, tn.SpeedPerturb(), nn.Identity()), tn.Copies(tn.Gain(), keep_original=False))


def test_branches_are_drawn_by_their_weights_for_each_row():
    torch.manual_seed(0)
    result = tn.OneOf(*map(tn.Gain, (20, 40, 60, 80)), weights=[1, 0, 3, 0], p=0.8).run(torch.ones(5000, 9))
    powers = result.x[:, 0].log10().round().long()
    counts = powers.bincount(minlength=5)
    assert counts[2] == counts[4] == 0 and scipy.stats.chisquare(counts[[0, 1, 3]], [1000, 1000, 3000]).pvalue > 0.01
    assert torch.equal(powers, (result.draws[""]["branch"] + 1) * result.draws[""]["applied"])
    assert torch.equal(result.draws["2"]["applied"], powers == 3)


def test_on_the_cpu_a_branch_gets_only_its_rows():
    layer = tn.OneOf(tn.Gain(), tn.Gain())
    seen = []
    for branch in layer.layers:
        branch.register_forward_pre_hook(lambda module, inputs: seen.append(len(inputs[0])))
    result = layer.run(noise(50, 20))
    assert seen == result.draws[""]["branch"].bincount().tolist()


@pytest.mark.parametrize("seed", range(3))
def test_running_all_rows_as_a_gpu_does_gives_the_same(seed):
    layer = nested()
    results = []
    for each in (layer, torch.compile(layer, fullgraph=True, backend="eager")):
        x = torch.where(torch.arange(300) < LENGTHS[:, None], X, torch.nan).requires_grad_()
        torch.manual_seed(seed)
        y, counts = each(x, LENGTHS)
        results.append((y, counts, *torch.autograd.grad(y.square().sum(), x)))
    torch.testing.assert_close(*results)
    assert results[0][2].isfinite().all()


def test_copies_stand_one_after_another_and_eval_keeps_the_batch():
    layer = tn.Copies(tn.Gain(20), tn.Crop(400, "repeat"))
    y, counts = layer(X[:2], [300, 200])
    assert counts.tolist() == [300, 200, 300, 200, 400, 400] and not y[1, 200:].any()
    assert_close(y[2:4], 10 * y[:2], 1e-6)
    assert torch.equal(y[5], X[1, :200].repeat(2))
    assert layer(X[0])[0].shape == (3, 400) and layer(X[:, None])[0].shape == (18, 1, 400)
    assert torch.equal(layer.eval()(X)[0], X)


def test_a_crop_starts_anywhere_inside_its_row():
    torch.manual_seed(0)
    y, counts = tn.Crop(10)(torch.arange(30.0).expand(3000, 30), [19] * 3000)
    assert (counts == 10).all() and (y.diff() == 1).all()
    assert y.max() == 18 and scipy.stats.chisquare(y[:, 0].long().bincount()).pvalue > 0.01


def test_a_module_that_fails_on_no_rows_may_be_a_branch():
    there_and_back = nn.Sequential(torchaudio.transforms.Resample(2, 1), torchaudio.transforms.Resample(1, 2))
    assert torch.equal(tn.OneOf(there_and_back, nn.Identity(), weights=[0, 1])(X), X)


def test_a_branch_that_no_row_draws_still_gives_its_weights_a_gradient():
    layer = tn.OneOf(nn.Linear(3, 3), nn.Identity(), weights=[0, 1])
    layer(noise(2, 9, 3)).sum().backward()
    assert not layer.layers[0].weight.grad.any()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tn.OneOf(tn.Channel(), tn.Channel(sample_rate=8000)), "at 16000 Hz, but Channel has 8000 Hz"),
        (lambda: tn.Sequential(tn.Copies(tn.Channel()), tn.KaldiFrontEnd(8000)), "Copies gives audio at 16000 Hz"),
        (lambda: tn.OneOf(tn.Gain(), tn.SpecAugment()), "SpecAugment takes features"),
        (lambda: tn.Sequential(tn.LogMel(), tn.OneOf(tn.Gain())), "OneOf takes waveforms"),
        (lambda: tn.OneOf(tn.Gain(), tn.LogMel()), "branch 1 of OneOf must give what it takes"),
        (lambda: tn.Copies(tn.Resample(16000, 8000)), "branch 0 of Copies must give what it takes"),
        (lambda: tn.OneOf(tn.Copies(tn.Gain())), "put the OneOf inside the Copies"),
        (lambda: tn.OneOf(tn.Gain(), weights=[1, 2]), "one for each of the 1 layers"),
        (lambda: tn.OneOf(tn.Gain(), weights=[0]), "a number above 0"),
        (lambda: tn.OneOf([tn.Gain()]), "unpack a list"),
        (lambda: tn.Copies(), "at least one layer"),
    ],
)
def test_containers_are_checked_as_chains_are(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()(X)


def test_a_change_of_a_branch_or_of_the_weights_takes_effect():
    layer = tn.OneOf(tn.Channel(), tn.Gain(20), weights=[1, 0])
    chain = tn.Sequential(layer, tn.LogMel())
    chain(X)
    layer.weights = [0, 1]
    assert_close(layer(X), 10 * X, 1e-6)
    layer.layers[0].sample_rate = 8000
    with pytest.raises(ValueError, match="8000 Hz"):
        chain(X)


def test_nested_containers_go_through_yaml(tmp_path):
    tn.io.save_config(tmp_path / "a.yaml", nested())
    results = []
    for layer in (nested(), tn.io.load_config(tmp_path / "a.yaml")):
        torch.manual_seed(0)
        results.append(layer(X, LENGTHS))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_augment_writes_each_copy_with_its_own_draws(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tn.io.write_audio("speech/a.wav", 0.05 * noise(4000), 8000)
    layers = [tn.Crop(1000), tn.Copies(tn.OneOf(tn.Gain(), tn.Gain()), tn.Crop(300)), tn.Gain()]
    tn.io.save_config("chain.yaml", tn.Sequential(*layers))
    command = ["augment", "speech", "--config", "chain.yaml", "--out", "out", "--copies", "2"]
    assert main(command) == 0
    text = (tmp_path / "out/draws.jsonl").read_text()
    records = [json.loads(line) for line in text.splitlines()]
    assert [record["output"] for record in records] == [f"a-{k}.wav" for k in range(1, 7)]
    assert [each["layer"] for each in records[1]["draws"]] == ["Crop", "Copies", "OneOf", "Gain", "Gain"]
    starts = [record["draws"][0]["start"] for record in records]
    assert len(set(starts[:3])) == len(set(starts[3:])) == 1 and starts[0] != starts[3]
    assert len({record["draws"][-1]["db"] for record in records}) == 6
    for record in records:
        start = sum(each.get("start", 0) for each in record["draws"])
        gain = 10 ** (sum(each.get("db", 0) for each in record["draws"]) / 20) * record["gain"]
        expected = gain * tn.io.read_audio("speech/a.wav")[0][start:][: record["samples"]]
        assert (tn.io.read_audio(f"out/{record['output']}")[0] - expected).abs().max() <= 2**-15
    before = (tmp_path / "out/a-5.wav").read_bytes()
    (tmp_path / "out/a-5.wav").unlink()
    assert main(command) == 0 and (tmp_path / "out/a-5.wav").read_bytes() == before
