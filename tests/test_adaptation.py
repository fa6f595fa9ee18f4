import numpy as np
import pytest
import scipy.stats
import torch
from kit import assert_close

import torchnorm as tn
from torchnorm._formats.audio.resampling import resample
from torchnorm.adaptation import (
    DiagonalGMM,
    SignalBiasRemoval,
    VTSCompensation,
    estimate_warp,
    noise_immune_distance,
    pmc,
    vts,
)
from torchnorm.io import read_audio

WEIGHTS, MEANS = torch.tensor([0.5, 0.3, 0.2]), torch.tensor([[0.0, 60], [6, 64], [-5, 52]])
VARIANCES = torch.tensor([[1.0, 2], [0.5, 1], [2, 0.3]])


def sample(count, weights=WEIGHTS):
    picks = torch.multinomial(weights, count, replacement=True)
    return MEANS[picks] + VARIANCES[picks].sqrt() * torch.randn(count, 2)


def test_gmm_likelihood_against_scipy():
    x = sample(50)
    parts = [
        np.log(float(w)) + scipy.stats.multivariate_normal(m, np.diag(v)).logpdf(x)
        for w, m, v in zip(WEIGHTS, MEANS, VARIANCES, strict=True)
    ]
    expected = scipy.special.logsumexp(parts, 0)
    assert_close(DiagonalGMM.from_parameters(WEIGHTS, MEANS, VARIANCES)(x), expected, 1e-4)
    both = DiagonalGMM.from_parameters(WEIGHTS.expand(2, 3), torch.stack([MEANS + 1, MEANS]), VARIANCES.expand(2, 3, 2))
    assert_close(both(x)[:, 1], expected, 1e-4)
    by_row = both(torch.stack([x, x + 3]), [50, 20], means=torch.stack([both.means, both.means + 3]))
    assert_close(by_row[1, :, 1], np.where(np.arange(50) < 20, expected, 0), 1e-4)


def test_gmm_recovers_planted_parameters():
    gmm = DiagonalGMM(3, 2, variance_floor=0.001).fit([sample(10000), (sample(10000)[None], [9000])])
    order = gmm.weights.argsort(descending=True)
    assert_close(gmm.weights[order], WEIGHTS, 0.02)
    assert (gmm.means[order] - MEANS).abs().max() < 0.1
    assert_close(gmm.variances[order], VARIANCES, 0.08)


def test_bias_removal_finds_a_planted_offset_where_the_mean_does_not():
    layer, offsets = (
        SignalBiasRemoval(DiagonalGMM.from_parameters(WEIGHTS, MEANS, VARIANCES), 10),
        torch.tensor([[9.0, -20], [-1, 2]]),
    )
    x = torch.stack([sample(2000, torch.tensor([0.35, 0.5, 0.15])) for _ in offsets]) + offsets[:, None]
    assert (layer.bias(x, [2000, 1500]) - offsets).abs().max() < 0.1
    assert (x.mean(1) - WEIGHTS @ MEANS - offsets).abs().min() > 1


@pytest.mark.parametrize("to_log_power", [1, 2])
def test_vts_undoes_a_planted_noise_and_filter(to_log_power):
    means = torch.tensor([[0.0, 0, 0], [9, 3, 6], [4, 10, 7], [8, 8, 2]])
    clean = means[torch.randint(4, (2, 1500))] + 0.5 * torch.randn(2, 1500, 3)
    filters = torch.tensor([[[3.0, 1, 2]], [[-2, -1, -3]]])
    noise_means = filters + torch.tensor([[[5.0, 4, 4]], [[3, 5, 3]]])
    noisy = torch.logaddexp(clean + filters, noise_means + 0.3 * torch.randn_like(clean))
    variances = torch.full((4, 3), 0.25 / to_log_power**2)
    gmm = DiagonalGMM.from_parameters(torch.full((4,), 0.25), means / to_log_power, variances)

    def error(iterations):
        return to_log_power * VTSCompensation(gmm, iterations, to_log_power)(noisy / to_log_power) - clean

    # Where the noise hides the speech, the spreads of both remain: sqrt(0.5^2 + 0.3^2) = 0.58.
    assert error(8).square().mean().sqrt() < 0.58 < error(0).square().mean().sqrt()
    assert error(8).mean(1).abs().max() < 0.06


def gaussian(mean, scale):
    root = torch.randn(len(mean), len(mean), dtype=torch.float64) * scale
    return torch.tensor(mean, dtype=torch.float64), root @ root.T


def draw(mean, cov):
    return torch.distributions.MultivariateNormal(mean, cov).sample((400_000,))


def test_pmc_has_the_linear_moments_of_monte_carlo():
    speech, noise = gaussian([1.0, 3, 2], 0.25), gaussian([2.0, 1, 2], 0.2)
    mean, cov = pmc(*speech, *noise, gain=0.7)
    mixed, linear_mean = 0.7 * draw(*speech).exp() + draw(*noise).exp(), (mean + cov.diag() / 2).exp()
    assert_close(linear_mean, mixed.mean(0), 0.005)
    assert_close(cov.expm1(), mixed.T.cov() / linear_mean.outer(linear_mean), 0.01)
    assert_close(mean, mixed.log().mean(0), 0.02)


