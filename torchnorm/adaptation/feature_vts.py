"""Compensating log-mel features for noise and channel with a vector Taylor series (VTS).

In one mel channel, clean speech ``s`` through a filter ``h`` and a noise ``n`` give the log power
``y = logaddexp(s + h, n)``. About the means of a Gaussian ``k`` of clean speech and of the noise, with
``g = sigmoid(mean_s + h - mean_n)`` the share of speech in the power::

    mean_y = logaddexp(mean_s + h, mean_n) + g (1 - g) (var_s + var_n) / 2
    var_y = g^2 var_s + (1 - g)^2 var_n

To first order ``mean_y`` moves by ``g dh + (1 - g) dmean_n``. So a step of EM is a weighted least-squares fit of
``dh`` and ``dmean_n`` to the residuals ``y - mean_y``: two equations for each channel. The result is::

    y - sum over k of P(k | y) (mean_y[k] - mean_s[k])
"""

from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._core import checks
from .._core.arguments import Checks
from .._core.batch import Lengths, as_frames, valid_mask, zero_padding
from .._core.declaration import Declaration
from .._core.layer import Layer
from .._core.precision import cast_like, matmul
from ._mixture_checks import checked_gmm, require_single
from .gmm import DiagonalGMM, component_scores

# Levels are natural logarithms of power, in which 1 is 4.3 dB.
_SELECTIVITY = 2.0  # a frame that is 1 louder counts exp(2) times less in the first noise estimate
_LEAST_NOISE_VARIANCE = 0.05
_DAMPING = 1.0  # keeps a step small where no frame tells of the noise, or of the filter
_LARGEST_STEP = 2.0  # beyond this the first-order model is far off
_EXCLUDED = -1e30
_SAME_FACTOR = 0.02  # 9.2 may stand for 9.21


class _Mixture(NamedTuple):
    """``(components,)``, and twice ``([rows,] components, channels)``."""

    weights: Tensor
    means: Tensor
    variances: Tensor


class _Environment(NamedTuple):
    """Each is ``(rows, 1, channels)``, or broadcasts to that."""

    filter: Tensor
    noise_mean: Tensor
    noise_variance: Tensor


def _first_guess(y: Tensor, lengths: Tensor, clean: _Mixture) -> _Environment:
    """The noise comes from the quiet frames, wherever they are. The filter is a gain that matches the loud ones."""
    levels = y.mean(2, keepdim=True)
    valid = valid_mask(y, lengths)
    quiet = torch.where(valid, -_SELECTIVITY * levels, _EXCLUDED).softmax(1)
    noise_mean = (quiet * y).sum(1, keepdim=True)
    noise_variance = (quiet * (y - noise_mean).square()).sum(1, keepdim=True) + _LEAST_NOISE_VARIANCE

    loud = torch.where(valid, levels, _EXCLUDED).softmax(1)
    clean_levels = clean.means.mean(1)
    clean_loud = clean.weights * clean_levels.softmax(0)
    gain = (loud * levels).sum(1, keepdim=True) - (clean_loud * clean_levels).sum() / clean_loud.sum()
    return _Environment(gain, noise_mean, noise_variance)


def _noisy_mixture(clean: _Mixture, environment: _Environment) -> tuple[_Mixture, Tensor]:
    """The mixture of noisy speech, and ``g``."""
    over_the_noise = clean.means + environment.filter - environment.noise_mean
    g = over_the_noise.sigmoid()
    curvature = g * (1 - g) * (clean.variances + environment.noise_variance) / 2
    means = environment.noise_mean + softplus(over_the_noise) + curvature
    variances = g.square() * clean.variances + (1 - g).square() * environment.noise_variance
    return _Mixture(clean.weights, means, variances), g


def _posteriors(y: Tensor, lengths: Tensor, noisy: _Mixture) -> Tensor:
    """``(rows, time, components)``, and 0 in the padding."""
    scores = component_scores(y, noisy.weights[None], noisy.means[:, None], noisy.variances[:, None])
    return zero_padding(scores[..., 0].softmax(2), lengths)


def _reestimated(y: Tensor, lengths: Tensor, clean: _Mixture, environment: _Environment) -> _Environment:
    noisy, g = _noisy_mixture(clean, environment)
    posteriors = _posteriors(y, lengths, noisy)
    counts = posteriors.sum(1)[:, :, None]
    weights = counts / noisy.variances
    residuals = (matmul(posteriors.mT, y) - counts * noisy.means) / noisy.variances

    def total(values: Tensor) -> Tensor:
        return values.sum(1, keepdim=True)

    # The equations are a dh + b dn = u and b dh + c dn = v.
    a = total(weights * g.square()) + _DAMPING
    b = total(weights * g * (1 - g))
    c = total(weights * (1 - g).square()) + _DAMPING
    u = total(residuals * g)
    v = total(residuals * (1 - g))
    determinant = (a * c - b * b).clamp_min(_DAMPING**2)
    filter_step = ((c * u - b * v) / determinant).clamp(-_LARGEST_STEP, _LARGEST_STEP)
    noise_step = ((a * v - b * u) / determinant).clamp(-_LARGEST_STEP, _LARGEST_STEP)
    return environment._replace(filter=environment.filter + filter_step, noise_mean=environment.noise_mean + noise_step)


