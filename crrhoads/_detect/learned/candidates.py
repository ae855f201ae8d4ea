"""
The paper's filter, taken along rows, columns and diagonals, nominates the pixels to be judged.

Along a line the PSF is reduced to two opposite pixels, and the two at twice their distance give
the local background. A pixel is nominated if it stands above the most that a star of the
filter's width could put between them: method.rst, equation 2.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array
from ..._measure.pixels import Pixels

# The steps (rows, columns) along the four lines through a pixel.
DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])
# The filter is used at one step and at two, so it reads this many steps out.
_STEPS = np.array([1, 2, 4])


class SharpPixels(NamedTuple):
    """Pixels that stand above their neighbours along some line, in units of the sky's noise."""

    # Flat indices in the tile.
    places: Array
    value: Array
    sky_variance: Array
    # The pixels around, with the axes (step, side, direction, pixel).
    around: Array

    def _over_a_star(self, fwhm: float, poisson: float) -> tuple[Array, Array]:
        """Return the excess over a Gaussian star in a pixel's sigma, and the star's steepness."""
        before, after = self.around[:, 0], self.around[:, 1]
        # Beside a missing pixel, the opposite one stands for both.
        sides = (np.fmin(before, after) + np.fmax(before, after)) / 2
        near, far = sides[:2], sides[1:]
        squares = _STEPS[:2, None] ** 2 * (DIRECTIONS**2).sum(1)
        fall = 0.5 ** (4 * squares / fwhm**2)
        steepness = ((1 - fall) / (fall - fall**4)).astype(np.float32)[..., None]
        star = near + steepness * np.fmax(near - far, 0)
        variance = self.sky_variance + poisson * np.fmax(near, 0)
        return (self.value - star) / np.sqrt(variance), steepness

    def nominated(self, threshold: float, fwhm: float, poisson: float) -> Array:
        """Tell which exceed a Gaussian star of some FWHM by ``threshold`` of a pixel's sigma."""
        return np.any(self._over_a_star(fwhm, poisson)[0] > threshold, axis=(0, 1))

    def sharpness(self, fwhm: float, poisson: float) -> Array:
        """Return the filter along each of the `DIRECTIONS`, in units of its own noise."""
        excess, steepness = self._over_a_star(fwhm, poisson)
        return np.fmax(*(excess / np.sqrt(1 + ((1 + steepness) ** 2 + steepness**2) / 2)))


def sharp_pixels(pixels: Pixels, border: int, threshold: float, poisson: float) -> SharpPixels:
    """Return the pixels, ``border`` or more from the tile's edge, that any width could pass."""
    height, width = pixels.value.shape
    value, variance = pixels.value.ravel(), pixels.variance.ravel()
    # Whole rows are filtered, since contiguous arrays are much the quickest.
    start, stop = border * width, (height - border) * width
    shifts = _STEPS[:, None] * (DIRECTIONS @ (width, 1))
    lowest, pair = np.full((2, stop - start), np.inf, np.float32)
    for shift in shifts[:2].ravel():
        np.add(value[start - shift : stop - shift], value[start + shift : stop + shift], out=pair)
        np.minimum(lowest, pair, out=lowest)
    lowest /= 2
    excess = np.subtract(value[start:stop], lowest, out=pair)
    excess *= abs(excess)
    limit = lowest.clip(0, np.inf, out=lowest)
    limit *= poisson
    limit += variance[start:stop]
    limit *= threshold**2
    # A missing neighbour makes the comparison fail, which keeps the pixel.
    index = start + np.flatnonzero(np.isfinite(value[start:stop]) > (excess <= limit))
    column = index % width
    index = index[(column >= border) & (column < width - border)]
    around = value.take(index + np.stack([-shifts, shifts], 1)[..., None])
    return SharpPixels(index, value[index], variance[index], around)
