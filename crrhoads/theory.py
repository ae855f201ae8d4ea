r"""
The closed forms of section 2 of Rhoads (2000).

The frame :math:`I` is filtered to :math:`J = I * A - \alpha I`, where :math:`A` is a
Gaussian of unit sum. A pixel is a hit if :math:`J < -k \sigma_J`. Every function
broadcasts its arguments, which keep the paper's names:

``xi``
    The Gaussian sigma of the PSF and of :math:`A`, in pixels.
``alpha``, ``beta``
    The weight of the delta function, and :math:`\beta = 1/2 - \alpha`.
``k``
    The threshold, in standard deviations of the filtered sky.
``y``
    :math:`k / (g \sigma)`: the threshold over the sky noise in electrons.
``q``
    The distance from the centre of a star, in pixels.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

__all__ = [
    "beta_limit",
    "efficiency",
    "false_alarm_probability",
    "false_alarm_threshold",
    "filtered_noise",
    "filtered_noise_near_star",
    "filtered_star",
    "is_valid",
    "optimal_beta",
    "star_margin",
]

_Floats = NDArray[np.float64]

# Below this skewness a Poisson tail is Gaussian to better than 1% out to k = 7.
_NO_SKEW = 1e-4


def _floats(*values: ArrayLike) -> list[_Floats]:
    return [np.asarray(value, dtype=float) for value in values]


def filtered_noise(xi: ArrayLike, alpha: ArrayLike) -> _Floats:
    r"""
    Return the noise of the filtered sky, :math:`\sigma_J / \sigma`.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.filtered_noise(1.27, 0.5):.3f}")
    0.448
    """
    xi, alpha = _floats(xi, alpha)
    return np.sqrt((0.25 - alpha) / (np.pi * xi**2) + alpha**2)


def filtered_star(q: ArrayLike, xi: ArrayLike, alpha: ArrayLike) -> _Floats:
    """
    Return the filtered profile of a Gaussian star whose peak is 1.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.filtered_star(0, 1.27, 0.4):.3f}")
    0.100
    """
    q, xi, alpha = _floats(q, xi, alpha)
    half = np.exp(-(q**2) / (4 * xi**2))
    return half / 2 - alpha * half**2


def filtered_noise_near_star(
    q: ArrayLike, xi: ArrayLike, alpha: ArrayLike, peak: ArrayLike
) -> _Floats:
    r"""
    Return the noise of the filtered frame near a star, :math:`\sigma_J(q) / \sigma`.

    ``peak`` is the star's Poisson variance at its centre over the variance of the
    sky, :math:`S_0 / (g \sigma^2)`.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.filtered_noise_near_star(0, 1.27, 0.5, 1):.3f}")
    0.620
    """
    q, xi, alpha, peak = _floats(q, xi, alpha, peak)
    area, u = np.pi * xi**2, q**2 / xi**2
    star = np.exp(-u / 3) / (6 * area) + np.exp(-u / 2) * (alpha**2 - alpha / area)
    return np.sqrt(filtered_noise(xi, alpha) ** 2 + peak * star)


def star_margin(
    q: ArrayLike, xi: ArrayLike, alpha: ArrayLike, y: ArrayLike, peak: ArrayLike
) -> _Floats:
    r"""
    Return how much safer a pixel on a star is than a pixel on the sky.

    This is :math:`S_J(q) - k \sigma_J(q) + k \sigma_J(\infty)` in units of
    :math:`k \sigma`. The paper's guarantee is that it is never negative. ``peak`` is
    as in `filtered_noise_near_star`.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.star_margin(0, 1.27, 0.49, 0.04, 1):.3f}")
    0.082
    """
    y, peak = _floats(y, peak)
    extra = filtered_noise_near_star(q, xi, alpha, peak) - filtered_noise(xi, alpha)
    return peak / y * filtered_star(q, xi, alpha) - extra


def efficiency(xi: ArrayLike, alpha: ArrayLike) -> _Floats:
    """
    Return the share of a one-pixel hit's significance that survives the filter.

    It is negative where the filter is too weak to detect anything.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.efficiency(2, 0.5 - theory.optimal_beta(2, 1)):.4f}")
    0.9135
    """
    xi, alpha = _floats(xi, alpha)
    return (alpha - 1 / (2 * np.pi * xi**2)) / filtered_noise(xi, alpha)


def _beta_step(xi: _Floats, y: _Floats, beta: _Floats) -> _Floats:
    sky = filtered_noise(xi, 0.5 - beta)
    return y / 2 * (sky**2 - 1 / (12 * np.pi * xi**2)) / sky


def optimal_beta(xi: ArrayLike, y: ArrayLike) -> _Floats:
    """
    Return the smallest ``beta`` that keeps the guarantee, found by iteration.

    The result has meaning only where `is_valid` is true.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.optimal_beta(1.27, 0.04):.5f}")
    0.00807
    """
    xi, y = _floats(xi, y)
    beta = np.full(np.broadcast_shapes(xi.shape, y.shape), 0.25)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for _ in range(200):
            # The plain iteration oscillates as y nears 2; half steps reach the same root.
            step = (_beta_step(xi, y, beta) - beta) / 2
            beta = beta + step
            if not np.any(abs(step) > 1e-13):
                break
    return beta


def beta_limit(xi: ArrayLike, y: ArrayLike) -> _Floats:
    """
    Return the value that `optimal_beta` approaches from below as ``y`` goes to 0.

    The paper prints this without the square root over its denominator.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.beta_limit(1.27, 0.04):.5f}")
    0.00822
    """
    xi, y, zero = _floats(xi, y, 0)
    return _beta_step(xi, y, zero)


def is_valid(xi: ArrayLike, y: ArrayLike) -> NDArray[np.bool_]:
    r"""
    Tell whether the paper's conditions for its guarantee hold.

    These are its quick check, :math:`0 < y < 2` and :math:`\xi > 2/\sqrt{3\pi}`, and,
    at the optimal ``alpha``, the two inequalities that make the centre of a faint
    star the worst case.

    Examples
    --------
    >>> from crrhoads import theory
    >>> bool(theory.is_valid(1.27, 0.04))
    True
    """
    xi, y = _floats(xi, y)
    alpha, area = 0.5 - optimal_beta(xi, y), np.pi * xi**2
    with np.errstate(invalid="ignore"):
        return (
            (y > 0)
            & (y < 2)
            & (xi > 2 / np.sqrt(3 * np.pi))
            & (filtered_noise(xi, alpha) > y / (6 * area))
            & (alpha**2 - alpha / area + 1 / (6 * area) > 0)
        )


def false_alarm_probability(k: ArrayLike, skew: ArrayLike = 0.0) -> _Floats:
    """
    Return the chance that a sky pixel passes the threshold ``k``.

    The paper takes the noise as Gaussian, which is ``skew=0``. Otherwise the tail is
    that of a Poisson distribution with this skewness, made continuous.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.false_alarm_probability(4.5):.2e}")
    3.40e-06
    """
    k, skew = _floats(k, skew)
    mean = np.maximum(skew, _NO_SKEW) ** -2
    poisson = special.gammainc(mean + k * np.sqrt(mean) + 0.5, mean)
    return np.where(skew > _NO_SKEW, poisson, special.ndtr(-k))[()]


def false_alarm_threshold(probability: ArrayLike, skew: ArrayLike = 0.0) -> _Floats:
    """
    Return the ``k`` at which `false_alarm_probability` equals ``probability``.

    Examples
    --------
    >>> from crrhoads import theory
    >>> print(f"{theory.false_alarm_threshold(3.4e-6):.3f}")
    4.500
    """
    probability, skew = _floats(probability, skew)
    k = np.zeros(np.broadcast_shapes(probability.shape, skew.shape))
    for step in 32 * 0.5 ** np.arange(48):
        k = k + np.where(false_alarm_probability(k, skew) < probability, -step, step)
    return k