def test_vts_against_monte_carlo():
    speech, noise = gaussian([1.0, 3, 2], 0.15), gaussian([2.0, 1, 2], 0.15)
    mixed, (mean, cov) = torch.logaddexp(draw(*speech), draw(*noise)), vts(*speech, *noise)
    assert (
        (mean - mixed.mean(0)).abs().max() < 0.002 < (vts(*speech, *noise, order=1)[0] - mixed.mean(0)).abs().max() / 3
    )
    assert (cov - mixed.T.cov()).abs().max() < 0.003


@pytest.mark.parametrize("combine", [pmc, vts])
@pytest.mark.parametrize("use_power", [False, True])
def test_cepstral_gaussians_against_monte_carlo(combine, use_power):
    front = tn.FrontEnd(kind="MFCC_0_D", num_channels=6, num_ceps=5, use_power=use_power)
    index = np.array([1, 2, 3, 4, 5, 0])
    basis = (
        np.sqrt(2 / 6)
        * np.cos(np.pi * index * (np.arange(6)[:, None] + 0.5) / 6)
        * (1 + 11 * np.sin(np.pi * index / 22))
    )
    basis = torch.from_numpy(basis) / (1 if use_power else 2)
    means = [torch.cat([(20 + torch.randn(6).double()) @ basis, torch.randn(6).double()]) for _ in range(2)]
    var = torch.cat([0.03 * basis.square().sum(0), torch.full((6,), 0.01)])
    speech, noise = (draw(mean, var.diag()) for mean in means)

    def mix(step):
        return torch.logaddexp(*((x[:, :6] + step * x[:, 6:]) @ basis.inverse() for x in (speech, noise))) @ basis

    mean, new_var = combine(means[0], var, means[1], var, front_end=front)
    assert ((mean[:6] - mix(0).mean(0)) / var[:6].sqrt()).abs().max() < 0.02
    assert_close(new_var[:6] / mix(0).var(0), torch.ones(6), 0.03)
    assert_close(mean[6:], ((mix(1e-5) - mix(0)) / 1e-5).mean(0) if combine is vts else means[0][6:], 0.03)
    full = combine(means[0], var.diag(), means[1], var.diag(), front_end=front)
    assert_close(full[1].diag(), new_var, 1e-9)


@pytest.mark.parametrize("combine", [pmc, vts])
def test_compensation_broadcasts_is_differentiable_and_survives_float32(combine):
    inputs = [
        torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in [(4, 3), (4, 3), (2, 1, 3), (2, 1, 3)]
    ]
    assert combine(*inputs)[1].shape == (2, 4, 3)
    assert torch.autograd.gradcheck(combine, inputs)
    mean, var = combine(torch.tensor([120.0]), torch.tensor([9.0]), torch.tensor([10.0]), torch.tensor([1.0]))
    assert_close(torch.cat([mean, var]), [120, 9], 1e-5)


@pytest.mark.parametrize("unit_length", [False, True])
def test_noise_immune_distance_against_monte_carlo(unit_length):
    t, u, var_t, var_u = 1 + torch.rand(4, 6), 1 + torch.rand(3, 6), 0.1 * torch.rand(4, 6), 0.1 * torch.rand(3, 6)
    a, b = (x + var.sqrt() * torch.randn(100_000, *x.shape) for x, var in ((t, var_t), (u, var_u)))
    if unit_length:
        a, b = (x / x.norm(dim=-1, keepdim=True) for x in (a, b))
    distance = noise_immune_distance(t, var_t, u, var_u, unit_length, pairwise=True)
    assert_close(distance / (a[:, :, None] - b[:, None]).square().sum(-1).mean(0), torch.ones(4, 3), 0.02)
    assert_close(noise_immune_distance(t[:3], var_t[:3], u, var_u, unit_length), distance.diag(), 1e-5)


def test_estimate_warp_recovers_a_warp_planted_by_resampling(shared):
    audio = [read_audio(file)[0] for file in sorted((shared / "speech").glob("*mblb*.wav"))]
    front = tn.FrontEnd(kind="MFCC_0", high_freq=6000, warp_cutoffs=(100, 5000), normalize=tn.CMVN())
    gmm = DiagonalGMM(16, 13).fit([front(x) for x in audio], iterations=10)
    factors = [0.9, 1.0, 1.1]
    rows = [resample(x, 100, round(100 * factor)) for factor in factors for x in audio]
    batch, lengths = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True), [len(row) for row in rows]
    found = estimate_warp(batch, lengths, front_end=front, gmm=gmm, speakers="aabbcc")
    assert_close(found, np.repeat(factors, 2), 0.021)


@pytest.mark.parametrize("floor", [0.01, 0.002])
def test_no_variance_falls_under_its_share_of_the_datas(floor):
    x = torch.tensor([-5.0, 5.0]).repeat(500)[:, None]  # two points, with a variance of 25
    assert_close(DiagonalGMM(2, 1, variance_floor=floor).fit([x]).variances.flatten(), [25 * floor] * 2, 1e-9)


def test_a_mixture_refuses_batches_that_it_could_read_only_once():
    with pytest.raises(TypeError, match="not a generator"):
        DiagonalGMM(2, 1).fit(torch.ones(5, 1) for _ in range(2))
