"""An exposure cleaned alone, as denoised maps from which the others are predicted."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._arrays import Array, in_parallel, touching
from .._detect.learned.rounds import DISMISSED
from .._detect.results import PlaneResult
from .._measure.mesh import Window
from .._measure.pixels import tiles, within
from .smoothing import blur, widen

# The filters here reach this many pixels.
_MARGIN = 8
_INSIDE = np.s_[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
# The share of white noise's variance that is in structure of about 2 pixels.
_FINE = 0.641
# The share in structure of about 4 pixels.
_COARSE = 0.072
# The share in smoother structure.
_SMOOTH = 0.030
# A scale is taken to hold only noise where its local power is under this many times the noise's.
_NOISE_ALONE = 1.5
# Least height of a peak. Noise gives about ten so high in a megapixel. [sigma]
_PEAK = 4
# Least height of a peak that is used as a star, which noise does not reach. [sigma]
_STAR_SIGMA = 7


class CleanedWindow(NamedTuple):
    """A window of an exposure, in units of its sky's noise. Missing pixels are NaN."""

    raw: Array
    # The same pixels, with the single frame's hits filled.
    light: Array
    sky_variance: Array
    # With the photons of that light, and the errors of the fills.
    variance: Array


def read_cleaned(single: PlaneResult, window: Window, halo: int) -> CleanedWindow:
    """Read a window, with a margin of ``halo`` pixels, of an exposure that was cleaned alone."""
    residual = single.model.exposure.residual
    rows, at = within(single.hits.y, single.hits.x, window, halo)
    raw, sky_variance = residual.read(window, halo)
    light = raw.copy()
    light[at] = single.hits.fill[rows]
    variance = sky_variance + np.float32(residual.poisson) * np.fmax(light, 0)
    variance[at] += single.hits.error[rows] ** 2
    return CleanedWindow(raw, light, sky_variance, variance)


@dataclass(frozen=True)
class LightMaps:
    """Maps of one plane of an exposure, in units of its sky's noise."""

    single: PlaneResult
    # The cleaned pixels, which are 0 where missing, and the charge that was taken for hits.
    light: Array
    removed: Array
    # Their variance, which is infinite within two pixels of a missing one.
    variance: Array
    # The light with its noise filtered out, as the coefficients of a cubic spline, and the share
    # of the variance that the filter has left.
    spline: Array
    noise_left: Array
    # The places of the peaks as x + iy, the highest first.
    peaks: Array
    # Those of them that are too high to be noise, and that the network is sure are light.
    stars: Array

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        return self.single.model.exposure.residual.shape

    @property
    def is_spectrum(self) -> bool:
        """Whether it is a spectrum."""
        return self.single.model.sources.kind == "spectrum"


def make_light_maps(single: PlaneResult) -> LightMaps:
    """Denoise a plane that was cleaned alone, and find its peaks and stars."""
    shape = single.model.exposure.residual.shape
    maps = np.empty((5, *shape), np.float32)

    def in_tile(window: Window) -> Array:
        own = read_cleaned(single, window, _MARGIN)
        missing = np.isnan(own.raw)
        light, removed = np.nan_to_num(own.light), np.fmax(own.raw - own.light, 0)
        once = blur(light)
        smooth, left = blur(once, 2), np.full_like(light, _SMOOTH)
        height = once - smooth
        for step, band, white in ((1, light - once, _FINE), (2, height, _COARSE)):
            # Wiener's factor, from the local power.
            kept = np.fmax(1 - _NOISE_ALONE * white * own.variance / blur(band * band, step), 0)
            smooth += kept * band
            left += kept * white
        variance = np.where(widen(missing, 2), np.inf, own.variance)
        for whole, part in zip(maps, (light, removed, variance, smooth, left), strict=True):
            whole[window] = part[_INSIDE]
        peaks = _peaks(height, variance)
        peaks[0] += complex(window[1].start - _MARGIN, window[0].start - _MARGIN)
        return peaks

    places, heights = np.hstack(in_parallel(in_tile, tiles(shape), single.model.options.workers))
    light, removed, variance, spline, left = maps
    ndimage.spline_filter(spline, output=spline)
    order = np.argsort(-heights.real, kind="stable")
    places, heights, judged = places[order], heights.real[order], single.judged
    y, x = (np.rint(at).astype(np.intp) for at in (places.imag, places.real))
    suspects = (judged.y * shape[1] + judged.x)[judged.odds > DISMISSED]
    clear = heights**2 > _STAR_SIGMA**2 * _COARSE * variance.take(y * shape[1] + x, mode="clip")
    stars = places[clear & ~touching(y * shape[1] + x, suspects, shape[1])]
    return LightMaps(single, light, removed, variance, spline, left, places, stars)


def _peaks(height: Array, variance: Array) -> Array:
    """Return the places and the heights of the significant maxima of a filtered tile."""
    top = (height == widen(height, 1)) & (height * abs(height) > _PEAK**2 * _COARSE * variance)
    y, x = np.add(np.nonzero(top[_INSIDE]), _MARGIN)
    peak = height[y, x]

    def vertex(before: Array, after: Array) -> Array:
        # A star's top is closer to a parabola in the square root of its light.
        low, middle, high = (np.sqrt(values + peak) for values in (before, peak, after))
        return np.nan_to_num((high - low) / (2 * (2 * middle - low - high)), posinf=0, neginf=0)

    across, down = (
        vertex(height[y, x - 1], height[y, x + 1]),
        vertex(height[y - 1, x], height[y + 1, x]),
    )
    return np.array([x + across + 1j * (y + down), peak])
