import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.stats
import torch
import torchaudio
from kit import assert_close

import torchnorm as tn


@pytest.mark.parametrize("pole", [0.0, 0.5, 0.94, 0.999])
def test_rasta_against_scipy(path, pole):
    x = torch.randn(50_000, 2) * 30 + 100  # long, and far beyond 1
    drive = scipy.signal.lfilter([0.2, 0.1, 0, -0.1, -0.2], [1], x.double().numpy(), axis=0)
    drive[:4] = 0
    expected = scipy.signal.lfilter([1], [1, -pole], drive, axis=0)
    assert_close(tn.RASTA(pole)(x.double()), expected, 1e-9)
    assert_close(tn.RASTA(pole)(x) / 30, expected / 30, 1e-5)


@pytest.mark.parametrize("order", [0, 1, 2, 5, 32])
def test_arma_against_a_loop(path, order):
    x = torch.randn(600, 3) + 2
    y = x.double().numpy()
    for t in range(order, len(y) - order):
        y[t] = y[t - order : t + order + 1].mean(0)
    assert_close(tn.ARMA(order)(x.double()), y, 1e-12)
    assert_close(tn.ARMA(order)(x), y, 1e-5)


def test_deltas_against_torchaudio(every_path):
    x = torch.randn(2, 40, 17)
    first = torchaudio.functional.compute_deltas(x.mT, 7)
    expected = torch.cat([x, first.mT, torchaudio.functional.compute_deltas(first, 3).mT], 2)
    assert_close(tn.Deltas(2, (3, 1))(x), expected, 1e-6)


@pytest.fixture
def labelled():
    """Three classes of unequal spread, under noise that is correlated in time."""
    labels = torch.randint(3, (4, 60)).repeat_interleave(5, 1)
    noise = torch.from_numpy(scipy.signal.lfilter([1], [1, -0.8], torch.randn(4, 300, 2).numpy(), axis=1))
    return labels[:, :, None] * 2.0 + noise * (1 + labels[:, :, None] / 2), [300, 250, 3, 280], labels


def runs_of(labelled, column, length=7):
    x, lengths, labels = labelled
    places = [(row, t) for row, size in enumerate(lengths) for t in range(size - length + 1)]
    return np.array([x[r, t : t + length, column].numpy() for r, t in places]), np.array(
        [labels[r, t + length // 2] for r, t in places]
    )


def canonical(vector):
    return vector / np.linalg.norm(vector) * np.sign(vector[np.abs(vector).argmax()])


def in_two_batches(labelled):
    return (tuple(part[rows] for part in labelled) for rows in (slice(0, 1), slice(1, 4)))


def test_pca_and_lda_against_scipy(labelled):
    pca, lda = (
        tn.TemporalFilter(2, 7).fit_pca(in_two_batches(labelled)),
        tn.TemporalFilter(2, 7).fit_lda(in_two_batches(labelled)),
    )
    for column in range(2):
        runs, labels = runs_of(labelled, column)
        assert_close(
            pca.taps[column], canonical(scipy.linalg.svd(runs - runs.mean(0), full_matrices=False)[2][0]), 1e-9
        )
        groups = [runs[labels == label] for label in range(3)]
        within = sum(len(g) * np.cov(g.T, bias=True) for g in groups)
        between = sum(len(g) * np.outer(g.mean(0) - runs.mean(0), g.mean(0) - runs.mean(0)) for g in groups)
        assert_close(lda.taps[column], canonical(scipy.linalg.eigh(between, within)[1][:, -1]), 1e-8)


def test_filtering_against_scipy(labelled, path):
    fresh = tn.TemporalFilter(2, 7)
    fresh.load_state_dict(tn.TemporalFilter(2, 7).fit_lda([labelled]).state_dict())
    x = labelled[0][0]
    expected = [np.correlate(np.pad(x[:, k].numpy(), 3, "edge"), fresh.taps[k].numpy()) for k in range(2)]
    assert_close(fresh(x), np.stack(expected, 1), 1e-12)


def test_lda_with_a_singular_scatter(labelled):
    x, lengths, labels = labelled
    x = torch.stack([torch.ones_like(x[..., 0]), torch.arange(300.0).expand(4, -1)], 2)
    assert_close(tn.TemporalFilter(2, 7).fit_lda([(x, lengths, labels)]).taps.norm(dim=1), [1, 1], 1e-9)


def test_mce_finds_the_minimum_that_scipy_finds(labelled):
    runs, labels = runs_of(labelled, 0)

    def errors(taps):
        groups = [runs[labels == label] @ taps for label in range(3)]
        pairs = [(a, b) for k, a in enumerate(groups) for b in groups[:k]]
        return sum(
            len(a) * len(b) * scipy.stats.norm.cdf(-abs(a.mean() - b.mean()) / (a.std() + b.std())) for a, b in pairs
        )

    lda, mce = (getattr(tn.TemporalFilter(2, 7), name)([labelled]).taps[0].numpy() for name in ("fit_lda", "fit_mce"))
    best = scipy.optimize.minimize(errors, lda).fun
    assert errors(mce) - best < 0.02 * (errors(lda) - best)
