"""The light that runs on along one family of ridges, and the error of that."""

import numpy as np
from scipy import ndimage

from ..._arrays import Array
from .medians import Paths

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
# A track's charge varies along it by more than this share of its height, on the root scale.
_LUMPY = 0.1
# The top of a line in a blend looks narrow too, but is under this share of all the light there.
_TALL = 0.3


def to_root_scale(light: Array, poisson: float) -> Array:
    """
    Return light on a square-root scale, on which its photon noise stays near 1.

    A bright Gaussian is sqrt(2) times wider there, so it is interpolated far better.
    """
    return 2 * light / (1 + np.sqrt(1 + poisson * abs(light)))


def from_root_scale(root: Array, poisson: float) -> Array:
    """Return the inverse of `to_root_scale`."""
    return root * (1 + poisson / 4 * abs(root))


def _find_tracks(low: Array, median: Array, poisson: float, fwhm: float) -> tuple[Array, Array]:
    """Return the crests in the medians that are lumpy along their length, and too narrow."""
    before, centre, after = (median[:, 4 + n : n - 4] for n in (-1, 0, 1))
    height = centre - (median[:, 2:-6] + median[:, 6:-2]) / 2
    lumpy = centre - low[:, 4:-4] > np.maximum(_LUMPY * height, _NOISE_GAP)
    tall = height > np.maximum(_TALL * centre, 2 * _NOISE_GAP)
    knot, start = np.nonzero(lumpy & tall & (centre >= np.maximum(before, after)))
    profile = from_root_scale(median[knot[:, None], start[:, None] + np.arange(9)], poisson)
    profile -= profile.min(1, keepdims=True)
    # Two pixels out, light has at least this share of its peak. The PSF's width is 5% uncertain.
    narrow = (profile[:, 2] + profile[:, 6]) / 2 < 2 ** (-16 / (0.95 * fwhm) ** 2) * profile[:, 4]
    return knot[narrow], start[narrow] + 4


def follow_family(
    rows: Array, paths: Paths, poisson: float, fwhm: float, *, second: bool
) -> tuple[Array, Array]:
    """
    Return the light of the ridges that run down some rows, and its variance.

    The ``second`` family is sought in what the first has left, which may be rows of separate
    spots. Their median is no prediction of them, so it counts only where its samples agree.
    """
    low, median, high = paths.quartiles(to_root_scale(rows, poisson))
    # Emission lines and hits widen one side, and absorption lines the other.
    scatter = np.maximum(np.minimum(median - low, high - median) - _NOISE_GAP, 0)
    knot, crest = _find_tracks(low, median, poisson, fwhm)
    for step in (-1, 0, 1):
        bridge = (median[knot, crest - 2] * (2 - step) + median[knot, crest + 2] * (2 + step)) / 4
        median[knot, crest + step] = np.minimum(median[knot, crest + step], bridge)
        scatter[knot, crest + step] = 0
    if second:
        share = scatter / (abs(median) + 2 * _NOISE_GAP)
        trust = ((_UNSTEADY - share) / (_UNSTEADY - _STEADY)).clip(0, 1)
        trust = ndimage.uniform_filter1d(ndimage.minimum_filter1d(trust, _WHOLE), _WHOLE)
        median, scatter = median * trust, scatter * trust
    variance = (_DISAGREEMENT * scatter) ** 2
    variance[:, 2:-2] += (_ALIASING * np.diff(median, 4)) ** 2
    variance *= (1 + poisson / 2 * abs(median)) ** 2
    # The error does not vanish where the fourth difference changes sign.
    variance[:, 1:-1] += (variance[:, 2:] + variance[:, :-2]) / 2
    return from_root_scale(paths.interpolate(median), poisson), paths.nearest(variance)
