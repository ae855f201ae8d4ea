"""Whole-frame maps of the background, the noise and the significance, made on request."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .._measure.mesh import Window
from . import extracted
from .model import FrameModel
from .results import FrameResult


def background_map(result: FrameResult) -> Array:
    """Return the sky level at each pixel."""

    def plane(model: FrameModel, _: Window) -> Array:
        residual = model.exposure.residual
        level, given = (
            residual.sky.level.grid(*map(np.arange, residual.shape)),
            residual.frame.background,
        )
        return level if given is None else level + given

    return result.image(plane)


def noise_map(result: FrameResult) -> Array:
    """Return the standard deviation of the sky at each pixel."""

    def plane(model: FrameModel, _: Window) -> Array:
        residual = model.exposure.residual
        return residual.normalised()[1].astype(float) * (residual.scale * (not residual.sky.blank))

    return result.image(plane)


def significance_map(result: FrameResult) -> Array:
    """Return the paper's filter of the repaired frame in sigma; hits keep their significance."""
    sky = result.sky_at(result.y, result.x)[0]
    hits = {id(model): rest for model, *rest in result.split(result.y, result.x)}

    def plane(model: FrameModel, _: Window) -> Array:
        residual, kernel = model.exposure.residual, model.kernel(result.sigclip)
        if model.sources.kind == "extracted":
            return np.nan_to_num(extracted.significance(model, extracted.light_of(residual.frame)))
        image, noise = residual.normalised()
        rows, y, x = hits[id(model)]
        image[y, x] = (result.fill - sky)[rows] / residual.scale / noise[y, x]
        filtered = kernel.apply(image, model.options.workers)
        if model.options.method != "paper":
            # The filter takes light for positive, so where all is under the sky, that is its zero.
            side = 2 * max(kernel.radius, 4) + 1
            local = ndimage.uniform_filter(np.nan_to_num(image), side, mode="mirror")
            filtered += (1 - kernel.alpha) * np.minimum(local + 2.5 / side, 0)
        filtered /= kernel.noise
        filtered[np.isnan(image) | residual.sky.blank] = 0
        return filtered

    significance = result.image(plane)
    significance[result.y, result.x] = result.significance
    return significance
