"""
Comparing the pixels around a hit with the parts of the same frame that look like them.

Stars repeat, and a spectrum's lines and traces go on. So the unhit patches that best match the
pixels around a hit show what lay beneath it, whatever the optics: method.rst, equation 3.
And an event that those patches explain whole is probably not a hit at all.
"""

from typing import NamedTuple

import numpy as np
from scipy.constants import golden_ratio

from .._arrays import Array, in_parallel, in_pieces, ring, touching
from .._measure.mesh import Window
from .._measure.pixels import Pixels, Residual, tiles, within
from .learned.features import FLAT_ERROR
from .results import HitPixels

# A patch has this radius, and fills the 3x3 pixels in its middle.
_RADIUS = 4
_PATCH = np.vstack([ring(radius) for radius in range(_RADIUS + 1)])
_MIDDLE = 9
# Of the light that other exposures predict, the middle 5x5 pixels are used.
_PREDICTED = 25
# Patches are sought in regions of about this size, which is large enough to hold many stars and
# small enough to have one PSF.
_REGION = (512, 1024)
# A region offers this many patches, with a contrast of at least this many sigma.
_MOST_PATCHES, _CONTRAST = 4000, 8
# A patch may hold fills, if their errors are within the noise and this share of its peak.
_GOOD_FILL = 0.02
# Those at these distances along the row and the column are offered too, for the sake of spectra.
_ALONG = np.array([3, 4, 5, 6, 8, 10, 12, 15, 18, 22])
# The likest so many make the model.
_USED = 30
# In choosing them, light counts as known to this share, so that the peak alone does not decide.
_MATCH = 0.1
# The model's height is free by that share too, and its level by this many sigma.
_LEVEL = 3
# Patches are matched this many at a time, which keeps the work in the cache.
_BATCH = 64
_HALO = _RADIUS + _ALONG.max() + 2


class _Region(NamedTuple):
    """Flattened images of a window and its halo, in units of the sky's noise."""

    # The light, with the fills in it; its variance; and the variance of each fill, or 0.
    light: Array
    variance: Array
    fill_variance: Array
    # The steps from a patch's middle to its pixels, and to the patches along its row and column.
    offsets: Array
    along: Array


