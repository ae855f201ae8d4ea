"""Filling patches too wide for a cutout to see across."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .._measure.pixels import Residual

# This many pixels from the nearest known one, a cutout's own fill counts for nothing.
_DEEP = 6


def deepen(
    residual: Residual, y: Array, x: Array, fill: Array, error: Array
) -> tuple[Array, Array]:
    """Return fills and errors that give way, deep in a patch, to the mean of the light around."""
    fill, error = fill.astype(float), error.astype(float)
    if len(y) < (2 * _DEEP) ** 2:
        return fill, error
    top, left = y.min(), x.min()
    chosen = np.zeros((y.max() - top + 1, x.max() - left + 1), bool)
    chosen[y - top, x - left] = True
    labels = ndimage.label(chosen)[0]
    boxes, owners = ndimage.find_objects(labels), labels[y - top, x - left]
    for label in np.unique(labels[ndimage.minimum_filter(chosen, 2 * _DEEP, mode="constant")]):
        own, (rows, columns) = owners == label, boxes[label - 1]
        halo = min(rows.stop - rows.start, columns.stop - columns.start)
        window = np.s_[
            top + rows.start : top + rows.stop, left + columns.start : left + columns.stop
        ]
        pixels = residual.read(window, halo)
        at = y[own] - window[0].start + halo, x[own] - window[1].start + halo
        pixels.value[at] = np.nan
        depth = ndimage.distance_transform_edt(np.isnan(pixels.value))[at]
        mean, variance = _around(pixels.value, pixels.variance, at, depth)
        share = np.minimum(depth / _DEEP, 1) ** 2
        fill[own] += share * (mean - fill[own])
        error[own] = np.sqrt((1 - share) * error[own] ** 2 + share * variance)
    return fill, error


def _around(
    value: Array, noise: Array, at: tuple[Array, Array], depth: Array
) -> tuple[Array, Array]:
    """Return the mean of the known pixels within twice each depth, and its error's variance."""
    known = np.isfinite(value)
    light = np.where(known, value, 0).astype(float)
    # With nothing known, the fill is the sky and is as uncertain as a pixel.
    mean, variance = np.zeros(len(depth)), np.ones(len(depth))
    octave = np.ceil(np.log2(np.maximum(depth, _DEEP / 2)))
    for side in np.unique(4 * 2**octave + 1).astype(int):
        count, total, squares = (
            side**2 * ndimage.uniform_filter(image, side, mode="constant")[at]
            for image in (known.astype(float), light, known * (light**2 - noise))
        )
        own = (4 * 2**octave + 1 == side) & (count > 0.5)
        mean[own] = total[own] / count[own]
        structure = np.maximum(squares[own] / count[own] - mean[own] ** 2, 0)
        # The scatter of the light itself is measured only to this share of the noise's variance.
        variance[own] = structure + noise[at][own] * np.sqrt(2 / count[own]) / 4
    return mean, variance
