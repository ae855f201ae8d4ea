"""The light that runs on along one family of ridges, and the error of that."""

import numpy as np
from scipy import ndimage

from ..._arrays import Array
from .medians import Paths
from .tracks import without_tracks

# Noise alone puts a quartile 0.67 sigma from the median, give or take 0.25.
_NOISE_GAP = 1.0
# The error of interpolating a narrow ridge, as a share of its fourth difference. With none, the
# false flags on tilted lines two pixels wide are several times as many.
_ALIASING = 0.01
# The error of a median whose samples disagree, as a share of their scatter.
_DISAGREEMENT = 0.3
# The second family counts in full up to the first share of scatter, and not at all from the next.
_STEADY, _UNSTEADY = 0.06, 0.19
# A ridge is trusted or not as a whole, over this many pixels.
_WHOLE = 5
# Beside a slit's end the median is among the dimmest of the lit samples, and is off by their
# whole scatter. The lower quartile is then unlit, and this many times as far away.
_LOPSIDED = 4


def to_root_scale(light: Array, poisson: float) -> Array:
    """
    Return light on a square-root scale, on which its photon noise stays near 1.

    A bright Gaussian is sqrt(2) times wider there, so it is interpolated far better.
    """
    return 2 * light / (1 + np.sqrt(1 + poisson * abs(light)))


def from_root_scale(root: Array, poisson: float) -> Array:
    """Return the inverse of `to_root_scale`."""
    return root * (1 + poisson / 4 * abs(root))


def follow_family(
    rows: Array, paths: Paths, poisson: float, fwhm: float, *, second: bool
) -> tuple[Array, Array]:
    """
    Return the light of the ridges that run down some rows, and its variance.

    The ``second`` family is sought in what the first has left, which may be rows of separate
    spots. Their median is no prediction of them, so it counts only where its samples agree.
    """
    low, median, high = paths.quartiles(to_root_scale(rows, poisson))
    # Emission lines and hits widen the upper side, and absorption lines and slits' ends the lower.
    under, over = median - low, high - median
    scatter = np.maximum(np.minimum(under, over) - _NOISE_GAP, 0)
    ending = np.clip((under - over - _NOISE_GAP) / _LOPSIDED, 0, over)
    light = from_root_scale(median, poisson)
    lowered = without_tracks(light, scatter * (1 + poisson / 2 * abs(median)), paths.slope, fwhm)
    variance = (_DISAGREEMENT * scatter) ** 2 + ending**2
    track = lowered < light
    median[track] = to_root_scale(lowered[track], poisson)
    scatter[track] = variance[track] = 0
    if second:
        share = scatter / (abs(median) + 2 * _NOISE_GAP)
        trust = ((_UNSTEADY - share) / (_UNSTEADY - _STEADY)).clip(0, 1)
        trust = ndimage.uniform_filter1d(ndimage.minimum_filter1d(trust, _WHOLE), _WHOLE)
        median, variance = median * trust, variance * trust**2
    variance[:, 2:-2] += (_ALIASING * np.diff(median, 4)) ** 2
    variance *= (1 + poisson / 2 * abs(median)) ** 2
    # The error does not vanish where the fourth difference changes sign.
    variance[:, 1:-1] += (variance[:, 2:] + variance[:, :-2]) / 2
    return from_root_scale(paths.interpolate(median), poisson), paths.nearest(variance)
