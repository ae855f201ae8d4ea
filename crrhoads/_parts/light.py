"""The true light around hits: flat sky where that will do, else stars and a smooth remainder."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .noise import quantile
from .psf import Psf
from .squares import Squares
from .stars import Evidence, Fit, StarFitter

_MOST_STARS = 4
# The significance that a first star needs, and a further one; the smooth remainder takes the rest.
_FIRST_STAR, _NEXT_STAR = 3.5, 6.5
# The rim of a hit may hold this share of its charge, which must not be taken for light.
_RIM = 0.09
# The variance of light too faint to be seen, over that of the sky: on flat sky, and near sources.
_UNSEEN_ON_SKY, _UNSEEN = 0.002, 0.1


@dataclass(frozen=True)
class Light:
    """The estimate for some ``rows`` of a batch of squares, in units of the sky noise."""

    rows: Array
    model: Array
    # The scatter of a clean pixel about the model, and the error of the model as a fill.
    scatter: Array
    error: Array


class LightModel:
    """Estimates what squares of pixels would hold if they had no hits."""

    def __init__(self, squares: Squares, psf: Psf):
        self._squares, self._psf, self._fitter = squares, psf, StarFitter(squares, psf)
        self._sigma = max(0.35 * psf.minor, 1.0)
        # How far a star's peak stands above its diagonal neighbours.
        self._lift = 1 / max(float(psf.at(np.ones(1), np.ones(1))[0]), 0.3)

    def first_look(
        self, data: Array, seeds: Array, photon: Array, least_variance: Array | float
    ) -> tuple[Evidence, Fit]:
        """Model each square of ``data``, in which NaN is a missing pixel, as flat."""
        good = data == data
        # The 20th percentile, 0.8 sigma low, finds the sky even if a star fills the square.
        sample = data[:, :: 4 if self._squares.side < 20 else 8]
        low = np.nan_to_num(quantile(sample, 0.2))[:, None]
        data[~good] = 0
        variance = np.maximum(1 + photon * low, least_variance)
        excess, limit = data - (low + 0.8), 3.5 * np.sqrt(variance)
        suspects = self._squares.spread(seeds, excess > limit, 2)
        trust = (good & ~suspects & (abs(excess) < limit)).astype(np.float32)
        count = np.einsum("np->n", trust)[:, None] + 1e-3
        level = low + 0.8 + np.einsum("np,np->n", trust, excess)[:, None] / count
        plane = level * np.array([1, 0, 0], np.float32)
        fit = Fit(plane, level, 0 * level, variance, trust, variance / count)
        return Evidence(data, good, seeds, suspects, variance, photon), fit

    def if_flat(self, seen: Evidence, fit: Fit) -> Light:
        """Return the light of those squares that show nothing but flat sky."""
        broad, clear = self._broad(seen, fit)
        significance = self._fitter.match(broad, clear / fit.variance)[0]
        rows = np.flatnonzero(abs(significance).max(1) < _FIRST_STAR)
        # Faint light that no one place reveals still widens the spread of the significances.
        unseen = _UNSEEN_ON_SKY + 0.04 * np.maximum(np.square(significance[rows]).mean(1) - 0.7, 0)
        doubt = fit.doubt[rows] + unseen[:, None] * fit.variance[rows]
        return Light(rows, fit.model[rows], np.sqrt(fit.variance[rows] + doubt), np.sqrt(doubt))

    def with_stars(self, seen: Evidence, fit: Fit) -> Iterator[Light]:
        """Add stars to each square until it wants no more, and yield the light of all."""
        rows = np.arange(len(seen.data))
        for stars in range(_MOST_STARS):
            broad, clear = self._broad(seen, fit)
            significance, peaks, places = self._fitter.match(broad, clear / fit.variance)
            more = significance.max(1) > (_NEXT_STAR if stars else _FIRST_STAR)
            if not more.all():
                light = self._smoothed(rows[~more], seen[~more], fit[~more])
                yield self._doubting(light, significance[~more], peaks[~more], places)
            if not more.any():
                return
            best = significance[more].argmax(1)
            place, rows, seen = places[best], rows[more], seen[more]
            at = np.arange(len(rows)), place
            # Hit or not, a pixel holds at least the light that fell on it.
            ceiling = np.maximum(seen.data - fit.model[more], 0)[at] + 2
            peak = np.minimum(peaks[more, best], np.where(seen.good[at], ceiling, np.inf))
            star = np.transpose([peak, self._squares.y[place], self._squares.x[place], 0 * peak])
            fit = self._fitter.add_star(seen, fit[more], star)
        yield self._smoothed(rows, seen, fit)

    def _doubting(self, light: Light, significance: Array, peaks: Array, places: Array) -> Light:
        """Widen the error by the likeliest star that was too faint to fit, if it may be real."""
        best = np.arange(len(peaks)), significance.argmax(1)
        y, x = (axis - axis[places[best[1]], None] for axis in (self._squares.y, self._squares.x))
        star = (peaks[best] * (significance[best] > 3))[:, None] * self._psf.at(y, x)
        return replace(light, error=np.hypot(light.error, 0.5 * star))

    def _broad(self, seen: Evidence, fit: Fit) -> tuple[Array, Array]:
        """Return the residual cut down to what is wide enough to be light, and its weight."""
        residual = seen.data - fit.model
        wide = self._squares.opening(np.maximum(residual, 0)) * self._lift
        if len(rows := np.flatnonzero(~seen.good.all(1))):
            # Missing pixels may hide a star's peak, and its flank rises steeply towards them.
            good = seen.good[rows]
            missing = self._squares.count(~good)
            cut = np.maximum(residual[rows], ~good * np.float32(1e9))
            cut = self._squares.opening(cut, good & (missing < 5))
            wide[rows] = cut * self._lift + 15 * np.maximum(cut - 1.5, 0) * (missing > 0)
        broad = np.minimum(residual, wide + 2 * np.sqrt(fit.variance))
        hit = seen.seeds & (residual > 0)
        rim = np.square(self._squares.dilate(residual - broad * ~hit)) * (_RIM**2 / fit.variance)
        # A hit of a pixel or two has little rim, and must not hide the star that it sits on.
        most = np.where(np.count_nonzero(seen.seeds, axis=1) <= 2, np.float32(3), np.inf)
        return broad, (seen.good & ~hit) / (1 + np.minimum(rim, most[:, None]))

    def _smoothed(self, rows: Array, seen: Evidence, fit: Fit) -> Light:
        """Interpolate whatever light the stars leave unexplained, and allow for its size."""
        blur, sigma = self._squares.blur, self._sigma
        residual = seen.data - fit.model
        # The fit distrusts all light that it failed to explain. Here that light must count,
        # so that a failed fit yields a wide scatter and few flags, never an eaten star.
        broad, clear = self._broad(seen, fit)
        trust = np.maximum(fit.trust, clear * (broad == residual))
        weights = trust / fit.variance
        total = blur(weights, 2.5 * sigma) + 1e-9
        excess = blur(weights * np.square(residual) - trust, 2.5 * sigma) / total
        unexplained = 1.5 * np.maximum(excess - 2.5 * np.sqrt(fit.variance / total), 0)
        prior = 1 / (unexplained + _UNSEEN * seen.sky_variance)
        # A wide weighted mean, then two narrow ones of what it misses, follows a curved surface.
        shift = blur(weights * residual, 1.5 * sigma) / (blur(weights, 1.5 * sigma) + prior)
        precision = blur(weights, sigma) - weights + prior
        for _ in range(2):
            left = weights * (residual - shift)
            shift += (blur(left, sigma) - left) / precision
        scatter = np.sqrt(fit.variance + fit.doubt + 1 / precision + 0.1 * unexplained)
        error = self._error(seen, fit, residual, trust, 1 / precision)
        return Light(rows, fit.model + shift, scatter, error)

    def _error(
        self, seen: Evidence, fit: Fit, residual: Array, trust: Array, smooth: Array
    ) -> Array:
        """Return the fill's error. Its factors make errors on simulated stars come out true."""
        blur, sigma = self._squares.blur, self._sigma
        # The fit's variance allows for a wrong PSF, to be safe. Here only the misfit seen counts.
        noise = seen.sky_variance + seen.photon * fit.starlight
        count = blur(trust, 2.5 * sigma) + 1e-9
        chi2 = blur(trust * np.square(residual) / noise, 2.5 * sigma) / count
        misfit = np.maximum(chi2 - 1 - 2 / np.sqrt(count), 0)
        # The more of a star is hidden, and the sharper it is, the more a hit can pass for it.
        hidden = np.square(np.maximum(1 - blur(trust, sigma) / (2 * np.pi * sigma**2), 0))
        guessed = fit.starlight * (0.003 + hidden * (0.2 / self._psf.minor**2))
        fitted = 0.9 * fit.doubt / fit.variance + 2 * misfit
        return np.sqrt(fitted * noise + 0.45 * smooth + np.square(guessed))
