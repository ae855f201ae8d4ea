"""Compare extracted spectra, which have the same object in the same row of each exposure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._arrays import Array, quantile
from .._detect import extracted
from .._detect.results import HitPixels, PlaneResult

# The ratio of two exposures is fitted over this many pixels of a row.
_RATIO_WINDOW = 101
# A peak recurs if the others have this share of its height on the same pixel.
_RECURRING_SHARE = 0.6
# With transients=False, a pixel is hit if it is this share over the others, there and beside it.
_MIN_EXCESS_SHARE = 0.2

# A line shows how well the exposures match if its second difference is over this. [sigma]
_MIN_CURVATURE = 20
# If none does, the mismatch is this share of the curvature, as from a change of 20% in width.
_UNMEASURED_SHARE = 0.2
# It is never taken to be under this share.
_LEAST_SHARE = 0.02


def _mismatch(difference: Array, predicted: Array, variance: Array) -> Array:
    """Return the error of a prediction whose lines have another width or place than ours."""
    curvature = abs(ndimage.convolve1d(np.nan_to_num(predicted), [1, -2, 1]))
    curvature = ndimage.maximum_filter1d(curvature, 5)
    shares = abs(difference / curvature)[curvature**2 > _MIN_CURVATURE**2 * variance]
    share = quantile(shares, 0.9) if np.isfinite(shares).any() else _UNMEASURED_SHARE
    return np.maximum(share, _LEAST_SHARE) * curvature


def _cleaned(single: PlaneResult) -> tuple[Array, Array]:
    """Return a plane's pixels as they were read, and with its hits filled."""
    residual, hits = single.model.exposure.residual, single.hits
    raw = extracted.light_of(residual.frame)
    light = raw.copy()
    light[hits.y, hits.x] = residual.sky.level.at(hits.y, hits.x) + residual.scale * hits.fill
    return raw, light


def search_rows(single: PlaneResult, k: float, others: Sequence[PlaneResult]) -> PlaneResult:
    """Return the hits in some spectra, given other exposures of the same shape."""
    model, (raw, light) = single.model, _cleaned(single)
    scaled = []
    for other in others:
        (their_raw, theirs), their_variance = _cleaned(other), extracted.variance_of(other.model)
        # Against a dead pixel of theirs, our good one would look like a hit.
        theirs = extracted.without_pits(theirs, their_variance)
        both = np.nan_to_num([light * theirs, theirs**2 + 0 * light])
        product, power = ndimage.uniform_filter1d(both, _RATIO_WINDOW)
        ratio = product / power
        scaled.append([ratio * their_raw, ratio * theirs, ratio**2 * their_variance])
    as_read, predicted, variance = (
        quantile(np.stack(part, -1), 0.49) for part in zip(*scaled, strict=True)
    )
    variance = variance / len(others) + extracted.variance_of(model)

    # A line that has brightened is no sharper in the difference than it is in the spectrum.
    unsure = variance + _mismatch(light - predicted, predicted, variance) ** 2
    difference = extracted.without_pits(raw, extracted.variance_of(model)) - predicted
    sigma, hit = extracted.sharpness(model, difference, unsure), raw > light
    highest = ndimage.maximum_filter1d(np.nan_to_num(as_read, nan=-np.inf), 3)
    if not model.options.transients:
        most = np.fmax(highest, predicted)
        sigma = np.fmax(sigma, (raw - most - _MIN_EXCESS_SHARE * abs(most)) / np.sqrt(unsure))
    base = np.fmin(light, predicted)
    recurs = abs(as_read - raw) < (1 - _RECURRING_SHARE) * (raw - base)
    y, x = np.nonzero((hit | extracted.flagged(model, raw - predicted, sigma, k)) & ~recurs)

    change, error = extracted.interpolated(raw - predicted, variance, y, x)
    residual, (alone, own_error) = model.exposure.residual, extracted.fill(model, y, x)
    fill = (predicted[y, x] + change - residual.sky.level.at(y, x)) / residual.scale
    error = np.sqrt(error**2 + (variance - extracted.variance_of(model))[y, x]) / residual.scale
    better = (error < own_error) | (sigma[y, x] > k) & ~hit[y, x]
    fill, error = np.where(better, fill, alone), np.where(better, error, own_error)
    return replace(single, hits=HitPixels(y, x, fill, error, np.fmax(sigma[y, x], k * hit[y, x])))
