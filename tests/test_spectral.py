import math

import numpy as np
import pytest
import scipy.special
import scipy.stats
import torch
from kit import assert_close

import torchnorm as tn
from torchnorm.io import read_audio


@pytest.mark.parametrize(
    ("rule", "expected"),
    [("power", [0.5, 1.5, 17**0.5, 0]), ("julius", [0.5, 1, 17**0.5, 0]), ("magnitude", [0.5, 1.5, 2.5, 0])],
)
def test_rules(rule, expected):
    layer, x = tn.SpectralSubtraction(rule=rule, noise=[2.0] * 4), torch.tensor([[1.0, 3, 5, 0]])
    assert_close(layer(x), [expected], 1e-6)
    phase = torch.polar(torch.ones(4), torch.tensor([0.3, 2, -1, 0]))
    spectrum = (x * phase).requires_grad_()
    assert_close(torch.view_as_real(layer(spectrum)), torch.view_as_real(torch.tensor([expected]) * phase), 1e-6)
    layer(spectrum).abs().sum().backward()
    assert spectrum.grad.isfinite().all()


def test_the_jump_of_the_julius_rule_has_a_finite_slope():
    x = torch.tensor([[2.0, 2.0000002]], requires_grad=True)
    tn.SpectralSubtraction(1.0, rule="julius", noise=[2.0, 2.0])(x).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("noise_from", ["leading", "quietest"])
def test_a_complex_spectrum_loses_magnitude_and_keeps_its_phase(noise_from):
    magnitudes = torch.tensor([[2.0], [10.0], [10.0], [10.0], [10.0]])
    phases = torch.arange(5.0)[:, None]
    layer = tn.SpectralSubtraction(1.0, 0.5, "magnitude", noise_frames=1, noise_from=noise_from)
    expected = torch.polar(torch.tensor([[1.0], [8.0], [8.0], [8.0], [8.0]]), phases)
    assert_close(torch.view_as_real(layer(torch.polar(magnitudes, phases))), torch.view_as_real(expected), 1e-6)


def test_complex_gradients():
    x = torch.randn(2, 9, 3, dtype=torch.cdouble, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: tn.SpectralSubtraction(0.5, noise_frames=3)(x, [9, 2]), x)


@pytest.mark.parametrize("beta", [None, 0.9])
def test_noise_estimate_against_a_loop(every_path, beta):
    level = torch.cat([torch.ones(40), 6 * torch.ones(30), torch.ones(20), 3 * torch.ones(300)])
    x = (level[:, None] * (1 + 0.3 * torch.rand(390, 8))).double().numpy()
    noise, expected = x[:28].mean(0), []
    for t, frame in enumerate(x):
        if beta and frame.mean() <= 1.5 * x[max(t - 127, 0) : t + 1].mean(1).min():
            noise = beta * noise + (1 - beta) * frame
        expected.append(np.maximum(frame - noise, 0))
    y = tn.SpectralSubtraction(1.0, 0.0, "magnitude", tracking=beta, noise_from="leading")(torch.from_numpy(x))
    assert_close(y, np.array(expected), 1e-10)
    assert (y[-20:].mean() < 0.3) == (beta is not None)  # only tracking follows the noise upward


def rayleigh(bins=1.0):
    """Evenly spread quantiles stand for a very large sample."""
    return torch.from_numpy(scipy.stats.gamma.ppf((np.arange(400_000) + 0.5) / 400_000, bins) ** 0.5)[:, None]


def closed_form(criterion, xi, snr):
    """Ephraim and Malah's and Wiener's estimates, and the variances that follow from them."""
    wiener = snr / (1 + snr)
    v = wiener * xi**2
    power = wiener * (1 + v)
    magnitude = np.sqrt(np.pi * wiener) / 2 * ((1 + v) * scipy.special.i0e(v / 2) + v * scipy.special.i1e(v / 2))
    root = wiener**0.25 * scipy.special.gamma(1.25) * scipy.special.hyp1f1(-0.25, 1, -v)
    return {
        "complex": (wiener * xi, wiener + 0 * xi),
        "power": (np.sqrt(power), wiener**2 * (1 + 2 * v)),
        "magnitude": (magnitude, power - magnitude**2),
        "root": (root**2, magnitude - root**2),
        "log": (wiener * xi * np.exp(scipy.special.exp1(v) / 2), None),
    }[criterion]