def _checked_factor(name: str, value: float) -> float:
    return checks.number(name, value, 0, 100, "(]")


def vts_compensate(
    x: Tensor, lengths: Lengths = None, *, gmm: DiagonalGMM, iterations: int = 3, to_log_power: float = 1.0
) -> Tensor:
    """Estimate the clean log-mel features of noisy ones, as :class:`torchnorm.adaptation.VTSCompensation` does.

    Args:
        x: Log-mel features, ``(batch, time, channels)`` or ``(time, channels)``. The result has the same shape.
        lengths: Each row's number of frames.
        gmm: A single mixture, fitted to the same features of clean speech.
        iterations: Steps of EM for each row's noise and filter.
        to_log_power: The factor that turns the features into natural logarithms of power.

    Example:
        >>> clean = torch.tensor([[0.0], [10.0]])
        >>> weights, variances = torch.full((2,), 0.5), torch.full((2, 1), 0.1)
        >>> gmm = torchnorm.adaptation.DiagonalGMM.from_parameters(weights, clean, variances)
        >>> noisy = torch.logaddexp(clean, torch.tensor(6.0))
        >>> torchnorm.functional.vts_compensate(noisy, gmm=gmm).flatten().round().abs()
        tensor([ 0., 10.])
    """
    batch = as_frames(x, lengths, require_single(checked_gmm("gmm", gmm)).num_features)
    iterations = checks.integer("iterations", iterations)
    factor = _checked_factor("to_log_power", to_log_power)
    gmm._require_fitted("call fit, use from_parameters")
    y = batch.masked() * factor
    clean = _Mixture(
        cast_like(gmm.weights, y), cast_like(gmm.means, y) * factor, cast_like(gmm.variances, y) * factor**2
    )
    environment = _first_guess(y, batch.lengths, clean)
    for _ in range(iterations):
        environment = _reestimated(y, batch.lengths, clean, environment)
    noisy, _ = _noisy_mixture(clean, environment)
    shift = matmul(_posteriors(y, batch.lengths, noisy), noisy.means - clean.means)
    return batch.restore(zero_padding((y - shift) / factor, batch.lengths))


class VTSCompensation(Layer):
    """Remove each row's noise and channel from its log-mel features, with a mixture of clean speech.

    It is meant for a front end's ``log_mel`` slot. It needs no leading silence, but it takes the noise to be steady
    within a row. The first guess of the noise and the damping of the steps are our choices.

    The mixture is moved into the row's noise and channel as :func:`vts` does it, and those two are found by EM. The
    result is ``y - sum(P(k | y) (noisy_mean[k] - clean_mean[k]))``, with the sum over the Gaussians.

    Args:
        gmm: A single mixture, fitted to the same features of clean speech, silence included.
        iterations: Steps of EM for each row's noise and channel.
        to_log_power: The factor that turns the features into natural logarithms of power. None takes that of the
            front end or chain that the layer is in, or else 1. It is 1 for Kaldi's filter bank, 2 for a ``FrontEnd``
            without ``use_power``, whose channels hold magnitudes, and 9.21 for Whisper's features.

    Shape:
        ``(batch, time, channels)`` or ``(time, channels)``, in and out.

    Source:
        Moreno, 1996.

    Example:
        >>> clean = torch.randn(2000, 1) + 10 * (torch.arange(2000) % 2)[:, None]
        >>> layer = torchnorm.adaptation.VTSCompensation(torchnorm.adaptation.DiagonalGMM(2, 1).fit([clean]))
        >>> noisy = torch.logaddexp(clean, torch.tensor(6.0))
        >>> bool((layer(noisy) - clean).abs().mean() < 1 < (noisy - clean).abs().mean())
        True
    """

    _streaming_hint = "use SpectralSubtraction and MAPCMN"
    _shown = ("iterations", "to_log_power")
    _checks: ClassVar[Checks] = {
        "gmm": checked_gmm,
        "iterations": checks.integer,
        "to_log_power": checks.optional(_checked_factor),
    }
    _factor_of_the_input = 1.0

    def __init__(self, gmm: DiagonalGMM, iterations: int = 3, to_log_power: float | None = None) -> None:
        super().__init__()
        self.gmm = gmm
        self.iterations = iterations
        self.to_log_power = to_log_power

    def forward(self, x: Tensor, lengths: Lengths = None) -> Tensor:
        factor = self.to_log_power or self._factor_of_the_input
        return vts_compensate(x, lengths, gmm=self.gmm, iterations=self.iterations, to_log_power=factor)

    def _take_log_unit(self, factor: float, given_by: str) -> None:
        if factor <= 0:
            raise ValueError(
                f"VTSCompensation takes log-mel channels, which {given_by} does not give: put it in a log_mel slot"
            )
        if self.to_log_power is not None and abs(factor / self.to_log_power - 1) >= _SAME_FACTOR:
            raise ValueError(
                f"VTSCompensation has to_log_power={self.to_log_power:g}, but the logarithms from {given_by} need "
                f"{factor:.4g}: set it to None"
            )
        if factor != self._factor_of_the_input:
            self._factor_of_the_input = factor

    def _declaration(self) -> Declaration:
        return Declaration(take_log_unit=self._take_log_unit)
