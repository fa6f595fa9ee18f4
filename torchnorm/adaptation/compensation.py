"""Moving Gaussians of clean speech to where noise takes them: PMC and VTS."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._core import checks
from .._core.precision import cast_like, matmul, widen
from .._formats.htk.kinds import Kind
from ..frontend.frontend import FrontEnd

_LARGEST_EXPONENT = 80.0  # its exponential fits float32
_LEAST_RELATIVE_COVARIANCE = -1 + 1e-6  # 1 is added before the logarithm is taken


class _Domain(NamedTuple):
    """Matrices from static features to the channels' log powers, where speech and noise combine, and back."""

    to_log: Tensor
    from_log: Tensor

    @classmethod
    def of(cls, front_end: FrontEnd | None, mean: Tensor) -> "_Domain":
        if front_end is None:
            identity = torch.eye(mean.shape[-1], device=mean.device, dtype=mean.dtype)
            return cls(identity, identity)
        kind = Kind.parse(front_end.kind)
        if str(kind.without("DA")) not in ("MFCC_0", "FBANK"):
            raise ValueError(f"front_end must be of kind MFCC_0 or FBANK, with or without _D and _A; got {kind}")
        identity = torch.eye(front_end.num_channels, dtype=torch.float64, device="cpu")
        basis = identity if front_end._basis is None else front_end._basis.host
        if mean.shape[-1] not in (basis.shape[1], front_end._design.num_features):
            raise ValueError(
                f"mean must have {basis.shape[1]} or {front_end._design.num_features} columns, got {mean.shape[-1]}"
            )
        basis = basis if front_end.use_power else basis / 2
        inverse = basis.mT / basis.square().sum(0)[:, None]  # the columns of the basis are orthogonal
        return cls(cast_like(inverse, mean), cast_like(basis, mean))

    @property
    def statics(self) -> int:
        return len(self.to_log)

    def log_gaussian(self, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor]:
        n = self.statics
        full = torch.diag_embed(cov[..., :n]) if cov.ndim == mean.ndim else cov[..., :n, :n]
        return matmul(mean[..., :n], self.to_log), matmul(matmul(self.to_log.mT, full), self.to_log)


def _checked(mean: Tensor, cov: Tensor, noise_mean: Tensor, noise_cov: Tensor) -> list[Tensor]:
    for name, centre, spread in (("cov", mean, cov), ("noise_cov", noise_mean, noise_cov)):
        if spread.shape not in (centre.shape, (*centre.shape, centre.shape[-1])):
            raise ValueError(
                f"{name} must have its mean's shape {tuple(centre.shape)}, or one more axis of columns; "
                f"got {tuple(spread.shape)}"
            )
    if noise_mean.shape[-1] != mean.shape[-1]:
        raise ValueError(f"noise_mean must have mean's {mean.shape[-1]} columns, got {noise_mean.shape[-1]}")
    return [cast_like(part, widen(mean)) for part in (mean, cov, noise_mean, noise_cov)]


def _outer(vector: Tensor) -> Tensor:
    return vector[..., :, None] * vector[..., None, :]


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def pmc(
    mean: Tensor,
    cov: Tensor,
    noise_mean: Tensor,
    noise_cov: Tensor,
    gain: float = 1.0,
    front_end: FrontEnd | None = None,
) -> tuple[Tensor, Tensor]:
    """Move Gaussians of clean speech into a noise by parallel model combination (Gales and Young).

    A Gaussian of log powers, with the mean ``mu`` and the covariance ``S``, has the linear mean ``m = exp(mu + diag(S)
    / 2)`` and the linear covariance ``m m' (exp(S) - 1)``. Those of speech and noise are added, and the formulas are
    inverted. Deltas are left as they are.

    Args:
        mean: The means of clean speech, ``(..., columns)``. The leading axes broadcast against the noise's.
        cov: Their variances, in the same shape, or their covariances, ``(..., columns, columns)``.
        noise_mean: The means of the noise, ``(..., columns)``.
        noise_cov: Their variances or covariances.
        gain: A factor on the speech's power.
        front_end: The front end that made the features, of kind ``MFCC_0`` or ``FBANK``. Its DCT and lifter lead to log
            powers and back. With None, the columns are log powers.

    Returns:
        The means of noisy speech, and its variances or covariances in the form of ``cov``.

    Example:
        >>> zero = torch.zeros(1)
        >>> torchnorm.adaptation.pmc(zero, zero, zero, zero)[0].exp()
        tensor([2.])
    """
    dtype = mean.dtype
    diagonal = cov.ndim == mean.ndim
    mean, cov, noise_mean, noise_cov = _checked(mean, cov, noise_mean, noise_cov)
    domain = _Domain.of(front_end, mean)
    speech, speech_cov = domain.log_gaussian(mean, cov)
    noise, noise_cov = domain.log_gaussian(noise_mean, noise_cov)
    # The logarithms of the linear means; working with their ratio keeps everything within float32.
    speech = speech + _diagonal(speech_cov) / 2 + math.log(checks.number("gain", gain, 0, ends="()"))
    noise = noise + _diagonal(noise_cov) / 2
    # The linear covariance over the product of the linear means is the sum of each part's, weighted by its shares.
    of_speech = _outer((speech - noise).sigmoid()) * speech_cov.clamp_max(_LARGEST_EXPONENT).expm1()
    noise_shares = _outer((noise - speech).sigmoid())
    relative = torch.addcmul(of_speech, noise_shares, noise_cov.clamp_max(_LARGEST_EXPONENT).expm1())
    log_cov = relative.clamp_min(_LEAST_RELATIVE_COVARIANCE).log1p()
    static = matmul(torch.logaddexp(speech, noise) - _diagonal(log_cov) / 2, domain.from_log)
    n = domain.statics
    lead = static.shape[:-1]
    if diagonal:
        var = matmul(log_cov.flatten(-2), _outer(domain.from_log.mT).flatten(1).mT)
        # Matching moments need not give a valid covariance.
        new_cov = torch.cat([var.clamp_min(0), cov[..., n:].expand(*lead, -1)], -1)
    else:
        new_cov = cov.expand(*lead, -1, -1).clone()
        new_cov[..., :n, n:] = 0
        new_cov[..., n:, :n] = 0
        new_cov[..., :n, :n] = matmul(matmul(domain.from_log.mT, log_cov), domain.from_log)
    return torch.cat([static, mean[..., n:].expand(*lead, -1)], -1).to(dtype), new_cov.to(dtype)


