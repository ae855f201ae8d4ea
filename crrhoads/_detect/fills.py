"""The values that replace flagged pixels: the method's own, or a ``cleantype`` of ccdproc's."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from .._arrays import CACHE_PIXELS, Array, in_pieces
from .._locks import one_blas_thread
from .._measure.frame import Frame
from .._measure.pixels import Residual
from . import extended, extracted
from .results import FrameResult, HitPixels

# The offsets of the 5x5 pixels around one.
_Y, _X = np.mgrid[-2:3, -2:3].reshape(2, -1)

# This far from the nearest known pixel, the network's fill has no weight left. [pixels]
_MAX_DEPTH = 6


def replaced_pixels(result: FrameResult, cleantype: str | None) -> HitPixels:
    """Return the pixels whose values change, which are the hits and then the known defects."""
    if cleantype == "none":
        return HitPixels.none()
    hits = HitPixels(result.y, result.x, *replacements(result, cleantype), result.significance)
    return HitPixels.join([hits, result.defects])


def replacements(result: FrameResult, cleantype: str | None) -> tuple[Array, Array]:
    """Return the value and the error to put at each flagged pixel."""
    y, x, frame = result.y, result.x, result.frame
    if cleantype is None:
        return result.fill, result.error
    fill = result.sky_at(y, x)[0]
    if cleantype in _NEIGHBOUR_FILLS:
        mask, is_row = result.mask(), result.model.sources.kind == "extracted"
        steps = result.step * (not is_row), result.step

        def local(s: slice) -> Array:
            return _from_neighbours(cleantype, frame, mask, y[s], x[s], steps)

        nearby = np.concatenate(in_pieces(local, len(y), CACHE_PIXELS // 25))
        fill = np.where(np.isnan(nearby), fill, nearby)
    # A simpler fill is wrong by about its distance from the method's own.
    return fill, np.hypot(result.error, fill - result.fill)


@one_blas_thread()
def fill_pixels(result: FrameResult, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the model's value and its error at any pixels, whose own values are not used."""
    fill, error = result.sky_at(y, x)
    for model, rows, j, i in result.split(y, x):
        residual = model.exposure.residual
        if not model.searchable or not len(rows):
            error[rows] *= not residual.sky.blank
            continue
        if model.sources.kind == "extracted":
            light, light_error = extracted.fill(model, j, i)
        else:
            light, light_error = _fill_wide_patches(residual, j, i, *extended.fill(model, j, i))
        fill[rows] += light * residual.scale
        error[rows] = light_error * residual.scale
    return fill, error


def _median(values: Array) -> Array:
    values, count = np.sort(values, axis=1), np.isfinite(values).sum(1, keepdims=True)
    return np.take_along_axis(values, np.hstack([(count - 1) // 2, count // 2]), 1).mean(1)


def _mean(values: Array, weights: Array | float = 1.0) -> Array:
    weights = np.isfinite(values) * weights
    return (np.nan_to_num(values) * weights).sum(1) / weights.sum(1)


def _inverse_distance(values: Array) -> Array:
    return _mean(values, 1 / np.hypot(_Y, _X).clip(1))


# By name: whether other hits are left out of the neighbourhood, and the statistic.
_NEIGHBOUR_FILLS: dict[str, tuple[bool, Callable[[Array], Array]]] = {
    "median": (False, _median),
    "medmask": (True, _median),
    "meanmask": (True, _mean),
    "idw": (True, _inverse_distance),
}
CLEANTYPES = ("background", "none", *_NEIGHBOUR_FILLS)


def _from_neighbours(
    name: str, frame: Frame, hits: Array, y: Array, x: Array, steps: tuple[int, int]
) -> Array:
    """
    Return a statistic of 5x5 pixels, some ``steps`` apart, or NaN where none of them is usable.

    As in astroscrappy, any given background is taken off first, and added back afterwards.
    """
    skip_hits, statistic = _NEIGHBOUR_FILLS[name]
    background = 0 if frame.background is None else frame.background[y, x]
    y, x = y[:, None] + steps[0] * _Y, x[:, None] + steps[1] * _X
    usable = ~(skip_hits & hits[y.clip(0, len(hits) - 1), x.clip(0, hits.shape[1] - 1)])
    with np.errstate(invalid="ignore"):
        return background + statistic(np.where(usable, frame.sample(y, x), np.nan))


def _fill_wide_patches(
    residual: Residual, y: Array, x: Array, fill: Array, error: Array
) -> tuple[Array, Array]:
    """Blend the fills and errors deep inside a wide patch into the mean of the light around it."""
    fill, error = fill.astype(float), error.astype(float)
    if len(y) < (2 * _MAX_DEPTH) ** 2:
        return fill, error
    top, left = y.min(), x.min()
    chosen = np.zeros((y.max() - top + 1, x.max() - left + 1), bool)
    chosen[y - top, x - left] = True
    labels = ndimage.label(chosen)[0]
    boxes, owners = ndimage.find_objects(labels), labels[y - top, x - left]
    for label in np.unique(labels[ndimage.minimum_filter(chosen, 2 * _MAX_DEPTH, mode="constant")]):
        own, (rows, columns) = owners == label, boxes[label - 1]
        halo = min(rows.stop - rows.start, columns.stop - columns.start)
        window = np.s_[
            top + rows.start : top + rows.stop, left + columns.start : left + columns.stop
        ]
        pixels = residual.read(window, halo)
        at = y[own] - window[0].start + halo, x[own] - window[1].start + halo
        pixels.value[at] = np.nan
        depth = ndimage.distance_transform_edt(np.isnan(pixels.value))[at]
        mean, variance = _mean_around(pixels.value, pixels.variance, at, depth)
        share = np.minimum(depth / _MAX_DEPTH, 1) ** 2
        fill[own] += share * (mean - fill[own])
        error[own] = np.sqrt((1 - share) * error[own] ** 2 + share * variance)
    return fill, error


def _mean_around(
    value: Array, noise: Array, at: tuple[Array, Array], depth: Array
) -> tuple[Array, Array]:
    """Return the mean of the known pixels within twice each depth, and its error's variance."""
    known = np.isfinite(value)
    light = np.where(known, value, 0).astype(float)
    # With nothing known, the fill is the sky and is as uncertain as a pixel.
    mean, variance = np.zeros(len(depth)), np.ones(len(depth))
    octave = np.ceil(np.log2(np.maximum(depth, _MAX_DEPTH / 2)))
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
