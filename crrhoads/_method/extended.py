"""The default method: the paper's filter finds seeds, and a model of the light does the rest."""

import numpy as np

from .._parts.arrays import Array, among, distinct
from .._parts.canvas import Canvas
from .._parts.defects import dead_pixels, in_stars, plateau_pixels
from .._parts.kernel import Kernel
from .hits import Hits
from .judge import Judge
from .options import Options
from .seeds import Filters
from .survey import Survey

MOST_ITERATIONS = 10


def find(canvas: Canvas, survey: Survey, kernel: Kernel, k: float, options: Options) -> tuple[Hits, int]:
    """Return the hits on a canvas of unit noise, which is left repaired, and the passes made."""
    flat = canvas.flat
    flat[dead_pixels(canvas)] = np.nan
    flat[_saturated_stars(canvas, survey)] = np.nan
    filters, judge = Filters(canvas, survey, kernel, k, options), Judge(canvas, survey, k, options)
    hits, seeds, original = Hits.none(), filters.scan(), np.zeros(0)
    for iteration in range(1, (options.niter or MOST_ITERATIONS) + 1):
        # The judge always sees the pixels as they were, so a poor fill cannot feed on itself.
        flat[hits.index] = original
        found = judge(seeds)
        new = found.index[~among(found.index, hits.index)]
        hits = Hits.merge(hits[~among(hits.index, found.index)], found)
        original = flat[hits.index]
        flat[hits.index] = hits.fill
        judge.marks.flat[new] = True
        # A hit shields its neighbours from the filter. With it repaired, they are tried again.
        near = canvas.around(new, 2)
        seeds = filters.test(near[~judge.marks.flat[near] & np.isfinite(flat[near])])
        if not len(seeds):
            break
    return hits, iteration


def _saturated_stars(canvas: Canvas, survey: Survey) -> Array:
    """Return the saturated pixels of stars and bleed trails, and the pixels that touch them."""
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
    return canvas.around(in_stars(canvas, bright[full]))
