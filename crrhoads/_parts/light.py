"""A model of the true light around hits: a tilted plane, and as many stars as it takes."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from .arrays import Array
from .psf import Psf, moffat
from .squares import Squares, normal_equations, stiffened

# How far real light may depart from the model, as a share of the stars in it.
MISFIT = 0.02
# A pixel beside a hit holds about this share of its charge, too little to be seen by itself.
SPILL = 0.02


class Batch:
    """A dataclass of arrays with one row per square, which can be indexed as a whole."""

    def __getitem__(self, rows: Array) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))  # type: ignore[arg-type]


@dataclass
class Evidence(Batch):
    """Squares of pixels in units of the sky noise. Pixels that are not ``good`` hold zero."""

    data: Array
    good: Array
    # Pixels that a filter marked, and the bright ones beside them.
    seeds: Array
    suspects: Array
    sky_variance: Array
    # The variance that a unit of light adds.
    photon: Array


@dataclass
class Fit(Batch):
    """A model of some squares, and the weight that each pixel had in it."""

    # The plane's level and two slopes, then each star's peak, y, x and log width.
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
        self._plane = np.array([np.ones_like(squares.y), squares.y, squares.x])

    @cached_property
    def _templates(self) -> tuple[Array, Array, Array]:
        """The pixels at which a new star is tried, its profile at each, and the square of that."""
        y, x = self.squares.y, self.squares.x
        spacing = max(int(self.psf.minor / 2.5), 1)
        places = np.flatnonzero((y % spacing == 0) & (x % spacing == 0))
        profiles = self.psf.at(y[:, None] - y[places], x[:, None] - x[places])
        return places, profiles, np.square(profiles.clip(1e-6))

    def next_star(self, residual: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return the significance, the peak and the pixel of the likeliest star not yet fitted."""
        places, profiles, squared = self._templates
        signal, power = (weights * residual) @ profiles, weights @ squared + 1e-9
        # A star far from the middle matters less to the repair.
        reach = self.squares.radius
        nearness = 1 / (1 + (np.hypot(self.squares.y, self.squares.x)[places] / reach) ** 4)
        score = signal / np.sqrt(power) * nearness
        best = np.arange(len(score)), score.argmax(1)
        return score[best], signal[best] / power[best], places[best[1]]

    def evaluate(self, parameters: Array) -> tuple[Array, Array, Array]:
        """Return the model, the stars' part of it, and its slope by each parameter."""
        count, terms = parameters.shape
        xx, xy, yy = self.psf.form
        slopes = np.empty((count, terms, self.squares.size), np.float32)
        slopes[:, :3] = self._plane
        starlight = np.zeros((count, self.squares.size), np.float32)
        for first in range(3, terms, 4):
            peak, y0, x0, log_width = parameters[:, first : first + 4].T
            # Each of these is linear or quadratic in the pixel's position, so it is one product.
            scale = np.exp(-2 * log_width)
            by_y = np.transpose([-yy * y0 - xy * x0, yy + 0 * y0, xy + 0 * y0] * scale)
            by_x = np.transpose([-xy * y0 - xx * x0, xy + 0 * y0, xx + 0 * y0] * scale)
            half_dy, half_dx = by_y @ self._plane, by_x @ self._plane
            r2 = half_dy * (self.squares.y - y0[:, None]) + half_dx * (self.squares.x - x0[:, None])
            shape, slope = moffat(r2, self.psf.wings)
            slope *= 2 * peak[:, None]
            slopes[:, first] = shape
            for term, factor in enumerate((half_dy, half_dx, r2), first + 1):
                np.multiply(slope, factor, out=slopes[:, term])
            starlight += peak[:, None] * shape
        return parameters[:, :3] @ self._plane + starlight, starlight, slopes

    def weigh(self, seen: Evidence, model: Array, starlight: Array, slack: Array | float) -> tuple[Array, Array]:
        """Return each pixel's variance about the model, and how far it can be trusted."""
        variance = seen.sky_variance + seen.photon * starlight + np.square(MISFIT * starlight)
        residual = seen.data - model
        chi2 = np.square(residual) / (variance + slack)
        # A hit only ever adds charge, so a pixel under the model counts even if it is a suspect.
        over = residual > 0
        charge = residual * (seen.seeds | (seen.suspects & (chi2 > 16)))
        spill = np.square(SPILL * self.squares.dilate(np.maximum(charge, 0)))
        outlier = np.where(over, np.square(chi2 / np.where(spill > 0, np.float32(6), np.float32(12))), chi2 / 25)
        trust = (seen.good & ~(seen.seeds & over)) / ((1 + outlier) * (1 + over * spill / variance))
        return variance, trust

    def refine(self, seen: Evidence, parameters: Array, slacks: tuple[float, ...]) -> Fit:
        """
        Improve the parameters, one robust Gauss-Newton step for each of ``slacks``.

        A slack is the share by which the stars may be wrong before a pixel is distrusted.
        Starting large keeps a poor first guess from rejecting the star's own core.
        """
        parameters = parameters.astype(np.float32)
        widths = slice(6, None, 4)
        prior = np.zeros(parameters.shape)
        prior[:, 4::4] = prior[:, 5::4] = self.psf.minor**-2
        prior[:, widths] = 0.05**-2
        for slack in slacks:
            model, starlight, slopes = self.evaluate(parameters)
            allowance = np.square(slack * starlight) + (slack * 0.1 * starlight.max(1, keepdims=True)) ** 2
            variance, trust = self.weigh(seen, model, starlight, allowance)
            matrix, pull = normal_equations(slopes, trust / (variance + allowance / 10), seen.data - model)
            pull[:, widths] -= prior[:, widths] * parameters[:, widths]
            step = np.linalg.solve(stiffened(matrix, prior), pull[..., None])[..., 0]
            peaks = parameters[:, 3::4]
            step[:, 3::4] = step[:, 3::4].clip(-0.7 * peaks, 2 * peaks + 1)
            for axis in (4, 5):
                step[:, axis::4] = step[:, axis::4].clip(-self.psf.minor / 4, self.psf.minor / 4)
            parameters += step
            parameters[:, widths] = parameters[:, widths].clip(-0.12, 1.2)
        model, starlight, slopes = self.evaluate(parameters)
        doubt = np.einsum("nip,nip->np", np.linalg.inv(matrix).astype(np.float32) @ slopes, slopes)
        doubt = np.maximum(doubt, 0)
        variance, trust = self.weigh(seen, model, starlight, 0.0)
        return Fit(parameters, model, starlight, variance, trust, doubt)
