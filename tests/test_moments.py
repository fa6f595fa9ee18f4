import math

import numpy as np
import pytest
import scipy.stats
import torch
import torchaudio
from kit import assert_close

import torchnorm as tn
from torchnorm import functional as F

EPS = 1e-10


def gaussian_moment(u):
    return 2 ** (u / 2) * math.gamma((u + 1) / 2) / math.sqrt(math.pi)


def even_stage(s, u):
    d = s - s.mean()
    return d / max((np.mean(np.abs(d) ** u) / gaussian_moment(u)) ** (1 / u), math.sqrt(EPS))


def odd_stage(s, u, iterations):
    for _ in range(iterations):
        z = even_stage(s, u - 1)
        p = np.abs(z) ** (u - 1)
        c = p - p.mean()
        s = z - np.mean(z * p) / (u * max(np.mean(c**2), EPS)) * c
    return s


def over_segments(stage, column, window):
    if window is None:
        return stage(column)
    half = window // 2
    return np.array([stage(column[max(t - half, 0) : t + half + 1])[min(t, half)] for t in range(len(column))])


def slow_hocmn(column, odd, even, odd_window, even_window, iterations=3):
    if odd is not None:
        column = over_segments(lambda s: odd_stage(s, odd, iterations), column, odd_window)
    return column if even is None else over_segments(lambda s: even_stage(s, even), column, even_window)


def skewed(*shape):
    return (0.5 * torch.randn(shape)).exp() * 4 - 20


def test_cmvn_pitfalls(every_path):
    assert_close(tn.CMVN()(torch.tensor([[[1.0], [3], [0], [0]]]), [2]).flatten(), [-1, 1, 0, 0], 1e-7)
    assert_close(tn.CMVN()(torch.tensor([[0.0, 0], [8, 200]])), [[-1, -1], [1, 1]], 1e-7)


def test_cmvn_against_numpy(path):
    x = skewed(3, 500, 39)
    a = x.double().numpy()
    centred = np.concatenate([a[..., :13] - a[..., :13].mean(1, keepdims=True), a[..., 13:]], 2)
    assert_close(tn.CMVN(mean_dims=13)(x), centred / a.std(1, keepdims=True), 2e-6)
    assert_close(tn.CMVN(False, 13)(x), centred, 2e-6)
    assert_close(tn.CMVN(eps=100.0)(x), (a - a.mean(1, keepdims=True)) / 10, 2e-6)


@pytest.mark.parametrize(
    "layer", [tn.CMVN(), tn.SlidingCMVN(), tn.MAPCMN(3), tn.HOCMN(), tn.HEQ(), tn.RASTA(), tn.ARMA()]
)
def test_4096_half_precision_frames_near_minus_16(layer, path):
    x = (0.1 * torch.randn(4096, 3) - 16).half()
    assert_close(layer(x), layer(x.double()), 2e-3)


@pytest.mark.parametrize(
    ("window", "least", "center"),
    [
        (30, 10, False),
        (30, 10, True),
        (31, 0, True),
        (600, 100, False),
        (8, 40, False),
        (1, 1, False),
        (20, 200, False),
    ],
)
@pytest.mark.parametrize("norm_vars", [False, True])
def test_sliding_against_torchaudio(path, window, least, center, norm_vars):
    x = torch.randn(2, 150, 18, dtype=torch.float64) * 3 + 5
    expected = torchaudio.functional.sliding_window_cmn(x, window, least, center, norm_vars)
    assert_close(F.sliding_cmvn(x, None, window, least, center, norm_vars), expected, 1e-4 if window == 1 else 1e-9)


def test_sliding_on_an_almost_constant_column(every_path):
    x = torch.full((200, 1), -15.94)
    x[120] += 0.01
    a = x.double().numpy()[:, 0]
    expected = [(a[t] - w.mean()) / math.sqrt(max(w.var(), EPS)) for t in range(200) for w in [a[: max(t + 1, 100)]]]
    assert_close(tn.SlidingCMVN()(x)[:, 0], expected, 1e-4)


def test_sliding_forgets_a_loud_past(every_path):
    x = torch.cat([1e6 * torch.randn(300, 2), 1e-2 * torch.randn(300, 2), torch.full((300, 2), 0.7)])
    y = tn.SlidingCMVN(50, center=True)(x)
    window = x[425:475].double()
    assert_close(y[450], (x[450] - window.mean(0)) / window.std(0, correction=0), 1e-5)
    assert not y[630:].any()


