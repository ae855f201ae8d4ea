"""A robust fit of the light around hits: a tilted plane and a few stars."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._arrays import Array, Batch, product
from .psf import Psf, moffat
from .squares import Squares, normal_equations, stiffened

# How far real starlight may depart from the PSF, as a share of itself.
_MISFIT = 0.02
# A pixel beside a hit holds about this share of its charge, too little to be seen by itself.
_SPILL = 0.04
# Beside a soft hit it may be this much, for as long as that stays hidden in the noise.
_SOFT_SPILL = 0.25
# The share by which a new star may be wrong, at each step, before a pixel is distrusted.
# Starting large keeps a poor first guess from rejecting the star's own core.
_SLACKS: tuple[float, ...] = (0.4, 0.25, 0.12, 0.06, 0.03)
# The columns of the parameters: a level and two slopes, then four for each star.
_PEAKS, _YS, _XS, _LOG_WIDTHS = (slice(first, None, 4) for first in range(3, 7))


@dataclass
class Evidence(Batch):
    """Squares of pixels in units of the sky noise. Pixels that are not ``good`` hold zero."""

    data: Array
    good: Array
    # The pixels that a filter marked, and those along with the bright ones that touch them.
    seeds: Array
    suspects: Array
    sky_variance: Array
    # The variance that a unit of light adds.
    photon: Array


@dataclass
class Fit(Batch):
    """A model of some squares."""

    parameters: Array
    model: Array
    starlight: Array
    # The variance of a pixel about the model, and how surely the pixel is free of hits.
    variance: Array
    trust: Array
    # The variance of the model itself.
    doubt: Array


class StarFitter:
    """Fits stars of one PSF to squares of one size, unmoved by hits."""

    def __init__(self, squares: Squares, psf: Psf):
        self.squares, self.psf = squares, psf
        y, x = squares.y, squares.x
        self._powers = np.array([np.ones_like(y), y, x, y * y, y * x, x * x])

    @cached_property
    def _templates(self) -> tuple[Array, Array, Array, Array]:
        y, x = self.squares.y, self.squares.x
        spacing = max(round(self.psf.minor / 2), 1 + (self.squares.side > 17))
        places = np.flatnonzero((y % spacing == y[0] % spacing) & (x % spacing == x[0] % spacing))
        profiles = self.psf.at(y[:, None] - y[places], x[:, None] - x[places])
        # A star far from the middle matters less to the repair.
        nearness = 1 / (1 + (np.hypot(y, x)[places] / self.squares.radius) ** 4)
        return places, profiles, np.square(profiles.clip(1e-6)), nearness

    def match(self, residual: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Try a star all over each square. Return its significances and peaks, and the pixels."""
        places, profiles, squared, nearness = self._templates
        signal, power = product(weights * residual, profiles), product(weights, squared) + 1e-9
        return signal / np.sqrt(power) * nearness, signal / power, places

    def evaluate(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the model, the stars' part of it, and its slope by each parameter."""
        count, terms = parameters.shape
        xx, xy, yy = self.psf.form
        y0, x0, scale = (
            parameters[:, _YS].T,
            parameters[:, _XS].T,
            np.exp(-2 * parameters[:, _LOG_WIDTHS].T),
        )
        # The squared radius and half its gradient are polynomials in the pixel's position.
        by_y, by_x = yy * y0 + xy * x0, xy * y0 + xx * x0
        factors = np.zeros((3, *y0.shape, 6), np.float32)
        factors[:] = np.array(
            [[0, yy, xy, 0, 0, 0], [0, xy, xx, 0, 0, 0], [0, 0, 0, yy, 2 * xy, xx]]
        )[:, None, None]
        factors[..., 0] = -by_y, -by_x, y0 * by_y + x0 * by_x
        factors[2, ..., 1], factors[2, ..., 2] = -2 * by_y, -2 * by_x
        factors *= scale[..., None]
        slopes = np.empty((terms, count, self.squares.size), np.float32)
        slopes[:3] = self._powers[:3, None]
        starlight = np.zeros((count, self.squares.size), np.float32)
        for star, peak in enumerate(parameters[:, _PEAKS].T[..., None]):
            own = slopes[3 + 4 * star : 7 + 4 * star]
            own[1:] = product(factors[:, star].reshape(-1, 6), self._powers).reshape(3, count, -1)
            own[0], slope = moffat(own[3], self.psf.wings)
            own[1:] *= slope * (2 * peak)
            starlight += peak * own[0]
        return parameters[:, :3] @ self._powers[:3] + starlight, starlight, slopes.swapaxes(0, 1)

    def _weigh(
        self, seen: Evidence, residual: Array, starlight: Array, slack: Array | float
    ) -> tuple[Array, Array]:
        variance = seen.sky_variance + (seen.photon + _MISFIT**2 * starlight) * starlight
        chi2 = np.square(residual) / (variance + slack)
        # A hit only ever adds charge, so a pixel under the model counts even if it is a seed.
        over = residual > 0
        hit = over & (seen.seeds | (seen.suspects & (chi2 > 16)))
        charge = np.square(self.squares.dilate(residual * hit))
        spill = _SPILL**2 * charge + np.minimum(_SOFT_SPILL**2 * charge, 4 * variance)
        # Weight falls steeply above the model, from 3.5 sigma or beside a hit from 2.5,
        # and only gently below it.
        outlier = np.square(chi2 * (over * (1 + (spill > 0).view(np.uint8)) * np.float32(1 / 12)))
        outlier += np.sqrt(1 + chi2 * 0.02)
        outlier *= 1 + (over | (chi2 < 6)) * spill / variance
        return variance, (seen.good & ~(seen.seeds & over)) / outlier

    def add_star(self, seen: Evidence, fit: Fit, star: Array) -> Fit:
        """Return the fit with one more star, given a guess at its four parameters."""
        parameters, slacks = np.hstack([fit.parameters, star], dtype=np.float32), _SLACKS
        if parameters.shape[1] > 7:
            # It is much cheaper to move the new star alone until it is nearly in place.
            rest = replace(seen, data=seen.data - fit.starlight, sky_variance=fit.variance)
            own = [0, 1, 2, -4, -3, -2, -1]
            parameters[:, own] = self._descend(rest, parameters[:, own], slacks[:2])[0]
            slacks = slacks[-2:]
        parameters, matrix = self._descend(seen, parameters, slacks)
        model, starlight, slopes = self.evaluate(parameters)
        spread = np.linalg.inv(matrix).astype(np.float32) @ slopes
        doubt = np.maximum(np.einsum("nip,nip->np", spread, slopes), 0)
        variance, trust = self._weigh(seen, seen.data - model, starlight, 0.0)
        return Fit(parameters, model, starlight, variance, trust, doubt)

    def _descend(
        self, seen: Evidence, parameters: Array, slacks: tuple[float, ...]
    ) -> tuple[Array, Array]:
        """Take reweighted Gauss-Newton steps, dropping each fit as it settles."""
        matrix = np.empty((*parameters.shape, parameters.shape[1]))
        rows = np.arange(len(parameters))
        for slack in slacks:
            parameters[rows], matrix[rows], settled = self._step(seen, parameters[rows], slack)
            if settled.all():
                break
            if settled.any():
                rows, seen = rows[~settled], seen[~settled]
        return parameters, matrix

    def _step(self, seen: Evidence, parameters: Array, slack: float) -> tuple[Array, Array, Array]:
        """Return better parameters, their precision matrices, and which fits have settled."""
        prior = np.zeros(parameters.shape[1])
        prior[_YS] = prior[_XS] = self.psf.minor**-2
        # The seeing varies over a frame by about this much; a galaxy's data overrule it.
        prior[_LOG_WIDTHS] = 0.05**-2
        model, starlight, slopes = self.evaluate(parameters)
        # Only the newest star is a guess.
        residual, leeway = seen.data - model, slack * parameters[:, -4, None]
        allowance = np.square(leeway) * (np.square(slopes[:, -4]) + 0.01)
        variance, trust = self._weigh(seen, residual, starlight, allowance)
        matrix, pull = normal_equations(slopes, trust / (variance + allowance / 10), residual)
        pull[:, _LOG_WIDTHS] -= prior[_LOG_WIDTHS] * parameters[:, _LOG_WIDTHS]
        step = np.linalg.solve(stiffened(matrix, prior), pull[..., None])[..., 0]
        # Settled: the step gains little in chi-squared, and the slack no longer matters.
        settled = (np.einsum("ni,ni->n", step, pull) < 6) & (leeway[:, 0] < 3)
        peaks, stride = parameters[:, _PEAKS], self.psf.minor / 4
        step[:, _PEAKS] = step[:, _PEAKS].clip(-0.7 * peaks, 2 * peaks + 1)
        for axis in (_YS, _XS):
            step[:, axis] = step[:, axis].clip(-stride, stride)
        parameters = parameters + step
        parameters[:, _LOG_WIDTHS] = parameters[:, _LOG_WIDTHS].clip(-0.12, 1.2)
        return parameters, matrix, settled
