"""The linear filters of the extended method, which mark the pixels that no star could make."""

from collections.abc import Callable

import numpy as np

from .._arrays import CACHE_PIXELS, Array, distinct, in_pieces, product
from .._parts.canvas import MARGIN, Canvas
from .._parts.kernel import Kernel
from .._parts.noise import quantile
from .._parts.squares import Squares
from .lines import ROUGHNESS, Candidates, build_lines
from .options import Options
from .survey import Survey

# A pixel whose own value is this far under the threshold is not worth filtering.
SLACK = 1.8


class Filters:
    """The paper's filter and the line filters, for one canvas of unit noise."""

    def __init__(self, canvas: Canvas, survey: Survey, kernel: Kernel, options: Options):
        self._canvas, self._survey, self._kernel = canvas, survey, kernel
        self._workers = options.workers
        psf = survey.psf
        squares = Squares(min(max(kernel.radius, round(1.2 * psf.minor), 4), MARGIN))
        outer = [np.sign(axis) * (abs(axis) > squares.side / 6) for axis in (squares.y, squares.x)]
        # Eight blocks around the pixel. The last four lie opposite the first four.
        blocks = np.array([3 * outer[0] + outer[1] == n for n in (1, 2, 3, 4, -1, -2, -3, -4)])
        means = blocks / blocks.sum(1, keepdims=True)
        weights = np.pad(kernel.weights, squares.radius - kernel.radius).ravel()
        self._squares = squares
        self._floor_error = float(blocks.sum()) ** -0.5
        self._skirt = float((means @ psf.at(squares.y, squares.x)).min())
        reach = (means @ (squares.y**2 + squares.x**2)).min()
        self._lines, self._tracks = build_lines(psf, options.kernel_scale, canvas.stride, reach)
        lines = [f.kernels(canvas.offsets(squares.radius)) for f in (self._lines, self._tracks)]
        # Every filter is linear, so one matrix product applies them all.
        self._bank = np.vstack([weights, means, *lines]).T.astype(np.float32, order="C")

    def scan(self, k: float) -> Array:
        """Return the seeds of the whole frame."""
        flat = self._canvas.flat

        def stands_out(start: int, stop: int) -> Array:
            first, *others = (
                flat[start + end : stop + end] + flat[start - end : stop - end]
                for end in self._lines.ends[:4, 0]
            )
            for other in others:
                np.fmin(first, other, out=first)
            first *= 0.5
            first += k - 1
            centre = flat[start:stop]
            return ~(centre <= first) & (centre == centre)

        index = self._canvas.select(stands_out, self._workers)
        return self._test(lambda piece: index[piece], len(index), CACHE_PIXELS // 4, k)

    def scan_near(self, changed: Array, k: float) -> Array:
        """Return the seeds within two steps of some sorted pixels, or if quicker, all seeds."""
        canvas = self._canvas
        if len(changed) > 0.04 * canvas.flat.size:
            return self.scan(k)
        return self._test(lambda piece: canvas.around(changed[piece], 2), len(changed), 2048, k)

    def _test(self, pixels: Callable[[slice], Array], length: int, step: int, k: float) -> Array:
        sharp = in_pieces(lambda s: self._sharp(pixels(s), k), length, step, self._workers)
        index, step = distinct(np.concatenate(sharp)), 6 * CACHE_PIXELS // self._squares.size
        seeds = in_pieces(lambda s: self._seeds(index[s], k), len(index), step, self._workers)
        return np.concatenate(seeds)

    def _sharp(self, index: Array, k: float) -> Array:
        """Drop the pixels that do not stand out from their neighbours along any line."""
        flat, ends = self._canvas.flat, self._lines.ends[:4]
        centre = flat[index]
        height = centre - np.fmin.reduce(flat[index + ends] + flat[index - ends]) / 2
        height = np.where(np.isnan(height), centre, height)
        # Both limits lie far enough below the threshold to cost the filters almost nothing.
        keep = np.flatnonzero((height > k - 1) & (np.maximum(centre + SLACK, height - 1) > k))
        index, light, height = index[keep], np.maximum(centre - height, 0)[keep], height[keep]
        return index[height**2 > (k - 1) ** 2 * (1 + self._survey.photon(index) * light)]

    def _seeds(self, index: Array, k: float) -> Array:
        flat, patches = self._canvas.flat, self._canvas.patches(index, self._squares.radius)
        responses = np.ascontiguousarray(product(patches, self._bank).T)
        pixels, seed = self._paper(index, patches, responses[:9], k)
        by_kind = np.split(responses[9:], [len(self._lines.ends)])
        for lines, response in zip((self._lines, self._tracks), by_kind, strict=True):
            rest = np.flatnonzero(~seed & lines.may_mark(response, pixels, k))
            seed[rest] = lines.mark(flat, pixels[rest], k)
        rest = np.flatnonzero(np.isnan(flat[index - 1] + flat[index + 1]))
        if len(rest):
            seed[rest] |= self._lines.mark_corners(flat, pixels[rest], k)
        return index[seed][~self._on_plateau(pixels[np.flatnonzero(seed)])]

    def _on_plateau(self, pixels: Candidates) -> Array:
        """Tell which pixels are at a corner or edge of a wide level area, such as a quadrant."""
        centre = self._canvas.flat[pixels.index]
        plateau = abs(pixels.brightest - centre) < 0.35 * abs(centre - pixels.floor) + 3
        rows = np.flatnonzero(plateau)
        ring = np.sort(np.delete(self._canvas.patches(pixels.index[rows], 1), 4, axis=1), axis=1)
        levels = np.array([ring[:, 5], ring[:, 7], pixels.brightest[rows]])
        # No hit fills the square out to any of these.
        far = self._canvas.flat[
            pixels.index[rows] + 8 * self._canvas.offsets(1)[[0, 2, 6, 8], None]
        ]
        gap = np.maximum(abs(levels - centre[rows]).max(0), np.fmin.reduce(abs(far - centre[rows])))
        plateau[rows] = gap < 0.35 * (centre[rows] - ring[:, 1])
        return plateau

    def _paper(
        self, index: Array, patches: Array, responses: Array, k: float
    ) -> tuple[Candidates, Array]:
        """Find each pixel's floor, and tell whether the paper's filter marks it."""
        photon, alpha = self._survey.photon(index), self._kernel.alpha
        centre, gaps = (
            patches[:, self._squares.centre].copy(),
            np.flatnonzero(np.isnan(responses[0])),
        )
        masked = np.isnan(patches[gaps][:, self._squares.steps == 1]).any(1)
        patches[gaps] = _without_gaps(patches[gaps])
        responses[:, gaps] = product(patches[gaps], self._bank[:, :9]).T
        filtered, blocks = responses[0], responses[1:]
        pairs = (blocks[:4] + blocks[4:]) / 2

        # Smooth light adds (1 - alpha) of itself to the filter and would hide hits, so it is
        # taken off as a floor. On blank sky the floor is zero and the filter is linear. The
        # mean of a pair is blind to a slope, and the median block to a bright neighbour.
        ranked = np.sort(blocks.T.copy(), axis=1)
        darkest = np.minimum(pairs.min(0), ranked[:, 3])
        sky_variance = np.maximum(1 + photon * darkest, self._survey.sky_variance(index))
        # A star's own skirt is no floor: taking it away would make the star look sharper.
        # The star can be no brighter than the pixel, nor than its lowest neighbours allow.
        ring = patches[:, self._squares.steps == 1].T
        sides = (ring[:4] + ring[:3:-1]).min(0) / 2
        star = np.minimum(centre - darkest, (sides - darkest) / self._lines.ratio[2])
        skirt = np.maximum(star, 0) * self._skirt / (1 - self._skirt)
        # Where the sky map runs high, the floor goes below zero.
        below = pairs.mean(0) + np.where(abs(ranked[:, 3]) > 1, -2 * skirt, 2.5 * self._floor_error)
        floor = np.minimum(np.maximum(darkest - skirt, 0), below)
        filtered = filtered + (1 - alpha) * floor
        light = np.maximum(alpha * (centre - floor) - filtered - 1, 0)
        variance = sky_variance + photon * light + np.square(ROUGHNESS * light)
        seed = (filtered > k * self._kernel.noise * np.sqrt(variance)) & (centre - floor > k / 2)

        # A pixel on the high side of a step is level with most of its neighbours.
        ring = np.sort(ring.T[seed], axis=1)
        drop, step = centre[seed] - ring[:, 4], centre[seed] - ring[:, 1]
        seed[seed] = drop > (k - 2) * np.sqrt(sky_variance[seed]) + 0.2 * step
        # A masked neighbour may be the peak of a star. Only the line filters are safe there.
        (y, x), (height, width) = self._canvas.position(index[gaps]), self._canvas.shape
        inside = (y % (height - 1) > 0) & (x % (width - 1) > 0)
        seed[gaps[masked & inside]] = False
        return Candidates(index, floor, sky_variance, photon, ranked[:, -1]), seed


def _without_gaps(patches: Array) -> Array:
    """Fill each missing pixel from the opposite side, or failing that with the median."""
    patches = np.where(np.isnan(patches), patches[:, ::-1], patches)
    return np.where(np.isnan(patches), quantile(patches, 0.5)[:, None], patches)
