"""The sky noise, measured with clipping: uniform unless the frame shows that it is not."""

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .mesh import Boxes, Mesh

_CLIP = 3.5
# The variance that is left of a unit Gaussian after that clipping.
_KEPT = 0.99389

# `roughness` subtracts the mean of four neighbours, which changes the noise's moments.
_ROUGH_VARIANCE = 1 + 4 / 4**2
_ROUGH_SKEW = (1 - 4 / 4**3) / _ROUGH_VARIANCE**1.5


def roughness(centre: Array, neighbours: Array, boxes: Boxes) -> Array:
    """Return samples that keep the pixels' noise and lose any smooth light."""
    # Neighbours that disagree lie on a hit or a star. In Gaussian noise their range is
    # independent of their mean, so leaving those samples out biases nothing.
    spread = np.ptp(neighbours, axis=0)
    usual = quantile(boxes.split(spread), 0.6)
    usual = np.kron(usual, np.ones(np.array(spread.shape) // boxes.counts))
    rough = (centre - neighbours.mean(0)) / np.sqrt(_ROUGH_VARIANCE)
    return np.where(spread <= 2 * usual, rough, np.nan)


def quantile(samples: Array, share: float) -> Array:
    """Return a quantile of the finite samples along the last axis, or NaN if there are none."""
    rank = (share * np.isfinite(samples).sum(-1, keepdims=True)).astype(np.intp)
    return np.take_along_axis(np.sort(samples, axis=-1), rank, -1)[..., 0]


def clipped_variance(samples: Array) -> tuple[Array, Array]:
    """Return the variance about zero along the last axis, and how many samples gave it."""
    squares = np.sort(np.square(samples), axis=-1)
    count = np.isfinite(squares).sum(-1, keepdims=True)
    sums = np.cumsum(squares, axis=-1)
    # Starting from the 68th percentile survives both many hits and coarse rounding.
    variance = np.take_along_axis(squares, (0.68 * count).astype(np.intp), -1)
    for _ in range(4):
        count = (squares <= _CLIP**2 * variance).sum(-1, keepdims=True)
        variance = np.take_along_axis(sums, count - 1, -1) / np.maximum(count, 1) / _KEPT
    return variance[..., 0], count[..., 0]


def rounding_step(samples: Array) -> float:
    """
    Return the smallest difference between samples.

    Noise below the step of whole counts is far from Gaussian, and clipping removes most of it.
    """
    steps = np.diff(np.unique(samples[np.isfinite(samples)]))
    return float(steps.min()) if len(steps) else 0.0


def measure_noise(samples: Array, boxes: Boxes, sky: Array, least: float) -> Mesh | None:
    """
    Return the noise from a grid of zero-mean ``samples``, or None if they have none.

    It is never under ``least``.

    An error of 2% in the noise changes the false-alarm rate by half, and one box is not
    measured that well. So the variance is fitted as a linear function of the ``sky`` in
    the boxes, and a box departs from that fit only as far as it significantly must.
    """
    variance, count = clipped_variance(boxes.split(samples))
    usable = (variance > 0) & (count >= count.max() / 4)
    if not usable.any():
        return None
    error = np.sqrt(3 / np.median(count[usable]))
    fitted = _line(sky, variance, usable, error)
    ratio = np.log(np.where(usable, variance, fitted) / fitted)
    local = ndimage.median_filter(ratio, 3, mode="nearest")
    # At the border the median has fewer boxes of its own, and scatters more.
    border = ~ndimage.binary_erosion(np.ones(ratio.shape, bool))
    local = np.where(abs(local) > (1.5 + border) * error, local, 0)
    return Mesh(np.maximum(np.sqrt(fitted * np.exp(local)), least), boxes.shape)


def _line(sky: Array, variance: Array, usable: Array, error: float) -> Array:
    typical = np.median(variance[usable])
    level = sky - np.median(sky[usable])
    level = level / (abs(level).max() or 1)
    fitted, tolerance = np.full(sky.shape, typical), np.inf
    for _ in range(3):
        weight = usable * (abs(variance / fitted - 1) <= tolerance) / fitted**2 * typical**2
        if not weight.any():
            break
        mean_level = np.average(level, weights=weight)
        mean = np.average(np.where(usable, variance, 0), weights=weight)
        spread = np.sum(weight * (level - mean_level) ** 2)
        trend = np.nansum(weight * (level - mean_level) * (variance - mean))
        slope = trend / spread if trend > 3 * error * typical * np.sqrt(spread) else 0.0
        fitted = np.maximum(mean + slope * (level - mean_level), 0.8 * variance[usable].min())
        tolerance = max(3 * error, 2 * np.median(abs(variance / fitted - 1)[usable]))
    return fitted


def measure_skew(rough: Array) -> tuple[float, float]:
    """Return the pixels' skewness and its error, from `roughness` samples of unit noise."""
    kept = rough[abs(rough) < 5]
    if kept.size < 2:
        return 0.0, np.inf
    third = np.mean(kept * kept * kept) - 3 * kept.mean()
    return float(third / _ROUGH_SKEW), float(np.sqrt(6 / kept.size) / _ROUGH_SKEW)


def despike(image: Array) -> Array:
    """Return the median of five pixels along columns, then rows; it keeps sky lines, not hits."""
    for _ in range(2):
        padded = np.pad(image, ((2, 2), (0, 0)), mode="reflect")
        a, b, c, d, e = (padded[start : start + len(image)] for start in range(5))
        low, high = np.fmax(np.fmin(a, b), np.fmin(d, e)), np.fmin(np.fmax(a, b), np.fmax(d, e))
        image = np.fmax(np.fmin(low, high), np.fmin(np.fmax(low, high), c)).T
    return image
