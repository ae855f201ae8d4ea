"""The gain, from how much noisier a frame is on its sources than on its sky."""

import numpy as np

from .._arrays import Array
from .frame import Camera
from .noise import MEDIAN_DEVIATION
from .pixels import Pixels, Residual, tiles

# A fourth difference along both axes passes noise, and almost nothing of a sampled star.
_DIFFERENCE = np.outer([1, -4, 6, -4, 1], [1, -4, 6, -4, 1]).ravel() / 70
# With no gain and no sources to measure one on, assume a sky this quiet, in electrons.
# Stars are then taken to be noisier than they are on any brighter sky.
_CAUTIOUS_NOISE = 10.0
# Light in this range, in sky sigmas, adds photon noise but no flat-field error to speak of.
_FAINTEST, _BRIGHTEST = 8, 100
# This many patches of a tile measure the gain to 5%.
_MOST_PATCHES = 4000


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
    """Return a row for each patch of smooth light: its values, then the sky's variance."""
    value = pixels.value
    y, x = np.nonzero((value[2:-2, 2:-2] > _FAINTEST) & (value[2:-2, 2:-2] < _BRIGHTEST))
    y, x = (at[:: len(at) // _MOST_PATCHES + 1] for at in (y, x))
    patches = np.lib.stride_tricks.sliding_window_view(value, (5, 5))[y, x]
    # Hits are not smooth.
    smooth = patches[:, 1:4, 1:4].min((1, 2), initial=np.inf) > 0.2 * patches.max((1, 2), initial=0)
    return np.column_stack([patches.reshape(-1, 25), pixels.variance[y + 2, x + 2]])[smooth]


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
    light = np.einsum("np,p->n", patches, _DIFFERENCE**2)
    squares = np.square(np.einsum("np,p->n", patches, _DIFFERENCE))
    if len(light) < 200:
        return None
    poisson = np.median(squares) / MEDIAN_DEVIATION**2 / np.median(light)
    for _ in range(3):
        variance = sky + poisson * light
        weight = (squares < 12 * variance) * light / variance**2
        poisson = max(np.sum(weight * (squares - sky)) / np.sum(weight * light), 0)
    # Overlapping patches leave about a fifth of the samples independent.
    return float(poisson + 1.5 * np.sqrt(10 / np.sum(weight * light)))
