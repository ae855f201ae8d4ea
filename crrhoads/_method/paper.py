"""The method as published: section 3 of Rhoads (2000), step by step."""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, among, in_pieces
from .._parts.canvas import Canvas
from .._parts.defects import low_pixels
from .._parts.kernel import Kernel
from .._parts.mesh import Boxes
from .._parts.noise import clipped_variance
from .hits import Hits
from .options import Options
from .survey import Survey

MOST_ITERATIONS = 30


def find(
    canvas: Canvas, survey: Survey, kernel: Kernel, k: float, options: Options
) -> tuple[Hits, int]:
    """Return the hits on a canvas of unit noise, which is left repaired, and the passes made."""
    canvas.flat[low_pixels(canvas)] = np.nan
    usable = np.isfinite(canvas.frame)
    _interpolate(canvas, canvas.index(*np.nonzero(~usable)))

    hits, noise = Hits.none(), None
    for iteration in range(1, (options.niter or MOST_ITERATIONS) + 1):  # noqa: B007
        image = filtered(canvas.frame, kernel, options.workers)
        noise = noise or _filtered_noise(image, usable, survey, kernel)
        y, x = np.nonzero(image > min(options.sigfrac or 1, 1) * k * noise)
        index = canvas.index(y, x)
        significance = image[y, x] / (noise * np.sqrt(survey.sky_variance(index)))
        passed = significance > k
        if options.sigfrac:
            beside = canvas.around(np.concatenate([hits.index, index[passed & usable[y, x]]]))
            passed |= (significance > options.sigfrac * k) & among(index, beside)
        # A kernel too narrow for the theory turns over, and would mark pixels below the sky.
        passed &= usable[y, x] & (canvas.flat[index] > 0)
        if not passed.any():
            break
        # Replacing a hit with the sky exposes the neighbours that it shielded.
        canvas.flat[index[passed]] = 0
        usable[y[passed], x[passed]] = False
        sky = np.zeros(passed.sum())
        hits = hits.updated(Hits(index[passed], sky, sky + 1, significance[passed]))
    return hits, iteration


def false_alarm_rate(survey: Survey, kernel: Kernel, k: float, options: Options) -> float:
    """Return the share of blank sky that is flagged."""
    growth = 8 * survey.tail(options.sigfrac * k, kernel) if options.sigfrac else 0
    return survey.tail(k, kernel) * (1 + growth)


def filtered(residual: Array, kernel: Kernel, workers: int) -> Array:
    """Filter a whole frame."""
    return kernel.apply(residual, workers)


def _interpolate(canvas: Canvas, bad: Array) -> None:
    """Replace bad pixels with the mean of their good neighbours, or else with the sky."""

    def mean(piece: slice) -> Array:
        around = canvas.patches(bad[piece], 1)
        return np.nansum(around, axis=1) / np.isfinite(around).sum(1).clip(1)

    canvas.flat[bad] = np.concatenate(in_pieces(mean, len(bad), CACHE_PIXELS))


def _filtered_noise(image: Array, usable: Array, survey: Survey, kernel: Kernel) -> float:
    """Measure the filtered noise as the paper does, unless the user gave the variance."""
    if survey.sky.frame.variance is not None:
        return kernel.noise
    whole = Boxes(survey.sky.level.shape, (1, 1))
    at = np.ix_(whole.samples(0, 64), whole.samples(1, 64))
    samples = image[at][usable[at]].astype(float)
    if not samples.size:
        return kernel.noise
    # A frame with no noise at all keeps the token noise that it was scaled by.
    measured = float(np.sqrt(clipped_variance(samples - np.median(samples))[0]))
    return max(measured, kernel.noise / 2)
