"""The default method: the paper's filter finds seeds, and a model of the light does the rest."""

import numpy as np
from scipy import ndimage, special

from .._arrays import Array, among
from .._parts.canvas import Canvas
from .._parts.defects import dead_pixels, in_stars, on_long_lines, plateau_pixels
from .._parts.kernel import Kernel
from .hits import Hits
from .judge import CONFIRM, FOLLOW, Judge
from .options import Options
from .seeds import SLACK, Filters
from .survey import Survey

MOST_ITERATIONS = 10


def find(
    canvas: Canvas, survey: Survey, kernel: Kernel, k: float, options: Options
) -> tuple[Hits, int]:
    """Return the hits on a canvas of unit noise, which is left repaired, and the passes made."""
    flat = canvas.flat
    flat[dead_pixels(canvas, options.workers)] = np.nan
    flat[_saturated_stars(canvas, survey)] = np.nan
    filters = Filters(canvas, survey, kernel, options)
    hits, seeds, original = Hits.none(), filters.scan(k), np.zeros(0)
    judge = Judge(canvas, survey, k, options, len(seeds))
    for iteration in range(1, (options.niter or MOST_ITERATIONS) + 1):  # noqa: B007
        lines = on_long_lines(canvas, seeds)
        flat[seeds[lines]], seeds = np.nan, seeds[~lines]
        # The judge always sees the pixels as they were, so a poor fill cannot feed on itself.
        flat[hits.index] = original
        found = judge(seeds)
        new = found.index[~among(found.index, hits.index)]
        hits = hits.updated(found)
        original = flat[hits.index]
        # Erring high keeps an uncertain fill from making its neighbours look sharp.
        flat[hits.index] = hits.fill + hits.error
        # A hit shields its neighbours from the filter. With it repaired, they are tried again.
        seeds = filters.scan_near(new, k)
        seeds = seeds[~among(seeds, hits.index) & ~judge.seeds.flat[seeds]]
        if not len(seeds):
            break
    flat[hits.index] = hits.fill
    return hits, iteration


def false_alarm_rate(survey: Survey, kernel: Kernel, k: float, options: Options) -> float:
    """Return the share of blank sky that is flagged."""
    # A pixel that just passes the filter has a value of its own, which the judge tests again.
    likeness = kernel.weights[kernel.radius, kernel.radius] / kernel.noise
    value = likeness * (k + 1 / k) + survey.skew * (likeness**2 - likeness**4) * k**2 / 2
    margin = value - max(CONFIRM * k, k - SLACK)
    confirmed = float(special.ndtr(margin / np.sqrt(1 - likeness**2)))
    growth = 8 * survey.tail((options.sigfrac or FOLLOW) * k)
    return survey.tail(k, kernel) * confirmed * (1 + growth)


def filtered(residual: Array, kernel: Kernel, workers: int) -> Array:
    """Filter a whole frame. As for a seed, light that is well below the sky sets a floor."""
    side = 2 * max(kernel.radius, 4) + 1
    local = ndimage.uniform_filter(np.nan_to_num(residual), side, mode="mirror")
    floor = np.minimum(local + 2.5 / side, 0, out=local)
    return kernel.apply(residual, workers) + (1 - kernel.alpha) * floor


def _saturated_stars(canvas: Canvas, survey: Survey) -> Array:
    """Return the saturated pixels of stars and bleed trails, and those within two steps."""
    data, bright = survey.sky.frame.data, canvas.above(50)
    values = data[canvas.position(bright)].astype(float)
    full = np.zeros(len(bright), bool)
    if survey.saturation is not None:
        full |= values >= survey.saturation
    plateau = plateau_pixels(canvas, survey.psf)
    if len(plateau):
        y, x = canvas.position(plateau)
        level = np.median(data[y, x])
        # Flat-fielding leaves the saturation level uneven.
        full |= abs(values - level) < 0.2 * np.median(level - survey.sky.at(y, x))
    return canvas.around(in_stars(canvas, bright[full]), 2)
