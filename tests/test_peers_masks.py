"""The manual's table of other tools' SpecAugment settings, and our layers inside SpeechBrain's ``Augmenter``."""

import random
import re
from pathlib import Path

import interpreter
import pytest
import torch
from kit import assert_close, noise

import torchnorm as tn
from benchmarks.gpu.offline import name_of

SECTION = (Path(__file__).parents[1] / "docs" / "training.md").read_text().split("## Other tools' SpecAugment")[1]
ROWS = re.findall(r"(?m)^\| ([^|`]*) \| `(.*)` \| `(.*)` \|$", SECTION.split("\n## ")[0])


def nemos(freq_masks, time_masks, freq_width, time_width):
    """NeMo is too large to install. This draws as its documentation and its loop over the rows do."""

    def masked(x):
        for row in x:
            for axis, masks, widest in ((row.T, freq_masks, freq_width), (row, time_masks, int(len(row) * time_width))):
                for _ in range(masks):
                    start = random.randint(0, len(axis) - widest)
                    axis[start : start + random.randint(0, widest)] = 0
        return x

    return masked


def shares(layer, frames):
    """Those of the frames and of the channels that are masked. Many calls, as SpeechBrain draws one count for each."""
    outputs = (layer(1 + torch.rand(10, frames, 80)) for _ in range(120))
    masked = [((y.diff(dim=2) == 0).all(2).float().mean(), (y.diff(dim=1) == 0).all(1).float().mean()) for y in outputs]
    return torch.tensor(masked).mean(0)


@pytest.mark.parametrize("frames", [200, 1000])
@pytest.mark.parametrize("row", ROWS, ids=lambda row: row[0])
def test_the_masked_shares_are_the_peers(row, frames, forget_speechbrain):
    from lhotse.dataset import SpecAugment
    from speechbrain.augment.freq_domain import SpectrogramDrop

    tool, theirs, ours = row
    torch.manual_seed(0)
    random.seed(0)
    names = {"SpecAugment": SpecAugment, "SpectrogramAugmentation": nemos, "SpectrogramDrop": SpectrogramDrop}
    peer, layer = eval(theirs, names), eval(ours, {"tn": tn})
    peer.time_warp_factor = layer.time_warp = 0  # it is slow, and moves no mask
    expected = shares(peer, frames)
    assert expected.max() > 0.02
    assert ((shares(layer, frames) - expected).abs() <= 0.06 * expected).all(), tool


def test_the_table_has_each_tool():
    assert {row[0].split(",")[0] for row in ROWS} == {"Lhotse", "NeMo", "SpeechBrain"}


@pytest.mark.parametrize(
    "options", [{"time_total_share": 0.3}, {"time_masks": (1, 4), "time_width": (3, 9), "overhang": True}]
)
def test_the_kernel_draws_these_masks_too(options, triton_device):
    layer = tn.SpecAugment(**{"freq_masks": (0, 2), "time_masks": 5, "time_width": 7} | options, p=0.8)
    x, lengths = noise(12, 60, 20).to(triton_device), torch.arange(0, 60, 5, device=triton_device)
    torch.manual_seed(0)
    with interpreter.launches() as launched:
        y = layer(x, lengths)
    assert "draws._draw_masks" in map(name_of, launched)
    torch.manual_seed(0)
    assert_close(y, layer.run(x, lengths).x, 1e-6)


@pytest.mark.parametrize("parallel", [False, True])
def test_in_speechbrains_augmenter(parallel, forget_speechbrain):
    from speechbrain.augment.augmenter import Augmenter

    x, lengths = 0.1 * noise(3, 1000), torch.tensor([1000, 700, 333])
    layers = [tn.AddNoise(torch.ones(9), 10), tn.SpeedPerturb([0.8])]
    wrapped = [tn.compat.RelativeLengths(layer) for layer in layers]
    options = {"parallel_augment": parallel, "min_augmentations": 2, "max_augmentations": 2}
    y, found = Augmenter(augmentations=wrapped, **options)(x, lengths / 1000)
    expected, counts = (tn.Copies(*layers, keep_original=False) if parallel else tn.Sequential(*layers))(x, lengths)
    assert_close(y, expected, 1e-6)
    assert torch.equal((found * y.shape[1]).round().long(), counts)
    with pytest.raises(TypeError, match="must be shares"):
        wrapped[0](x, lengths)
