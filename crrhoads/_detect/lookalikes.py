"""
Improve a hit's fill from the patches of the same frame that look like its surroundings.

Stars repeat, and a spectrum's lines and traces go on. So the unhit patches that best match the
pixels around a hit show what lay beneath it, whatever the optics: method.rst, equation 3.
"""

from typing import NamedTuple

import numpy as np
from scipy.constants import golden_ratio

from .._arrays import Array, in_parallel, ring
from .._measure.mesh import Window
from .._measure.pixels import Pixels, Residual, tiles, within
from .learned.features import FLAT_ERROR
from .results import HitPixels

# The radius of a patch. [pixels]
_RADIUS = 4
# The offsets (rows, columns) of its pixels, ring by ring from the centre.
_PATCH = np.vstack([ring(radius) for radius in range(_RADIUS + 1)])
# The number of pixels in its middle 3x3, which are the ones that it fills.
_MIDDLE = 9
# Of the light that other exposures predict, the middle 5x5 pixels are used.
_PREDICTED = 25
# Patches are sought in regions of about this size, which is large enough to hold many stars and
# small enough to have one PSF.
_REGION = (512, 1024)
# Most candidate patches in a region, which bounds the time.
_MOST_PATCHES = 4000
# Least contrast of a patch, in sigma; a fainter one shows no shape.
_MIN_CONTRAST = 8
# A patch may hold fills, if their errors are within the noise and this share of its peak.
_FILL_TOLERANCE = 0.02
# Patches at these distances along a hit's row and column are candidates too, for spectra. [pixels]
_ALONG = np.array([3, 4, 5, 6, 8, 10, 12, 15, 18, 22])
# The number of best-matching patches that make the model.
_MATCHES = 30
# The fractional error allowed in a match, so that the peak alone does not decide it. The model's
# height may vary by the same share.
_MATCH = 0.1
# The model's constant level may vary by this much. [sigma]
_LEVEL = 3
# Patches are matched this many at a time, which keeps the work in the cache.
_BATCH = 64
# The margin that is read around a region, which holds the furthest of those patches. [pixels]
_HALO = _RADIUS + _ALONG.max() + 2


class _Region(NamedTuple):
    """Flattened images of a window and its halo, in units of the sky's noise."""

    # The light, with the fills in it; the sky's variance; and the variance of each fill, or 0.
    light: Array
    sky_variance: Array
    fill_variance: Array
    # The variance that a unit of light adds. It is 0 beyond `size`, where a prediction is kept.
    poisson: float
    size: int
    # The steps from a patch's middle to its pixels, and to the patches along its row and column.
    offsets: Array
    along: Array

    def variance(self, index: Array) -> Array:
        """Return the variance of the light at some flat indices."""
        light = np.fmax(self.light.take(index), 0) * (index < self.size)
        return self.sky_variance.take(index) + light * (self.poisson + FLAT_ERROR**2 * light)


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
        middles, library = _usable_patches(region, candidates)
        if len(middles) <= _MATCHES:
            return
        y, x = hits.y[wanted] - top, hits.x[wanted] - left
        cells = (y // 3 * 3 + 1) * width + x // 3 * 3 + 1
        centres, cell = np.unique(cells, return_inverse=True)
        place = (region.offsets[:_MIDDLE] == (y * width + x - cells)[:, None]).argmax(1)
        light, variance = _fit_patches(region, middles, library, centres)[:, cell, place]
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
    along = np.outer([1, -1, width, -width], _ALONG).ravel()
    return _Region(light, variance, fill_variance, poisson, light.size, _PATCH @ (width, 1), along)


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
    return _Region(light, variance, fill_variance, *region[3:5], offsets, region.along)


def _candidates(region: _Region) -> Array:
    """Return the flat indices of the centres of the patches that any hit in a region may match."""
    light, reach = region.light, region.offsets.max()
    lit = reach + np.flatnonzero(light[reach:-reach] > _MIN_CONTRAST)
    lit = lit[:: len(lit) // (20 * _MOST_PATCHES) + 1]
    rim = light.take(lit + region.offsets[-8 * _RADIUS :: _RADIUS, None])
    contrast = np.nan_to_num((light[lit] - rim.min(0)) / np.sqrt(region.variance(lit)))
    # The clearest are favoured, but an even lottery leaves room for every kind of source.
    priority = contrast * (np.arange(len(lit)) * golden_ratio % 1) ** 2
    chosen = np.flatnonzero(priority >= np.sort(priority)[-_MOST_PATCHES:].min(initial=np.inf))
    return lit[chosen[contrast[chosen] > _MIN_CONTRAST]]


def _usable_patches(region: _Region, middles: Array) -> tuple[Array, Array]:
    """Return the middles of the patches with no gap and no poor fill, and a row of light each."""
    index = middles[:, None] + region.offsets
    light = region.light.take(index)
    peaks, places = light.max(1), np.flatnonzero(region.fill_variance.take(index) > 0)
    patch, filled, sound = places // len(region.offsets), index.take(places), np.isfinite(peaks)
    allowed = region.variance(filled) + (_FILL_TOLERANCE * peaks[patch]) ** 2
    sound[patch[region.fill_variance.take(filled) >= allowed]] = False
    return middles[sound], light[sound]


def _best_matches(library: Array, squares: Array, weight: Array, pull: Array) -> Array:
    """Return, for each target patch, the indices of the library's `_MATCHES` closest rows."""
    covariance, mean = np.split(np.vstack([pull, weight]) @ library.T, 2)
    spread = weight @ squares.T
    spread -= np.square(mean, out=mean)
    covariance *= np.abs(covariance, out=mean)
    covariance /= spread
    return np.argpartition(covariance, -_MATCHES)[:, -_MATCHES:]


def _fit_patches(region: _Region, middles: Array, library: Array, centres: Array) -> Array:
    """Return the light and its variance in patches at ``centres``, as (2, patch, `_MIDDLE`)."""
    squares, parts = library**2, []
    for some in np.array_split(centres, len(centres) // _BATCH + 1):
        patch = some[:, None] + region.offsets
        light, variance = region.light.take(patch), region.variance(patch)
        fill_variance = region.fill_variance.take(patch)
        known, light = np.isfinite(light), np.nan_to_num(light)
        weight = known / (variance + 4 * fill_variance + (_MATCH * light) ** 2)
        weight /= weight.sum(1, keepdims=True)
        level = (weight * light).sum(1, keepdims=True)
        pull = weight * (light - level)
        likest = middles[_best_matches(library, squares, weight, pull)]
        offered = np.hstack([likest, some[:, None] + region.along])[..., None] + region.offsets
        patches = region.light.take(offered)
        patches -= patches @ weight[..., None]
        covariance, power = (
            (patches @ pull[..., None])[..., 0],
            (patches**2 @ weight[..., None])[..., 0],
        )
        explained = np.nan_to_num(covariance * abs(covariance) / power)
        explained[:, _MATCHES:] *= (
            region.fill_variance.take(offered[:, _MATCHES:, :_MIDDLE]).max(2) < variance[:, :1]
        )
        best = np.arange(len(some))[:, None], np.argpartition(-explained, _MATCHES)[:, :_MATCHES]
        patches = patches[best] * (covariance / power)[best][..., None]
        patches[~np.isfinite(patches[..., 0])] = 0
        patches += level[..., None]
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
