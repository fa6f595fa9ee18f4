"""Porter and Boll's noise-immune distance."""

from torch import Tensor

from .._core.precision import matmul, widen

# These two keep the slope of a silent frame within float32.
_LEAST_SQUARED_LENGTH = 1e-15
_LARGEST_FACTOR = 1e6


def _expected_direction(x: Tensor, var: Tensor) -> Tensor:
    """``E[x / |x|]`` to second order. Where the variance rivals the frame, that is held to the unit ball."""
    squared = x.square().sum(-1, keepdim=True).clamp_min(_LEAST_SQUARED_LENGTH)
    unit = x * squared.rsqrt()
    loss = var + var.sum(-1, keepdim=True) / 2 - 1.5 * (var * unit.square()).sum(-1, keepdim=True)
    expected = unit * (1 - loss / squared).clamp(0, _LARGEST_FACTOR)
    return expected * expected.square().sum(-1, keepdim=True).clamp_min(1).rsqrt()


def noise_immune_distance(
    t: Tensor, var_t: Tensor, u: Tensor, var_u: Tensor, unit_length: bool = False, pairwise: bool = False
) -> Tensor:
    """The expected squared distance between two clean frames, given their estimates and the variances of those.

    This is the noise-immune distance of Porter and Boll (ICASSP 1984).

    Args:
        t: Estimates, ``(..., channels)``, such as the fourth roots of filter-bank power.
        var_t: Their variances, in ``t``'s shape.
        u: The estimates to compare with.
        var_u: Their variances, in ``u``'s shape.
        unit_length: The distance between the frames scaled to unit length, ``2 - 2 E[t'] . E[u']``.
            Otherwise it is ``sum((t - u)^2 + var_t + var_u)``.
        pairwise: Compare each frame of ``(..., T, channels)`` with each of ``(..., U, channels)``, giving
            ``(..., T, U)``. Otherwise the leading axes broadcast.

    Example:
        >>> torchnorm.adaptation.noise_immune_distance(torch.ones(2), torch.ones(2), torch.zeros(2), torch.zeros(2))
        tensor(4.)
    """
    for name, x, var in (("var_t", t, var_t), ("var_u", u, var_u)):
        if var.shape != x.shape:
            raise ValueError(f"{name} must have its estimate's shape {tuple(x.shape)}, got {tuple(var.shape)}")
    if t.shape[-1] != u.shape[-1]:
        raise ValueError(f"u must have t's {t.shape[-1]} channels, got {u.shape[-1]}")
    dtype = t.dtype
    t, var_t, u, var_u = map(widen, (t, var_t, u, var_u))
    if unit_length:
        t = _expected_direction(t, var_t)
        u = _expected_direction(u, var_u)
        return (2 - 2 * (matmul(t, u.mT) if pairwise else (t * u).sum(-1))).to(dtype)
    if not pairwise:
        return ((t - u).square() + var_t + var_u).sum(-1).to(dtype)
    own_t = (t.square() + var_t).sum(-1)
    own_u = (u.square() + var_u).sum(-1)
    return (own_t[..., :, None] + own_u[..., None, :] - 2 * matmul(t, u.mT)).clamp_min(0).to(dtype)