@pytest.mark.parametrize("criterion", ["complex", "power", "magnitude", "root", "log"])
def test_mmse_for_rayleigh_speech(criterion):
    layer = tn.MMSEEstimator(criterion).fit([rayleigh()], speech_range=None)
    for snr_db, xi in ((-5, np.linspace(0.1, 4, 9)), (3.5, np.linspace(0.1, 4, 9)), (20, np.linspace(0.1, 19, 9))):
        estimate, variance = layer.estimate(torch.from_numpy(xi), snr_db)
        expected, expected_variance = closed_form(criterion, xi, 10 ** (snr_db / 10))
        np.testing.assert_allclose(estimate, expected, rtol=5e-3)
        if expected_variance is not None:
            np.testing.assert_allclose(variance, expected_variance, rtol=2e-2)
    far = np.array([30.0, 500.0])  # beyond the table and the sample
    np.testing.assert_allclose(
        layer.estimate(torch.from_numpy(far), 10)[0], closed_form(criterion, far, 10)[0], rtol=0.03
    )


def test_mmse_for_filter_bank_channels():
    """With k Gaussian bins of speech, the expected power is that of the Wiener filter in each."""
    sample = torch.cat([rayleigh(2.5), rayleigh(9.0)], 1)
    layer = tn.MMSEEstimator("power", effective_bins=[2.5, 9.0]).fit([sample], speech_range=None)
    xi = torch.linspace(0.3, 2.2, 8)[:, None].expand(-1, 2)
    np.testing.assert_allclose(layer.estimate(xi, 0.0)[0], (0.25 * xi**2 + 0.5).sqrt(), rtol=3e-3)


def test_mmse_layer_measures_noise_and_snr():
    noise, speech = torch.randn(2, 8000, 40, dtype=torch.cfloat) * 50
    speech = speech * 10**0.5 * (torch.arange(8000) >= 3000)[:, None]
    layer = tn.MMSEEstimator("complex", noise_frames=3000).fit([rayleigh()], speech_range=None)
    x = speech + noise
    assert abs((layer(x) / x)[3000:].real.median() - 10 / 11) < 0.005
    given = {"noise_rms": torch.tensor(50.0), "tables": layer.tables, "criterion": "complex", "snr_db": 10.0}
    assert_close(tn.functional.mmse_estimate(x[:50].abs(), **given)[0], x[:50].abs() * 10 / 11, 0.01)
    assert abs(layer.variance(x)[3000:].median() / 50**2 - 10 / 11) < 0.02


@pytest.mark.parametrize("rate", [8000, 16000, 44100])
def test_denoise_reconstructs(rate):
    x = 0.1 * torch.randn(2, 3001)
    assert_close(tn.Denoise(tn.SpectralSubtraction(alpha=0), rate)(x), x, 1e-5)


def test_denoising_raises_the_snr_of_real_speech(shared):
    speech = [read_audio(file)[0] for file in sorted((shared / "speech").glob("*.wav"))]
    clean = torch.nn.functional.pad(speech[0], (5000, 0))
    noisy = tn.AddNoise(torch.randn(10**5), 0)(clean)
    mmse = tn.MMSEEstimator().fit(tn.FrontEnd().spectrum(x) for x in speech[4:])
    for layer, gain in ((tn.SpectralSubtraction(), 4), (mmse, 6)):
        assert 20 * (clean.norm() / (tn.Denoise(layer)(noisy) - clean).norm()).log10() > gain


