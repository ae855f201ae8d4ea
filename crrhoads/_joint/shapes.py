"""Test whether something new in an exposure has the shape of that exposure's real sources."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._measure.psf import fit_stars
from .cleaned import LightMaps
from .reference import Reference, nearest_pixels

# Most sources that are fitted, which bounds the time.
_MAX_SOURCES = 30
# They are chosen from this many of the highest peaks.
_MAX_PEAKS = 200
# Fewer sources than this do not show a range of widths.
_MIN_SOURCES = 3
# A peak shows its shape from this many sigma over its surroundings.
_LEAST_HEIGHT = 12
# It is real if another exposure shows this share of it.
_RECURRING_SHARE = 0.3
# The range of widths lies between these quantiles, which leaves out most blends and galaxies.
_WIDTH_QUANTILES = (0.15, 0.7)
# A new source may be this much narrower, in the logarithm, since a fit has its errors.
_NARROWER = 0.15
# Nothing is too narrow from this FWHM on. Few hits are so wide, and the sources that were measured
# may have been galaxies or blends. [pixels]
_WIDEST_TRACK = 3
# It may be this much wider, since the PSF changes over the field.
_WIDER = 0.17
# The error of that logarithm is about 1 / (the peak's S/N). This many times it is allowed too.
_WIDTH_SIGMA = 3
# Fitted widths are raised to this FWHM, under which the pixels cannot tell them apart. [pixels]
_UNRESOLVED = 1.4
# A fit may leave this share of the new light, beyond twice what the fits to real sources leave.
# Rings, spikes and coma leave that much.
_MISFIT = 0.075
# Axis ratios (major over minor), and the factors on the tolerances for width and misfit at each.
_ELONGATION_ALLOWANCE = (1.1, 1.4), (1, 2.2)
# No cutout has a greater radius, in pixels.
_LARGEST_RADIUS = 12


def cutouts(image: Array, y: Array, x: Array, radius: int) -> Array:
    """Return the squares around some pixels, with the axes (square, row, column)."""
    steps = np.arange(-radius, radius + 1)
    rows, columns = y[:, None, None] + steps[:, None], x[:, None, None] + steps
    return image[rows.clip(0, len(image) - 1), columns.clip(0, image.shape[1] - 1)]


def _radius(fwhm: float) -> int:
    return min(int(1.5 * fwhm) + 2, _LARGEST_RADIUS)


@dataclass(frozen=True)
class SourceShape:
    """The range of widths of an exposure's stars or lines. Their length is not limited."""

    # The range of their minor-axis FWHM in pixels, and the usual `StarFits.misfit`.
    narrowest: float
    widest: float
    misfit: float = 0.0

    @classmethod
    def measure(cls, own: LightMaps, reference: Reference) -> "SourceShape":
        """Fit the peaks that another exposure shows too, among which there are no hits."""
        sources, places = own.single.model.sources, own.peaks[:_MAX_PEAKS]
        width, (y, x) = sources.psf.recorded, np.divmod(nearest_pixels(places, own), own.shape[1])
        light, variance = (cutouts(im, y, x, _radius(width)) for im in (own.light, own.variance))
        height = own.light[y, x] - np.median(np.median(light, 1), 1)
        at = nearest_pixels(reference.registration(places), reference.maps)
        theirs = reference.weights[0] * reference.maps.light.take(at)
        real = theirs > _RECURRING_SHARE * own.light[y, x]
        clear = (height > _LEAST_HEIGHT * own.variance[y, x] ** 0.5) & (own.removed[y, x] == 0)
        chosen = np.flatnonzero(real & clear)
        if len(chosen := chosen[:: len(chosen) // _MAX_SOURCES + 1]) < _MIN_SOURCES:
            # With no PSF, anything that is smooth may be a star.
            return cls(width, np.inf if sources.psf.source == "fallback" else width)
        values = np.where(np.isfinite(variance), light, np.nan)[chosen]
        fits = fit_stars(values, np.nan_to_num(variance[chosen], posinf=1), width)
        low, high = np.quantile(np.nan_to_num(fits.minor, nan=width), _WIDTH_QUANTILES)
        return cls(low, high, float(np.median(np.nan_to_num(fits.misfit))))

    @property
    def radius(self) -> int:
        """The radius of the cutouts that `matches` takes."""
        return _radius(min(self.widest, 2 * self.narrowest))

    def matches(self, values: Array, variance: Array, excess: Array) -> Array:
        """Tell which `cutouts` hold such a source. ``excess`` is the height of their new light."""
        fits = fit_stars(values, variance, self.narrowest)
        noise = np.sqrt(variance[:, self.radius, self.radius])
        width, slack = np.maximum(fits.minor, _UNRESOLVED), _WIDTH_SIGMA * noise / fits.peak
        # A long source has more pixels to show its width, and trailing never narrows a star.
        elongation, least = fits.major / fits.minor, min(self.narrowest, _WIDEST_TRACK)
        narrow = np.log(least / width) > np.hypot(_NARROWER, slack) / np.sqrt(elongation)
        # An ellipse fits a trail or a blend only roughly, and makes it too wide.
        rough = np.interp(elongation, *_ELONGATION_ALLOWANCE)
        wide = np.log(width / max(self.widest, _UNRESOLVED)) > np.hypot(rough * _WIDER, slack)
        allowed = (rough * _MISFIT + 2 * self.misfit) * np.minimum(excess, fits.peak) + noise / 2
        return ~(narrow | wide | (fits.misfit * fits.peak > allowed))
