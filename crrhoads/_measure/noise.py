"""The sky noise, measured with clipping: uniform unless the frame shows that it is not."""

import numpy as np
from scipy import ndimage, special

from .._arrays import Array, quantile
from .frame import Frame
from .mesh import Boxes, Mesh

# The median of the absolute value of a unit Gaussian.
MEDIAN_DEVIATION = 0.6745
# Samples are clipped at this many sigma.
_CLIP_SIGMA = 3.5
# The share of a Gaussian's variance that this leaves.
_VARIANCE_KEPT = 0.99389
# A departure from uniform or white noise counts if it is this many times its own error.
SIGNIFICANT = 4.0
# The darkest 2x2 blocks, up to this share of all, are taken to be free of hits. Even with a
# quarter of the pixels hit, 32% of the blocks hold none.
_DARKEST = 0.2
# Their noise is used if that of all the blocks is over this many times as high. A smaller excess
# comes from warm pixels that are too faint to be removed one by one, and so are part of the noise.
_SPOILT = 3.0
# The darkest blocks' levels must also span under this many median differences. Blank sky spans 1.
_ONE_LEVEL = 2.0


def blocks(frame: Frame, y: Array, x: Array, lag: int) -> Array:
    """Return the four corners of squares of side ``lag``, with the axes (corner, ``y``, ``x``)."""
    return np.array([frame.sample(y[:, None] + i, x + j) for i in (0, lag) for j in (0, lag)])


def mixed_difference(corners: Array) -> Array:
    """Return (a - b - c + d) / 2, which keeps a pixel's noise and cancels lines along an axis."""
    return ((corners[0] - corners[1]) - (corners[2] - corners[3])) / 2


def rough_noise(levels: Array, sizes: Array) -> Array:
    """
    Return a first estimate of the noise, which holds though most blocks contain a hit.

    Along the last axis, ``levels`` are the means of some blocks and ``sizes`` their absolute mixed
    differences. Hits only add charge, so the darkest blocks are free of them. And in Gaussian noise
    a block's mean is independent of its difference, so those blocks are as noisy as any.
    """
    darkest = np.where(levels <= quantile(levels, _DARKEST)[..., None], sizes, np.nan)
    of_all, of_darkest = quantile(sizes, 0.5), quantile(darkest, 0.5)
    # Between bright lines the darkest blocks are quieter too, but they do not lie at one level.
    level = quantile(levels, _DARKEST) - quantile(levels, _DARKEST / 4) < _ONE_LEVEL * of_darkest
    return np.where(level & (of_all > _SPOILT * of_darkest), of_darkest, of_all) / MEDIAN_DEVIATION


def padding_value(corners: Array) -> float | None:
    """Return the value of any constant areas in an otherwise noisy frame."""
    flat = (corners[0] == corners[3]) & (corners[1] == corners[2]) & (corners[0] == corners[1])
    if not flat.any():
        return None
    value = float(np.median(corners[0][flat]))
    count = (corners == value).sum(0)
    # Padding fills whole blocks. A value that noise favours fills only part of many,
    # and leaves few untouched.
    others = corners[0][count == 0]
    noisy = np.unique(others[:1000]).size > 10
    partial = np.sum((count > 0) & (count < 4))
    return value if noisy and min(np.sum(count == 4), len(others)) > 2 * partial else None