def test_sliding_backward_past_the_minimum_window(path):
    x = torch.randn(130, 2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(tn.SlidingCMVN(), x, fast_mode=True)


def test_global_statistics_merge_exactly():
    layer = tn.GlobalCMVN(1)
    for value in (4.0, -4.0):
        layer.update(torch.full((3, 1), value))
    assert (layer.count, layer.mean, layer.var) == (6, 0, 16)
    x, layer = 1e4 + torch.randn(4, 100, 3), tn.GlobalCMVN(3, mean_dims=2)
    x[1, 60:] = torch.nan
    layer.fit([(x[:2], [100, 60]), (x[2:], None)])
    frames = torch.cat([x[0], x[1, :60], x[2], x[3]]).double()
    assert_close(layer.var, frames.var(0, correction=0), 1e-11)
    assert_close(layer(x[0])[:, :2], ((x[0] - frames.mean(0)) / frames.std(0, correction=0))[:, :2], 1e-3)
    assert_close(layer.inverse(layer(x[0])), x[0], 1e-6)


def test_global_statistics_past_two_to_the_24_frames():
    layer = tn.GlobalCMVN(1).half()
    layer.fit(torch.full((2**20, 1), -15.94) for _ in range(16))
    layer.update(torch.full((1, 1), -15.94))
    assert (layer.count, layer.var) == (2**24 + 1, 0)
    assert layer(torch.full((1, 1), -15.94)) == 0


@pytest.mark.parametrize("kind", [tn.GlobalCMVN, tn.MAPCMN])
def test_statistics_hold_no_graph_and_survive_a_state_dict(kind):
    linear, layer, x = torch.nn.Linear(3, 3), kind(3, norm_vars=True), torch.randn(2, 20, 3)
    for _ in range(2):
        layer.update(linear(x))
        layer(linear(x)).square().sum().backward()
    fresh = kind(3, norm_vars=True)
    fresh.load_state_dict(layer.state_dict())
    for each in (layer, fresh):
        each.update(x)
    assert torch.equal(fresh(x), layer(x))
    with pytest.raises(ValueError, match="NaN"):
        layer.update(x * torch.nan)
    assert torch.equal(fresh(x), layer(x))


def test_map_cmn_over_an_hour(path):
    x, generic = torch.randn(360_000, 2) + torch.tensor([60.0, -3.0]), torch.tensor([50.0, 1.0])
    expected = x - (100 * generic + x.double().cumsum(0)) / (100 + torch.arange(1, len(x) + 1)[:, None])
    assert_close(tn.MAPCMN(2, mean=generic)(x), expected, 2e-5)


def test_map_cmn_history():
    layer = tn.MAPCMN(1, mean=[100.0], history=10)
    for value, frames, mean in [(1, 4, 1), (2, 4, 1.5), (3, 4, 2), (4, 4, 3), (5, 12, 4.75), (6, 0, 4.75), (18, 1, 6)]:
        layer.update(torch.full((frames, 1), float(value)))
        assert_close(layer.mean, [mean], 1e-12)
    loaded = tn.MAPCMN(1, var=[4.0], norm_vars=True)
    loaded.update(torch.randn(50, 1))
    assert loaded.var == 4


@pytest.mark.parametrize(
    "options",
    [
        (3, 100, None, None),
        (3, 100, 20, 31),
        (None, 100, None, 86),
        (3, None, 16, None),
        (2.9, 7.3, 24, None),
        (4.5, 0.7, 30, 30),
        (1.5, 1, None, 10),
        (21, 2, 40, 40),
    ],
)
def test_hocmn_against_a_slow_loop(path, options):
    x = skewed(90, 3)
    expected = np.stack([slow_hocmn(column, *options) for column in x.double().numpy().T], 1)
    assert_close(tn.HOCMN(*options)(x.double()), expected, 1e-9)
    assert_close(F.hocmn(x.double(), None, *options), expected, 1e-9)
    assert_close(tn.HOCMN(*options)(x), expected, 2e-4)


def test_hocmn_with_settings_for_each_column(every_path):
    x, columns = skewed(60, 3).double(), [(3, 100, 10, None), (3.4, 2, None, 20), (5, 8.5, 31, 14)]
    expected = np.stack([slow_hocmn(x[:, k].numpy(), *options) for k, options in enumerate(columns)], 1)
    assert_close(tn.HOCMN(*zip(*columns, strict=True))(x), expected, 1e-9)


@pytest.mark.parametrize("order", [2, 3.5, 100])
def test_hocmn_reaches_the_even_moment(order):
    y = tn.HOCMN(even=order)(skewed(400, 4)).double()
    assert_close(y.mean(0), torch.zeros(4), 1e-5)
    assert_close(y.abs().pow(order).mean(0) / gaussian_moment(order), torch.ones(4), 1e-3)


@pytest.mark.parametrize("order", [3, 3.3, 6])
def test_hocmn_reaches_the_odd_moment(order):
    y = tn.HOCMN(odd=order, iterations=25)(skewed(400, 4)).double()
    assert ((y.sign() * y.abs() ** order).mean(0) / (y.abs() ** order).mean(0)).abs().max() < 1e-4


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("window", [None, 86])
def test_order_100_backward_in_float32(path, scale, window):
    x, weights = skewed(200, 3) * scale, torch.randn(200, 3)
    gradients = []
    for given in (x.clone(), x.double()):
        (tn.HOCMN(3, 100, window, window)(given.requires_grad_()) * weights).sum().backward()
        gradients.append(given.grad * scale)
    assert_close(*gradients, 1e-3)


def test_many_iterations_on_a_constant_keep_the_gradient_finite(every_path):
    x = torch.ones(30, 2, requires_grad=True)
    (tn.HOCMN(6, 100, 10, 10, iterations=12)(x) * torch.randn(30, 2)).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize(("frames", "window"), [(70, None), (2500, None), (70, 11)])
def test_heq_against_scipy(path, frames, window):
    x = (torch.randn(frames, 2) * 3).round()  # many ties

    def equalized(s):
        return scipy.stats.norm.ppf((scipy.stats.rankdata(s) - 0.5) / len(s))

    assert_close(tn.HEQ(window)(x), np.stack([over_segments(equalized, c, window) for c in x.numpy().T], 1), 1e-6)


@pytest.mark.parametrize("window", [None, 8])
def test_heq_passes_back_the_gradient_of_cmvn(path, window):
    x, weights = torch.randn(30, 2, dtype=torch.float64, requires_grad=True), torch.randn(30, 2, dtype=torch.float64)
    segments = [x if window is None else x[max(t - 4, 0) : t + 5] for t in range(30)]
    cmvn = torch.stack([(x[t] - s.mean(0)) / s.std(0, correction=0) for t, s in enumerate(segments)])
    assert_close(torch.autograd.grad(tn.HEQ(window)(x), x, weights)[0], torch.autograd.grad(cmvn, x, weights)[0], 1e-9)