def with_better_fills(
    residual: Residual, hits: HitPixels, workers: int, predicted: Pixels | None = None
) -> HitPixels:
    """
    Return the hits, sorted by ``y``, with better fills where the frame has patches like theirs.

    Patches must also match in any ``predicted`` image, which other exposures give of the frame.
    """
    fill, error = hits.fill.astype(np.float32), hits.error.astype(np.float32)
    # A fill is worth improving if its error is over the pixel's own noise.
    poor = error**2 > 1 + residual.poisson * np.maximum(fill, 0)

    def in_region(window: Window) -> None:
        top, left = (part.start - _HALO for part in window)
        width = window[1].stop - window[1].start + 2 * _HALO
        inside = within(hits.y, hits.x, window, 0)[0]
        if not len(wanted := inside[poor[inside]]):
            return
        near, (y, x) = within(hits.y, hits.x, window, _HALO)
        region = _region(residual.read(window, _HALO), residual.poisson, y * width + x, hits[near])
        candidates = _candidates(region)
        region = _with_prediction(region, predicted, window) if predicted else region
        light, variance, fill_variance = (
            im.take(candidates[:, None] + region.offsets) for im in region[:3]
        )
        sound = fill_variance < variance + (_GOOD_FILL * light.max(1, keepdims=True)) ** 2
        middles = candidates[sound.all(1)]
        if len(middles) <= _USED:
            return
        y, x = hits.y[wanted] - top, hits.x[wanted] - left
        cells = (y // 3 * 3 + 1) * width + x // 3 * 3 + 1
        centres, cell = np.unique(cells, return_inverse=True)
        place = (region.offsets[:_MIDDLE] == (y * width + x - cells)[:, None]).argmax(1)
        light, variance = _fit_patches(region, middles, centres)[:, cell, place]
        share = np.nan_to_num(error[wanted] ** 2 / (error[wanted] ** 2 + variance))
        gap = np.nan_to_num(light - fill[wanted])
        fill[wanted] += share * gap
        # Where the two disagree, either may be the one that is wrong.
        error[wanted] = np.sqrt((1 - share) * (error[wanted] ** 2 + share * gap**2))

    in_parallel(in_region, tiles(residual.shape, _REGION) if poor.any() else [], workers)
    return HitPixels(hits.y, hits.x, fill, error, hits.significance)


def _region(pixels: Pixels, poisson: float, index: Array, hits: HitPixels) -> _Region:
    light, variance, width = pixels.value.ravel(), pixels.variance.ravel(), pixels.value.shape[1]
    fill_variance = np.zeros_like(light)
    light[index], fill_variance[index] = hits.fill, hits.error**2
    lit = np.flatnonzero(light > 0)
    variance[lit] += light[lit] * (poisson + FLAT_ERROR**2 * light[lit])
    along = np.outer([1, -1, width, -width], _ALONG).ravel()
    return _Region(light, variance, fill_variance, _PATCH @ (width, 1), along)


def _with_prediction(region: _Region, predicted: Pixels, window: Window) -> _Region:
    """Append the same window of a prediction to each image, and its pixels to each patch."""
    around = tuple(slice(max(part.start - _HALO, 0), part.stop + _HALO) for part in window)
    margins = [
        (max(_HALO - part.start, 0), max(part.stop + _HALO - length, 0))
        for part, length in zip(window, predicted.value.shape, strict=True)
    ]
    light, variance = (
        np.pad(image[around], margins, constant_values=np.nan) for image in predicted
    )
    images = light, np.nan_to_num(variance, nan=1), np.zeros_like(light)
    offsets = np.append(region.offsets, light.size + region.offsets[:_PREDICTED])
    light, variance, fill_variance = map(np.append, region[:3], images)
    return _Region(light, variance, fill_variance, offsets, region.along)


def _candidates(region: _Region) -> Array:
    """Return the middles of the patches that may be offered to every hit in a region."""
    light, reach = region.light, region.offsets.max()
    lit = reach + np.flatnonzero(light[reach:-reach] > _CONTRAST)
    lit = lit[:: len(lit) // (20 * _MOST_PATCHES) + 1]
    rim = light.take(lit + region.offsets[-8 * _RADIUS :: _RADIUS, None])
    contrast = np.nan_to_num((light[lit] - rim.min(0)) / np.sqrt(region.variance[lit]))
    # The clearest are favoured, but an even lottery leaves room for every kind of source.
    priority = contrast * (np.arange(len(lit)) * golden_ratio % 1) ** 2
    chosen = np.argsort(-priority, kind="stable")[:_MOST_PATCHES]
    return lit[chosen[contrast[chosen] > _CONTRAST]]


def _fit_patches(region: _Region, middles: Array, centres: Array) -> Array:
    """Return the light in the middle of some patches and its variance, given a library."""
    library = region.light.take(middles + region.offsets[:, None])
    squares, parts = library**2, []
    for some in np.array_split(centres, len(centres) // _BATCH + 1):
        patch = some[:, None] + region.offsets
        light, variance, fill_variance = (image.take(patch) for image in region[:3])
        known, light = np.isfinite(light), np.nan_to_num(light)
        weight = known / (variance + 4 * fill_variance + (_MATCH * light) ** 2)
        weight /= weight.sum(1, keepdims=True)
        level = (weight * light).sum(1, keepdims=True)
        pull = weight * (light - level)
        # A patch is as good as the variance that it explains, once scaled and levelled.
        covariance = pull @ library
        explained = covariance * abs(covariance) / (weight @ squares - (weight @ library) ** 2)
        likest = middles[np.argpartition(-explained, _USED)[:, :_USED]]
        offered = np.hstack([likest, some[:, None] + region.along])[..., None] + region.offsets
        patches = region.light.take(offered)
        patches -= patches @ weight[..., None]
        covariance, power = (
            (patches @ pull[..., None])[..., 0],
            (patches**2 @ weight[..., None])[..., 0],
        )
        explained = np.nan_to_num(covariance * abs(covariance) / power)
        explained[:, _USED:] *= (
            region.fill_variance.take(offered[:, _USED:, :_MIDDLE]).max(2) < variance[:, :1]
        )
        best = np.arange(len(some))[:, None], np.argpartition(-explained, _USED)[:, :_USED]
        patches = (
            np.nan_to_num(patches[best] * (covariance / power)[best][..., None]) + level[..., None]
        )
        unexplained = (pull * (light - level)).sum(1, keepdims=True) - explained[best]
        parts.append(
            _regress(light, variance, known & (fill_variance == 0), patches, 1 / abs(unexplained))
        )
    return np.concatenate(parts, 1)


def _regress(light: Array, variance: Array, usable: Array, patches: Array, shares: Array) -> Array:
    """Take the mean and the covariance of some patches as the prior, and fit the usable pixels."""
    shares = (shares / shares.sum(1, keepdims=True))[:, None]
    mean = shares @ patches
    spreads = (patches - mean) * np.sqrt(shares).swapaxes(1, 2), _MATCH * mean, _LEVEL + 0 * mean
    basis = np.nan_to_num(np.concatenate(spreads, 1)).astype(float)
    weight, left = usable / variance, light - mean[:, 0]
    weighted = basis * weight[:, None]
    normal = weighted @ basis.swapaxes(1, 2) + np.eye(basis.shape[1])
    sides = np.concatenate([weighted @ left[..., None], basis[..., :_MIDDLE]], 2)
    solved = np.linalg.solve(normal, sides)
    model = mean[:, 0] + (solved[:, None, :, 0] @ basis)[:, 0]
    # Where the patches fit badly, the error grows with the misfit.
    misfit = (weight * (light - model) ** 2).sum(1) / np.maximum(usable.sum(1) - _MIDDLE, 1)
    spread = (solved[..., 1:] * basis[..., :_MIDDLE]).sum(1) + variance[:, :_MIDDLE] / _MIDDLE
    return np.array([model[:, :_MIDDLE], spread * np.maximum(misfit, 1)[:, None]])


# An event's middle 5x5 pixels are compared with this many sources. The likest few make the model.
_CORE = np.vstack([ring(radius) for radius in range(3)])
_MOST_SOURCES, _LIKEST = 600, 12
# Sources of one shape agree to this share in each pixel. The model is free by these shares of the
# scatter of the likest and of their height, and by this many sigma in its level.
_AGREEMENT, _SCATTER, _HEIGHT, _FREE_LEVEL = 0.02, 1.5, 0.3, 10


def _cores(residual: Residual, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the pixels around some places, and their weights, which are 0 if they are missing."""
    sky, noise = residual.sky.level.at(y, x), residual.sky.noise.at(y, x) / residual.scale
    values = residual.frame.sample(y[:, None] + _CORE[:, 0], x[:, None] + _CORE[:, 1])
    values = (values - sky[:, None]) / residual.scale
    variance = noise[:, None] ** 2 + residual.poisson * values.clip(0) + (_AGREEMENT * values) ** 2
    return np.nan_to_num(values), np.nan_to_num(1 / variance)


def _misfit(values: Array, weight: Array, sources: Array) -> Array:
    """Return the chi-squared of some patches about the sources that are most like each."""
    share = weight / weight.sum(1, keepdims=True)
    values = values - (share * values).sum(1, keepdims=True)
    covariance, power = (
        (share * values) @ sources.T,
        share @ sources.T**2 - (share @ sources.T) ** 2,
    )
    order = np.argpartition(-covariance * abs(covariance) / power, min(_LIKEST, len(sources) - 1))[
        :, :_LIKEST
    ]
    likest = sources[order] - sources[order] @ share[..., None]
    likest *= np.take_along_axis(covariance / power, order, 1)[..., None]
    mean = likest.mean(1, keepdims=True)
    spreads = (
        (likest - mean) * _SCATTER / np.sqrt(order.shape[1]),
        _HEIGHT * mean,
        _FREE_LEVEL + 0 * mean,
    )
    root = np.sqrt(weight)
    basis, left = (
        np.nan_to_num(np.concatenate(spreads, 1)) * root[:, None],
        (values - mean[:, 0]) * root,
    )
    covariance = basis.swapaxes(1, 2) @ basis + np.eye(len(_CORE))
    return (left * np.linalg.solve(covariance, left[..., None])[..., 0]).sum(1)


def misfit_to_sources(residual: Residual, peaks: Array, suspect: Array, events: Array) -> Array:
    """
    Return each event's chi-squared, over 25 pixels, about the real sources; with none, infinity.

    Each argument is a row of y and a row of x: the frame's local maxima with the highest first,
    the pixels that may be hit in order, and the events' peaks.
    """
    steps = np.array([residual.shape[1] + 2, 1])
    clear = ~touching(steps @ peaks, steps @ suspect, steps[0], _CORE.max())
    sources, weight = _cores(residual, *peaks[:, clear][:, :_MOST_SOURCES])
    if not len(sources := sources[weight.all(1)]):
        return np.full(events.shape[1], np.inf)
    parts = in_pieces(
        lambda some: _misfit(*_cores(residual, *events[:, some]), sources), events.shape[1], 256
    )
    return np.nan_to_num(np.concatenate(parts), nan=np.inf)