def least_noise(samples: Array) -> float:
    """
    Return the noise of a frame in which many pixels share one value, and otherwise zero.

    With coarse counts, a few photons or a clipped sky, differences are mostly zero and say
    nothing of the upper tail. So that is measured itself, and is never under one count.
    """
    values = samples.ravel()[:: samples.size // 4096 + 1]
    values = np.sort(values[np.isfinite(values)])
    if len(values) < 10 or not np.any(
        values[len(values) // 10 :] == values[: -(len(values) // 10)]
    ):
        return 0.0
    levels, counts = np.unique(values, return_counts=True)
    mode = levels[counts.argmax()]
    if counts.argmax() >= 2:
        # The noise reaches two counts down, so it is not pinned to a floor and shows itself.
        return float(mode - levels[counts.argmax() - 1])

    def sigma(tail: Array) -> float:
        # The distance from the mode, at the median of the tail, in a Gaussian's sigmas.
        share = len(tail) / len(values)
        return float(np.median(tail) / max(special.ndtri(share) - special.ndtri(share / 2), 0.6))

    # The upper tail may hold nothing but stars, so the lower one counts too if there is one.
    tails = values[values > mode] - mode, mode - values[values < mode]
    return min((sigma(tail) for tail in tails if len(tail) >= 5), default=0.0)


def clipped_variance(samples: Array) -> tuple[Array, Array]:
    """Return the variance about zero along the last axis, and how many samples gave it."""
    squares = np.square(samples)
    # Starting from one sigma's percentile survives both many hits and coarse rounding.
    variance = quantile(squares, 0.68)
    for _ in range(4):
        kept = squares <= _CLIP_SIGMA**2 * variance[..., None]
        count = kept.sum(-1)
        variance = np.where(kept, squares, 0).sum(-1) / np.maximum(count, 1) / _VARIANCE_KEPT
    return variance, count


def measure_noise(samples: Array, boxes: Boxes, sky: Array, least: float) -> Mesh | None:
    """
    Return the noise from a grid of zero-mean ``samples``, or None if they have none.

    An error of 2% in the noise changes the false-alarm rate by half, and one box is not
    measured that well. So the variance is fitted as a linear function of the ``sky`` in
    the boxes, and a box departs from that fit only as far as it significantly must.
    """
    variance, count = clipped_variance(boxes.split(samples))
    usable = (variance > 0) & (count >= count.max() / 10)
    if not usable.any():
        return None
    error = np.sqrt(3 / np.median(count[usable]))
    fitted = _fit_variance_to_sky(sky, variance, usable, error)
    ratio = np.log(np.where(usable, variance, fitted) / fitted)
    local = ndimage.median_filter(ratio, 3, mode="nearest")
    # At the border the median has fewer boxes of its own, and scatters more.
    border = ~ndimage.binary_erosion(np.ones(ratio.shape, bool))
    local = np.where(abs(local) > (1.5 + border) * error, local, 0)
    return Mesh(np.maximum(np.sqrt(fitted * np.exp(local)), least), boxes.shape)


def _fit_variance_to_sky(sky: Array, variance: Array, usable: Array, error: float) -> Array:
    """Return each box's variance from a robust linear fit on its sky; ``error`` is fractional."""
    typical = np.median(variance[usable])
    level = sky - np.median(sky[usable])
    level = level / (abs(level).max() or 1)
    fitted, tolerance = np.full(sky.shape, typical), np.inf
    for _ in range(3):
        weight = usable * (abs(variance / fitted - 1) <= tolerance) / (fitted / typical) ** 2
        if not weight.any():
            break
        mean_level = np.average(level, weights=weight)
        mean = np.average(np.where(usable, variance, 0), weights=weight)
        spread = np.sum(weight * (level - mean_level) ** 2)
        trend = np.nansum(weight * (level - mean_level) * (variance - mean))
        slope = trend / spread if trend > SIGNIFICANT * error * typical * np.sqrt(spread) else 0.0
        fitted = np.maximum(mean + slope * (level - mean_level), variance[usable].min())
        tolerance = max(3 * error, 2 * np.median(abs(variance / fitted - 1)[usable]))
    return fitted


def given_noise(frame: Frame, boxes: Boxes, y: Array, x: Array) -> Mesh | None:
    """Return the noise of the darker pixels in each box, if the variance was given."""
    if frame.variance is None:
        return None
    samples = boxes.split(frame.sample(y[:, None], x, frame.variance))
    variance = quantile(np.where(samples > 0, samples, np.nan), 0.5)
    if np.isnan(variance).all():
        return None
    return Mesh(np.sqrt(np.nan_to_num(variance, nan=np.nanmedian(variance))), boxes.shape)


def token_noise(frame: Frame, least: float) -> Mesh | None:
    """Return a small nominal noise for a frame whose samples show none, or None if constant."""
    good = np.isfinite(frame.data)
    values = frame.data[good if frame.mask is None else good & ~frame.mask]
    if not values.size or (span := float(values.max()) - float(values.min())) == 0:
        return None
    # Whole counts with no visible noise may still differ by one, either way.
    middle = np.median(values)
    below, above = values[values < middle], values[values > middle]
    rounding = 0.5 if np.array_equal(values, np.round(values)) else 0.0
    if below.size and above.size:
        rounding = min(float(middle) - float(below.max()), float(above.min()) - float(middle))
    return Mesh(np.full((1, 1), max(1e-4 * span, rounding, least)), frame.data.shape)


# The distances over which noise is compared. [pixels]
_LAGS = (1, 2, 4, 7)
# Most rows, and most columns, that are sampled for that comparison.
_LAG_SAMPLES = 140
# The noise is compared in these shares of the blocks, the darkest, as in `rough_noise`. Resampling
# shows in both alike. Dense hits can mimic it in the first, but the second is nearly free of them.
_DARKER_SHARES = (1 / 3, 1 / 20)
# In a resampled frame, the log of the noise grows by at least this from a lag of 1 to 2.
_LEAST_RISE = 0.1
# From 2 to 4 it grows by under this share of the first rise. A Gaussian blur of one pixel gives
# 0.42, and crowded stars mostly give more.
_SECOND_RISE = 0.5
# From 4 to 7 it changes by under this much. With patterns and real light it changes by more.
_PLATEAU = 0.2
# The largest differences are cut to this quantile, since the edge of a star may be among them.
_WINSOR_QUANTILE = 0.85
# A difference of under this many sigma is a rounding error, between pixels of one value.
_ROUNDING_SIGMA = 1e-3


def correlation(frame: Frame, y: Array, x: Array, sky: Array, noise: Array) -> float:
    """
    Return the true noise over that of adjacent pixels' differences: 1 unless it is correlated.

    ``sky`` and ``noise`` are given where the rows ``y`` cross the columns ``x``.
    """
    rows, columns = (np.s_[:: len(places) // _LAG_SAMPLES + 1] for places in (y, x))
    sky, noise = sky[rows, columns], noise[rows, columns]
    spreads = np.empty((len(_DARKER_SHARES), len(_LAGS)))
    for number, lag in enumerate(_LAGS):
        corners = blocks(frame, y[rows], x[columns], lag)
        level = ((corners.mean(0) - sky) / noise).ravel()
        sizes = abs(mixed_difference(corners) / noise).ravel()
        for row, share in zip(spreads, _DARKER_SHARES, strict=True):
            darker = sizes[level <= quantile(level, share)]
            # With coarse counts, many differences are zero.
            if not len(differing := darker[darker > _ROUNDING_SIGMA]):
                return 1.0
            row[number] = np.minimum(darker, quantile(differing, _WINSOR_QUANTILE)).mean()
    (first, second, third), (darkest_first, *_) = np.diff(np.log(spreads))
    error, darkest_error = 1.1 / np.sqrt(np.multiply(_DARKER_SHARES, np.isfinite(level).sum()))
    rises = first > _LEAST_RISE + SIGNIFICANT * error and darkest_first > first / 2 - darkest_error
    levels_off = -_PLATEAU < second < _SECOND_RISE * first + error and abs(third) < _PLATEAU + error
    return float(spreads[0, 2] / spreads[0, 0]) if rises and levels_off else 1.0


def measure_skew(corners: Array, noise: Array) -> tuple[float, float]:
    """Return the pixels' skewness and its error, from 2x2 blocks."""
    scaled = ((corners - corners.mean(0)) / noise).reshape(4, -1)
    kept = scaled[:, abs(scaled).max(0) < 4]
    if kept.size < 8:
        return 0.0, np.inf
    # About its own mean, a sample of four keeps 3/8 of the third moment.
    return float(np.mean(kept * kept * kept) * 8 / 3), float(np.sqrt(16 / kept.size))
