"""Seeded data, comparisons, and the records that describe a layer to the shared suites."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import torch

import torchnorm as tn
from torchnorm._core.random import RandomSource

DATA = Path(__file__).parent / "data"
WIDTH = 5


def noise(*shape, seed=1):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), device="cpu", dtype=torch.float32)


CORPUS = [(noise(3, 80, WIDTH).cumsum(1) * 0.3 + 2, [80, 60, 70])]
OTHER_CORPUS = [(noise(1, 90, WIDTH, seed=7).cumsum(1) * 0.4 + 3, [90])]
ROOM = noise(40) * 0.9 ** (torch.arange(40) - 9).abs()
ONES = torch.ones(WIDTH)


def fit(layer, corpus):
    layer.fit(corpus)


def update(layer, corpus):
    layer.update(*corpus[0])


def fit_pca(layer, corpus):
    layer.fit_pca(corpus)


def front_end(kind="MFCC_E_D_A", **options):
    return tn.FrontEnd(1000, kind, frame_ms=16, shift_ms=6, num_channels=4, num_ceps=3, **options)


def kaldi(**options):
    return tn.KaldiFrontEnd(1000, frame_length=16, frame_shift=6, num_mel_bins=4, vtln_high=-50, **options)


def log_mel(**options):
    return tn.LogMel(1000, 20, 6, n_mels=4, **options)


class SameDraws(RandomSource):
    """Every row of every call gets the same draws, so that a row can be compared with itself alone."""

    def uniform(self, count, x):
        columns = torch.arange(count, device=x.device, dtype=torch.promote_types(x.dtype, torch.float32))
        return ((0.95 + 0.618 * columns) % 1).expand(x.shape[0], count)


def steady(layer):
    for part in layer.modules():
        if isinstance(getattr(part, "_source", None), RandomSource):
            part._source = SameDraws(None)
    return layer


class Case(NamedTuple):
    construct: Callable
    takes: str = "features"
    zeroes_constants: bool = False
    fit: Callable | None = None

    def build(self, corpus=CORPUS):
        layer = self.construct()
        if self.fit:
            self.fit(layer, corpus)
        return layer

    def input(self, rows, size, dtype=torch.float32, seed=2):
        """``size`` is in frames; a waveform has 6 samples for each."""
        if self.takes == "waveform":
            return (noise(rows, size * 6, seed=seed) * 0.1 + 0.02).to(dtype)
        x = noise(rows, size, WIDTH, seed=seed) * 2 + 1
        return (x.abs() + 0.1 if self.takes == "spectrum" else x).to(dtype)

    def lengths(self, frames):
        return [n * 6 if self.takes == "waveform" and n > 2 else n for n in frames]


def normalizer(build):
    return Case(build, zeroes_constants=True)


def run(layer, x, lengths=None):
    y = layer(x, lengths)
    return y[0] if isinstance(y, tuple) else y


def assert_close(actual, expected, tolerance):
    """Within ``tolerance * max(|expected|, unit)``, where the unit is 1, or the expected peak if that is smaller.

    So waveforms and small gradients are held to their own scale. Against zeros the tolerance is absolute.
    """
    actual, expected = (torch.as_tensor(t, dtype=torch.float64, device="cpu").detach() for t in (actual, expected))
    assert actual.shape == expected.shape
    if expected.numel():
        unit = min(float(expected.abs().max()), 1) or 1
        assert ((actual - expected).abs() / expected.abs().clamp_min(unit)).max() <= tolerance


def resampled_by_scipy(x, up, down):
    longer = max(up, down)
    u = np.arange(1 - 64 * longer, 64 * longer) / longer
    window = 0.4243801 + 0.4973406 * np.cos(np.pi * u / 64) + 0.0782793 * np.cos(2 * np.pi * u / 64)
    return scipy.signal.resample_poly(x, up, down, window=0.945 * np.sinc(0.945 * u) * window / longer)


def seeded():
    return torch.Generator().manual_seed(3)


SHIFT = 6  # samples


class Call(NamedTuple):
    function: Callable
    """``function(x, lengths, *coefficients)``."""
    operations: set[str]
    on_cpu: set[str] | None = None
    """The operations whose CPU kernels it runs, if those are not the same."""
    coefficients: Callable = lambda rows, width: []
    takes: str = "features"

    def inputs(self, frames, width, dtype=torch.float64, device="cpu"):
        """``x`` with NaN in its padding, the lengths, and the coefficients."""
        rows = len(frames)
        if self.takes == "waveform":  # the width is that of the filter bank, and the loudness changes
            lengths = [count * SHIFT + 10 + count % SHIFT for count in frames]
            x = 0.1 * noise(rows, max(lengths) + 3) * torch.linspace(0, 9, max(lengths) + 3).cos() ** 4 + 1e-4
        else:
            lengths = list(frames)
            x = (0.7 * noise(rows, max(lengths) + 1, width)).exp() * (1 + torch.arange(width) % 3)
        if self.takes in ("spectrum", "complex"):
            x = x * (1 + 3 * (noise(rows, x.shape[1], 1, seed=3) > 0))  # loud and quiet frames
        x = x.to(dtype)
        if self.takes == "complex":
            x = torch.polar(x, noise(*x.shape, seed=4).to(dtype))
        for row, length in enumerate(lengths):
            x[row, length:] = torch.nan
        precise = torch.promote_types(dtype, torch.float32)
        return x.to(device), lengths, [c.to(device, precise) for c in self.coefficients(rows, width)]

    def results(self, frames, width, dtype=torch.float64, device="cpu"):
        """The output, and the gradients of ``x`` and the coefficients."""
        x, lengths, coefficients = self.inputs(frames, width, dtype, device)
        leaves = [tensor.requires_grad_() for tensor in (x, *coefficients)]
        y = self.function(x, lengths, *coefficients, **({"width": width} if self.takes == "waveform" else {}))
        y = torch.view_as_real(y) if y.is_complex() else y
        return y, *torch.autograd.grad(y, leaves, noise(*y.shape, seed=5).to(y), materialize_grads=True)


def ramp(low, high, width):
    return torch.linspace(low, high, width)


FILTER = {"linear_filter"}
WINDOWED = {"windowed_hocmn_stage"}
WHOLE = {"whole_hocmn_stage"}
SUBTRACTION = {"subtraction"}
FRONT = {"analysis", "cepstra"}


def python(script, folder=None, **environment):
    own = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=own | environment, cwd=folder, capture_output=True, text=True, timeout=300)