@pytest.mark.parametrize(("ratio", "is_quiet"), [(1.49, True), (1.51, False)])
def test_the_tracking_detectors_ratio(every_path, ratio, is_quiet):
    x = torch.tensor([1.0, ratio, 5.0], dtype=torch.float64)[:, None]
    y = tn.SpectralSubtraction(1.0, 0.0, "magnitude", noise=[1.0], tracking=0.5)(x)
    assert_close(y[2], [5 - ((1 + ratio) / 2 if is_quiet else 1)], 1e-12)


@pytest.mark.parametrize(("speech_range", "keeps_the_pause"), [(30, False), (39, False), (41, True)])
def test_mmse_leaves_out_frames_below_the_speech_range(speech_range, keeps_the_pause):
    """Speech of one magnitude makes every estimate that magnitude, unless a pause 40 dB lower counts as speech too."""
    x = torch.cat([torch.ones(1000, 1), torch.full((1000, 1), 0.01)])
    estimate, _ = tn.MMSEEstimator("magnitude").fit([x], speech_range).estimate(2.0, 6.0)
    share_of_speech = 0.5 if keeps_the_pause else 1
    levels = np.array([1, 0.01]) * 10 ** (6 / 20) / share_of_speech**0.5
    weights = np.array([share_of_speech, 1 - share_of_speech]) * np.exp(-(levels**2)) * scipy.special.i0(4 * levels)
    assert_close(estimate, weights @ levels / weights.sum(), 0.01)


def test_pcen_counts_negative_energies_as_zero():
    y = tn.PCEN(smoothing=0.5, gain=1, bias=1, power=1)(torch.tensor([[4.0], [-8.0], [2.0]]))
    assert_close(y, [[1], [0], [1]], 1e-5)  # M is 4, 2 and 2


def test_log_mmse_against_the_whole_recursion_with_the_exponential_integral():
    power = torch.randn(300, 40, dtype=torch.cdouble).abs().square().numpy()
    power[100:200] *= np.logspace(0, 3, 40)
    earlier, gains = 0, []
    for posterior in power:
        prior = np.maximum(0.96 * earlier + 0.04 * np.maximum(posterior - 1, 0), 1e-3)
        wiener = prior / (1 + prior)
        gains.append(np.minimum(wiener * np.exp(scipy.special.exp1(wiener * posterior) / 2), 1))
        earlier = gains[-1] ** 2 * posterior
    x, mean = torch.from_numpy(power**0.5), torch.full((40,), (np.pi / 4) ** 0.5)
    y = tn.LogMMSE(0.05, 0.96, None, noise=mean)(x)
    misses = np.abs((y / x).numpy() - np.maximum(gains, 0.05))
    assert misses[:9].max() < 0.003 and misses.mean() < 0.003  # later frames have forgotten a little
    assert_close(tn.functional.log_mmse(x, None, 0.05, 0.96, None, mean), y, 1e-6)


def test_log_mmse_leaves_clean_rows_alone_and_fades_in():
    x = torch.ones(3, 100, 1, dtype=torch.float64)
    x[:, 50:] = (2 * 10 ** (torch.tensor([31, 25, 19.0]) / 10) - 1).sqrt()[:, None, None]
    y = tn.LogMMSE(floor=0.2, clean_snr_db=30)(x)
    assert torch.equal(y[0], x[0])
    assert_close(y[:, 0, 0], [1, 0.6, 0.2], 1e-5)


def test_log_mmse_leaves_a_row_with_an_unsteady_background_alone():
    """Half the bins of each frame are ``low`` and half are 1, so the mean over the RMS has a closed form."""
    half_way = math.tan(math.pi / 4 - math.acos(0.82))
    is_low = (torch.arange(100)[:, None] + torch.arange(2)) % 2 == 0
    x = torch.stack([torch.where(is_low, low, 1.0) for low in (0.0, half_way, 0.5)]).double()  # 0.71, 0.82, 0.95
    treated = tn.LogMMSE(steady_only=False)(x)
    assert (treated.sum((1, 2)) < 0.8 * x.sum((1, 2))).all()
    assert_close(tn.LogMMSE()(x), [x[0].tolist(), ((x[1] + treated[1]) / 2).tolist(), treated[2].tolist()], 1e-6)
