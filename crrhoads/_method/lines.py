"""Three-pixel filters along rows, columns and diagonals."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Batch
from .._parts.psf import NO_WINGS, Psf, moffat

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# For tracks: the direction across which the line filter runs, and the one along which it is summed.
_TRACKS = (((1, 0), (0, 1)), ((0, 1), (1, 0)), ((0, 1), (1, 1)), ((1, 0), (1, -1)))
# The line filters are many, so each gets a higher threshold and they add few false alarms.
_LINE_PENALTY = 1.0
# The error of flat-fielding and of a star's profile, as a share of the light in a pixel.
ROUGHNESS = 0.008


@dataclass
class Candidates(Batch):
    """Pixels under test, with the smooth light beneath each and the variance there."""

    index: Array
    floor: Array
    sky_variance: Array
    photon: Array
    # The mean of the brightest block around it.
    brightest: Array


@dataclass(frozen=True)
class Lines:
    """
    Three-pixel filters, ``ratio * centre - mean(ends)``, one to a row.

    No star falls faster than ``ratio`` from the centre to the ends, so the paper's
    argument holds for these too. They see a track that is as long as a star is wide.
    """

    ends: Array
    ratio: Array
    floored: Array
    # Offsets of the parallel lines whose mean is taken; that lifts a faint track out of the noise.
    parallel: Array

    def kernels(self, offsets: Array) -> Array:
        """Return each filter as weights on the pixels at some offsets."""
        at = [(self.parallel + side * self.ends == offsets).mean(0) for side in (0, -1, 1)]
        return self.ratio * at[0] - (at[1] + at[2]) / 2

    def may_mark(self, responses: Array, pixels: Candidates, k: float) -> Array:
        """Tell, from what `kernels` gave, which pixels `mark` need look at: few on a star."""
        floor = np.where(self.floored, pixels.floor, np.minimum(pixels.floor, 0))
        noise = np.sqrt((self.ratio**2 + 0.5) / len(self.parallel))
        least = (k + _LINE_PENALTY) * noise * np.sqrt(pixels.sky_variance)
        return ~(responses + (1 - self.ratio) * floor <= least).all(0)

    def sample(self, flat: Array, pixels: Candidates) -> list[Array]:
        """Return the centre and both ends of every line, above the floor."""
        floor = np.where(self.floored, pixels.floor, np.minimum(pixels.floor, 0))
        count = len(self.parallel)
        return [
            sum(flat.take(pixels.index + at) for at in self.parallel + side * self.ends) / count
            - floor
            for side in (0, -1, 1)
        ]

    def mark(self, flat: Array, pixels: Candidates, k: float) -> Array:
        """Tell which pixels pass the threshold of any line."""
        centre, before, after = self.sample(flat, pixels)
        # The mean of several lines must not borrow all its height from a neighbour.
        centre = np.minimum(centre, 1.5 * (flat[pixels.index] - np.minimum(pixels.floor, 0)))
        light, count = np.maximum(before + after, 0) / 2, len(self.parallel)
        variance = pixels.sky_variance * (self.ratio**2 + 0.5)
        variance += pixels.photon * light * (self.ratio + 0.5)
        noise = np.sqrt(variance / count + np.square(ROUGHNESS * light))
        sharp = self.ratio * centre - light > (k + _LINE_PENALTY) * noise
        # The step between two amplifiers falls on one side only.
        drop = centre - np.maximum(before, after)
        ridge = drop > 3 * np.sqrt(pixels.sky_variance / count) + 0.2 * abs(before - after)
        return (sharp & ridge).any(0)

    def mark_corners(self, flat: Array, pixels: Candidates, k: float) -> Array:
        """Tell which pixels have no line through them, and drop to almost nothing twice."""
        centre, before, after = self.sample(flat, pixels)
        noise = np.sqrt(pixels.sky_variance)
        drops = np.fmax(before, after) < np.maximum(self.ratio**4 * centre, 2 * noise)
        drops &= centre > (k + _LINE_PENALTY) * noise
        return np.isnan(before + after)[:4].all(0) & (drops[:8].sum(0) >= 2)


def build_lines(psf: Psf, kernel_scale: float, stride: int, reach: float) -> tuple[Lines, Lines]:
    """Return the single lines and the tracks; ``reach`` is the squared distance of the floor."""

    def lines(steps: Array, parallel: Array) -> Lines:
        r2 = np.sum(steps**2.0, axis=1, keepdims=True)
        width = kernel_scale * psf.minor
        ratio = moffat(4 * r2 / width**2, max(0.8 * psf.wings, NO_WINGS))[0]
        # The floor serves a line only if it lies so far beyond the line's ends that
        # a smooth hill still falls more slowly than the ratio allows.
        floored = 1 - 1.4 * r2 / reach > ratio
        offset = np.array([[stride], [1]])
        return Lines(steps @ offset, ratio.astype(np.float32), floored, parallel @ offset)

    spacings = (1, 2, 3) if psf.minor > 2.6 else (1, 2)
    steps = np.vstack([n * np.array(_DIRECTIONS) for n in spacings])
    single = lines(steps, np.zeros((1, 1, 2), np.intp))
    across, along = np.array(_TRACKS).swapaxes(0, 1)
    along = np.vstack([along, along])
    return single, lines(np.vstack([across, 2 * across]), np.array([-along, 0 * along, along]))
