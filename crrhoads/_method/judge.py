"""Deciding, around each seed, which pixels are hit and what lay beneath them."""

from collections.abc import Iterator

import numpy as np

from .._parts.arrays import CACHE_PIXELS, Array, in_pieces
from .._parts.canvas import MARGIN, Canvas
from .._parts.groups import into_cells
from .._parts.light import MISFIT, SPILL, Evidence, Fit, StarFitter
from .._parts.noise import quantile
from .._parts.squares import Squares
from .hits import Hits
from .options import Options
from .survey import Survey

CELL = 7
MOST_STARS = 4
STAR_SIGNIFICANCE = 3.5


class Judge:
    """Models the light around seeds, and flags the pixels that stand above the model."""

    def __init__(self, canvas: Canvas, survey: Survey, k: float, options: Options):
        self.canvas, self.survey, self.k, self.workers = canvas, survey, k, options.workers
        self.neighbour_k = k * (options.sigfrac or 0.5)
        self.squares = Squares(min(CELL // 2 + max(round(1.1 * survey.psf.minor), 4), MARGIN))
        self.fitter = StarFitter(self.squares, survey.psf)
        self.marks = Canvas(canvas.shape, bool, False)

    def __call__(self, seeds: Array) -> Hits:
        """Return the hits around some sorted seeds, which join any given before."""
        self.marks.flat[seeds] = True
        centres = into_cells(seeds, self.canvas.stride, CELL)[1]
        step = 2 * CACHE_PIXELS // self.squares.size
        parts = in_pieces(lambda s: list(self._judge(centres[s])), len(centres), step, self.workers)
        return Hits.merge(Hits.none(), *(hits for part in parts for hits in part))

    def _judge(self, centres: Array) -> Iterator[Hits]:
        squares = self.squares
        seen, fit = self._first_look(centres)
        for stars in range(MOST_STARS + 1):
            residual = seen.data - fit.model
            shunned = seen.suspects & (residual > 0)
            weights = np.where(shunned, 0 if stars == 0 else fit.trust, seen.good / (1 + np.square(SPILL * squares.dilate(residual * shunned)) / fit.variance))
            weights = weights / fit.variance
            significance, peak, place = self.fitter.next_star(residual, weights)
            more = (significance > STAR_SIGNIFICANCE + (stars > 0) * 1.5) & (stars < MOST_STARS)
            if not more.all():
                yield self._verdict(centres[~more], seen[~more], fit[~more])
            if not more.any():
                return
            centres, seen, residual, place = centres[more], seen[more], residual[more], place[more]
            rows = np.arange(len(place))
            peak = np.minimum(peak[more], np.where(seen.good[rows, place], np.maximum(residual[rows, place], 0) + 2, np.inf))
            star = np.transpose([peak, squares.y[place], squares.x[place], 0 * peak])
            parameters = np.hstack([fit.parameters[more], star])
            fit = self.fitter.refine(seen, parameters, (0.5, 0.3, 0.15, 0.07, 0.03) if stars == 0 else (0.3, 0.15, 0.07, 0.03))

    def _first_look(self, centres: Array) -> tuple[Evidence, Fit]:
        """Cut out the squares, and model each as flat."""
        squares = self.squares
        data = self.canvas.patches(centres, squares.radius)
        seeds = self.marks.patches(centres, squares.radius)
        good = data == data
        level = np.nan_to_num(quantile(data[:, ::5], 0.4))[:, None]
        data[~good] = 0
        photon = self.survey.photon(*self.canvas.position(centres))[:, None]
        sky_variance = 1 + photon * np.maximum(level, 0)
        noise = np.sqrt(sky_variance)
        suspects = squares.spread(seeds, data > level + 3.5 * noise, 2)
        trust = (good & ~suspects & (abs(data - level) < 3 * noise)).astype(np.float32)
        count = trust.sum(1, keepdims=True) + 1e-3
        level = level + np.einsum("np,np->n", trust, data - level)[:, None] / count
        parameters = level * np.float32([1, 0, 0])
        seen = Evidence(data, good, seeds, suspects, sky_variance, photon)
        return seen, Fit(parameters, level, 0 * level, sky_variance, trust, sky_variance / count)

    def _verdict(self, centres: Array, seen: Evidence, fit: Fit) -> Hits:
        squares = self.squares
        residual = seen.data - fit.model
        weights = fit.trust / fit.variance
        # Whatever light the stars leave unexplained is interpolated from the trusted pixels.
        sigma = max(0.35 * self.survey.psf.minor, 1.0)
        wide = 2.5 * sigma
        total = squares.blur(weights, wide) + 1e-9
        excess = np.maximum(squares.blur(weights * np.square(residual) - fit.trust, wide) / total - 2.5 * fit.variance / np.sqrt(total * fit.variance), 0) * 1.5
        tau = excess + 0.01
        power = squares.blur(weights, sigma) - weights + 1 / tau
        shift = (squares.blur(weights * residual, sigma) - weights * residual) / power
        model = fit.model + shift
        doubt = fit.doubt + 1 / power + 0.3 * excess
        z = (seen.data - model) / np.sqrt(fit.variance + doubt) * seen.good
        own = squares.steps <= CELL // 2
        zone = squares.steps <= CELL // 2 + 2
        confirmed = seen.seeds & own & (z > 0.7 * self.k)
        flagged = squares.spread(confirmed, zone & (z > self.k), 3)
        flagged = squares.spread(flagged, zone & (z > self.neighbour_k), 1)
        square, pixel = np.nonzero(flagged)
        index = centres[square] + self.canvas.offsets(squares.radius)[pixel]
        error = np.sqrt(doubt + np.square(MISFIT * fit.starlight))
        return Hits(index, model[flagged], error[flagged], z[flagged])