def vts(
    mean: Tensor, cov: Tensor, noise_mean: Tensor, noise_cov: Tensor, order: int = 2, front_end: FrontEnd | None = None
) -> tuple[Tensor, Tensor]:
    """Move Gaussians of clean speech into a noise by a vector Taylor series (Moreno, 1996).

    It expands ``log(exp(speech) + exp(noise))`` about the two means. With ``g = sigmoid(speech - noise)``, the
    covariance is ``g g' S_speech + (1 - g) (1 - g)' S_noise``, and deltas are weighted by ``g`` and ``1 - g``.

    Args:
        mean: The means of clean speech, ``(..., columns)``. The leading axes broadcast against the noise's.
        cov: Their variances, in the same shape, or their covariances, ``(..., columns, columns)``.
        noise_mean: The means of the noise, ``(..., columns)``.
        noise_cov: Their variances or covariances.
        order: 1 or 2. Only order 2 adds ``g (1 - g) (var_speech + var_noise) / 2`` to the mean.
        front_end: The front end that made the features, of kind ``MFCC_0`` or ``FBANK``. Its DCT and lifter lead to log
            powers and back. With None, the columns are log powers.

    Returns:
        The means of noisy speech, and its variances or covariances in the form of ``cov``.

    Example:
        >>> zero, one = torch.zeros(1), torch.ones(1)
        >>> torchnorm.adaptation.vts(zero, one, zero, one)
        (tensor([0.9431]), tensor([0.5000]))
    """
    dtype = mean.dtype
    diagonal = cov.ndim == mean.ndim
    mean, cov, noise_mean, noise_cov = _checked(mean, cov, noise_mean, noise_cov)
    domain = _Domain.of(front_end, mean)
    speech, speech_cov = domain.log_gaussian(mean, cov)
    noise, noise_log_cov = domain.log_gaussian(noise_mean, noise_cov)
    g = (speech - noise).sigmoid()
    static = torch.logaddexp(speech, noise)
    n = domain.statics
    if checks.integer("order", order, 1, 2) == 2:
        static = static + g * (1 - g) * (_diagonal(speech_cov) + _diagonal(noise_log_cov)) / 2
    # [i, j] is the slope of noisy column j in clean column i.
    slope = matmul(g, (domain.to_log.mT[:, :, None] * domain.from_log[:, None, :]).flatten(1)).unflatten(-1, (n, n))
    rest = torch.eye(n, device=g.device, dtype=g.dtype) - slope

    def through(vector: Tensor, matrix: Tensor) -> Tensor:
        """Apply ``matrix`` to the statics, and to each block of differences."""
        return matmul(vector.unflatten(-1, (-1, n)), matrix).flatten(-2)

    def spread(centre: Tensor, cov: Tensor, matrix: Tensor) -> Tensor:
        """The covariance after ``through``."""
        if diagonal and cov.ndim == centre.ndim:
            return through(cov, matrix.square())
        full = torch.diag_embed(cov) if cov.ndim == centre.ndim else cov
        full = through(through(full, matrix[..., None, :, :]).mT, matrix[..., None, :, :])
        return _diagonal(full) if diagonal else full

    deltas = (through(mean, slope) + through(noise_mean, rest))[..., n:]
    new_mean = torch.cat([matmul(static, domain.from_log), deltas], -1)
    return new_mean.to(dtype), (spread(mean, cov, slope) + spread(noise_mean, noise_cov, rest)).to(dtype)
