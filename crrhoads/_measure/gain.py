"""The gain: the header's if the frame agrees with it, and otherwise one from the photon noise."""

import numpy as np

from .._arrays import Array
from .frame import Camera
from .noise import MEDIAN_DEVIATION
from .pixels import Pixels, Residual, tiles

# Orthogonal polynomials of the second, third and fourth degree over five pixels, of unit norm.
_SECOND = np.array([2, -1, -2, -1, 2]) / np.sqrt(14)
_THIRD = np.array([-1, 2, 0, -2, 1]) / np.sqrt(10)
_FOURTH = np.array([1, -4, 6, -4, 1]) / np.sqrt(70)
# A fourth difference along both axes passes noise, and almost nothing of a sampled star.
_FOURTH_DIFFERENCE = np.outer(_FOURTH, _FOURTH).ravel()
# These filters respond to hits and sharp structure. Their noise is independent of the fourth
# difference's, so they can select the smooth patches without biasing it.
_ROUGHNESS_FILTERS = np.array(
    [
        np.outer(down, across).ravel()
        for one, other in ((_FOURTH, _THIRD), (_FOURTH, _SECOND))
        for down, across in ((one, other), (other, one))
    ]
)
# The sky noise that is assumed with no gain and no sources to measure one on. [electrons]
# Stars are then taken to be noisier than they are on any brighter sky.
_CAUTIOUS_NOISE = 10.0
# Least light whose photon noise can be measured, in sky sigmas.
_MIN_LIGHT = 8
# Most light at which flat-field errors add nothing to speak of, in sky sigmas.
_MAX_LIGHT = 100
# Most patches that are taken from a tile. This many measure the gain to 5%.
_MOST_PATCHES = 4000
# Fewer smooth patches than this give no measurement.
_FEWEST_PATCHES = 200
# A patch is smooth if the mean square of those filters is under this many variances. With noise
# alone, 94% of patches are.
_MAX_ROUGHNESS = 2.25
# A squared fourth difference over this many variances (3.5 sigma) is a hit that the filters missed.
_CLIP_VARIANCES = 12


def find_gain(residual: Residual, camera: Camera) -> tuple[float, bool]:
    """Return the electrons per unit, and whether that is more than a cautious estimate."""
    if camera.gain:
        return camera.gain, True
    sky, poisson = residual.sky, _measure_poisson(residual)
    if stated := camera.header_gain:
        noise = stated * sky.typical_noise
        level = stated * (float(np.median(sky.level.values)) + camera.subtracted_sky)
        # Sky that is still in the frame must explain the noise. A bias only adds to the level.
        readnoise = max(camera.readnoise or 0, 20)
        too_high = level > 3 * noise and noise**2 > 3 * (level + readnoise**2)
        # Too low a gain is only cautious. The measurement errs high, by much on sharp stars.
        if noise >= 1.5 and not too_high and (poisson is None or poisson * noise < 6):
            return stated, True
    # A smoothed or resampled frame would make stars look noiseless.
    trusted = poisson and not sky.correlated
    noise = float(np.clip(1 / poisson, 3, 300)) if poisson and trusted else _CAUTIOUS_NOISE
    return noise / sky.typical_noise, False


def _lit_patches(pixels: Pixels) -> Array:
    """Return a row for each 5x5 patch of extended light: its values, then the sky's variance."""
    value = pixels.value
    y, x = np.nonzero((value[2:-2, 2:-2] > _MIN_LIGHT) & (value[2:-2, 2:-2] < _MAX_LIGHT))
    y, x = (at[:: len(at) // _MOST_PATCHES + 1] for at in (y, x))
    patches = np.lib.stride_tricks.sliding_window_view(value, (5, 5))[y, x]
    # Most hits are narrower than three pixels.
    wide = patches[:, 1:4, 1:4].min((1, 2), initial=np.inf) > 0.2 * patches.max((1, 2), initial=0)
    return np.column_stack([patches.reshape(-1, 25), pixels.variance[y + 2, x + 2]])[wide]


def _measure_poisson(residual: Residual) -> float | None:
    """
    Return one over the sky noise in electrons, erring high.

    It does not depend on the frame's offset or scale. The result is None if there is too
    little smooth light to tell.
    """
    windows = tiles(residual.shape)
    windows = windows[:: len(windows) // 4 + 1]
    patches = np.vstack([_lit_patches(residual.read(window, 2)) for window in windows])
    patches, sky = patches[:, :-1], patches[:, -1]
    if len(patches) < _FEWEST_PATCHES:
        return None
    light = np.einsum("np,p->n", patches, _FOURTH_DIFFERENCE**2)
    squares = np.square(np.einsum("np,p->n", patches, _FOURTH_DIFFERENCE))
    roughness = np.square(np.einsum("np,wp->nw", patches, _ROUGHNESS_FILTERS)).mean(1)
    # The first guess comes from the smoothest quarter, since most patches may hold a hit.
    calm = np.argsort(roughness / (sky + light / _CAUTIOUS_NOISE))[: len(light) // 4]
    poisson = np.median(squares[calm]) / MEDIAN_DEVIATION**2 / np.median(light[calm])
    for _ in range(4):
        variance = sky + poisson * light
        smooth = (roughness < _MAX_ROUGHNESS * variance) & (squares < _CLIP_VARIANCES * variance)
        if smooth.sum() < _FEWEST_PATCHES:
            return None
        weight = smooth * light / variance**2
        poisson = max(np.sum(weight * (squares - sky)) / np.sum(weight * light), 0)
    # Overlapping patches leave about a fifth of the samples independent.
    return float(poisson + 1.5 * np.sqrt(10 / np.sum(weight * light)))
