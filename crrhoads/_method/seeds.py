"""The linear filters of the extended method, which mark the pixels that no star could make."""

import numpy as np

from .._parts.arrays import CACHE_PIXELS, Array, in_pieces
from .._parts.canvas import MARGIN, Canvas
from .._parts.kernel import Kernel
from .._parts.noise import quantile
from .._parts.psf import NO_WINGS, moffat
from .._parts.squares import Squares
from .options import Options
from .survey import Survey

_LINES = ((0, 1), (1, 0), (1, 1), (1, -1))
# The line filters are many, so each gets a higher threshold and they add few false alarms.
_LINE_PENALTY = 1.0
# The error of flat-fielding and of a star's profile, as a share of the light in a pixel.
_ROUGHNESS = 0.008


class Filters:
    """
    The paper's filter, and three-pixel filters along rows, columns and diagonals.

    A line filter is ``ratio * centre - mean(ends)``. No star falls faster than ``ratio``
    from its centre to the ends, so the paper's argument holds for it as well. It sees a
    track that is as long as a star is wide.
    """

    def __init__(self, canvas: Canvas, survey: Survey, kernel: Kernel, k: float, options: Options):
        self.canvas, self.survey, self.kernel, self.k = canvas, survey, kernel, k
        self.workers = options.workers
        psf = survey.psf
        spacings = (1, 2, 3) if psf.minor > 2.6 else (1, 2)
        steps = np.array([(n * y, n * x) for n in spacings for y, x in _LINES])
        self._ends = (steps @ [canvas.stride, 1])[:, None]
        r2 = np.sum(steps**2.0, axis=1) * 4 / (options.kernel_scale * psf.minor) ** 2
        self._ratio = moffat(r2, max(0.8 * psf.wings, NO_WINGS))[0].astype(np.float32)[:, None]

        self._squares = squares = Squares(min(max(kernel.radius, round(1.2 * psf.minor), 4), MARGIN))
        weights = np.pad(kernel.weights, squares.radius - kernel.radius).ravel()
        third = squares.side / 6
        block = 3 * (np.sign(squares.y) * (abs(squares.y) > third)) + np.sign(squares.x) * (abs(squares.x) > third)
        blocks = np.array([block == number for number in (-4, -3, -2, -1, 1, 2, 3, 4)])
        self._floor_error = blocks.sum() ** -0.5
        self._bank = np.vstack([weights, blocks / blocks.sum(1, keepdims=True)]).T.astype(np.float32)

    def scan(self) -> Array:
        """Return the seeds of the whole frame."""
        flat = self.canvas.flat

        def stands_out(start: int, stop: int) -> Array:
            lowest = np.full(stop - start, np.nan, np.float32)
            for end in self._ends[:4, 0]:
                np.fmin(lowest, flat[start + end : stop + end] + flat[start - end : stop - end], out=lowest)
            lowest *= 0.5
            lowest += self.k - 1
            centre = flat[start:stop]
            return ~(centre <= lowest) & (centre == centre)

        return self.test(self.canvas.select(stands_out, self.workers))

    def test(self, index: Array) -> Array:
        """Return those of some pixels that are seeds."""
        index = np.concatenate(in_pieces(lambda s: self._sharp(index[s]), len(index), CACHE_PIXELS // 4, self.workers))
        step = 4 * CACHE_PIXELS // self._squares.size
        return np.concatenate(in_pieces(lambda s: self._seeds(index[s]), len(index), step, self.workers))

    def _sharp(self, index: Array) -> Array:
        """Drop the pixels that do not stand out from their neighbours along any line."""
        flat, ends = self.canvas.flat, self._ends[:4]
        centre = flat[index]
        height = centre - np.fmin.reduce(flat[index + ends] + flat[index - ends]) / 2
        height = np.where(np.isnan(height), centre, height)
        variance = 1 + self.survey.photon(*self.canvas.position(index)) * np.maximum(centre - height, 0)
        return index[(height > (self.k - 1) * np.sqrt(variance)) & (np.maximum(centre + 1.8, height - 1) > self.k)]

    def _seeds(self, index: Array) -> Array:
        flat, k = self.canvas.flat, self.k
        photon = self.survey.photon(*self.canvas.position(index))
        centre, patches = flat[index], self.canvas.patches(index, self._squares.radius)
        whole = ~np.isnan(patches[:, self._squares.steps == 1]).any(1)
        responses = patches @ self._bank
        gaps = np.flatnonzero(np.isnan(responses[:, 0]))
        responses[gaps] = _without_gaps(patches[gaps]) @ self._bank
        filtered, blocks = responses[:, 0], responses[:, 1:].T.copy()

        # Smooth light adds (1 - alpha) of itself to the filter and would hide hits, so the
        # darkest side sets a floor. On blank sky the floor is zero and the filter is linear.
        floor = np.minimum(np.maximum(blocks.min(0), 0), blocks.mean(0) + 2.5 * self._floor_error)
        sky_variance = 1 + photon * np.maximum(floor, 0)
        height = centre - floor
        filtered = filtered + (1 - self.kernel.alpha) * floor
        # The light under the pixel is at most what its neighbours show.
        under = np.maximum(self.kernel.alpha * height - filtered - 1, 0)
        variance = sky_variance + photon * under + np.square(_ROUGHNESS * under)
        seed = whole & (filtered > k * self.kernel.noise * np.sqrt(variance)) & (height > k / 2)

        before, after = flat[index - self._ends] - floor, flat[index + self._ends] - floor
        ends, ratio = (before + after) / 2, self._ratio
        light = np.maximum(ends, 0)
        variance = sky_variance * (ratio**2 + 0.5) + photon * light * (ratio + 0.5) + np.square(_ROUGHNESS * light)
        lines = ratio * height - light > (k + _LINE_PENALTY) * np.sqrt(variance)
        # An edge between two amplifiers, or a shoulder, falls on one side only.
        lines &= height - np.maximum(before, after) > 3 * np.sqrt(sky_variance)
        seed |= lines.any(0)

        # A corner has no line through it. It is a seed if the light drops to almost nothing.
        lone = np.flatnonzero(np.isnan(ends[:4]).all(0))
        sides = np.fmax(before[:, lone], after[:, lone])[:8]
        drop = ratio[:8] ** 4 * height[lone] - np.maximum(sides, 0) > 0
        drop = (drop | (sides < 2)) & (height[lone] > (k + _LINE_PENALTY) * np.sqrt(sky_variance[lone]))
        seed[lone] |= drop.sum(0) >= 2
        return index[seed]


def _without_gaps(patches: Array) -> Array:
    """Fill each missing pixel from the opposite side, or failing that with the median."""
    patches = np.where(np.isnan(patches), patches[:, ::-1], patches)
    return np.where(np.isnan(patches), quantile(patches, 0.5)[:, None], patches)
