"""Whole-frame maps of an outcome, which are made only for those who ask."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .._measure.mesh import Window
from .outcome import Outcome
from .search import Search


def background_map(outcome: Outcome) -> Array:
    """Return the sky level at each pixel."""

    def plane(search: Search, _: Window) -> Array:
        residual = search.exposure.residual
        level, given = (
            residual.sky.level.grid(*map(np.arange, residual.shape)),
            residual.frame.background,
        )
        return level if given is None else level + given

    return outcome.image(plane)


def noise_map(outcome: Outcome) -> Array:
    """Return the standard deviation of the sky at each pixel."""

    def plane(search: Search, _: Window) -> Array:
        residual = search.exposure.residual
        return residual.normalised()[1].astype(float) * (residual.scale * (not residual.sky.blank))

    return outcome.image(plane)


def significance_map(outcome: Outcome) -> Array:
    """Return the paper's filter of the repaired frame in sigma, and at each hit its own figure."""
    sky = outcome.sky_at(outcome.y, outcome.x)[0]
    hits = {id(search): rest for search, *rest in outcome.split(outcome.y, outcome.x)}

    def plane(search: Search, _: Window) -> Array:
        residual, kernel = search.exposure.residual, search.kernel(outcome.sigclip)
        image, noise = residual.normalised()
        rows, y, x = hits[id(search)]
        image[y, x] = (outcome.fill - sky)[rows] / residual.scale / noise[y, x]
        filtered = kernel.apply(image, search.options.workers)
        if search.options.method != "paper":
            # The filter takes light for positive, so where all is under the sky, that is its zero.
            side = 2 * max(kernel.radius, 4) + 1
            local = ndimage.uniform_filter(np.nan_to_num(image), side, mode="mirror")
            filtered += (1 - kernel.alpha) * np.minimum(local + 2.5 / side, 0)
        filtered /= kernel.noise
        filtered[np.isnan(image) | residual.sky.blank] = 0
        return filtered

    significance = outcome.image(plane)
    significance[outcome.y, outcome.x] = outcome.significance
    return significance
