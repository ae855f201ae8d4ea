"""Find the detector's own effects on a frame: noisy or dead rows and columns, and saturation."""

import numpy as np
from scipy import ndimage, special

from .._arrays import Array, among, connect, distinct, in_strips, quantile, ring
from .noise import SIGNIFICANT
from .pixels import Residual

# The number of samples along each strip, which is one row or one column.
_SAMPLES = 48
# The fractional error of a strip's noise, from that many samples: 17%.
_NOISE_ERROR = 1.17 / np.sqrt(_SAMPLES)
# Least step in level from an unlit margin to the lit area. [sigma]
_MIN_STEP = 10.0
# The strips before that edge that count as missing, so that no patch sees across it. [pixels]
_EDGE_WIDTH = 6
# This share of the step must come in one pixel; the end of a slit is blurred by the optics.
_STEP_SHARE = 0.95
# The quantile of the absolute differences that gives the noise, even if many hits cross a strip.
_QUANTILE = 0.4
# The scatter below a strip's median is measured down to this quantile.
_LOW_TAIL = 0.1


def noisy_strips(residual: Residual) -> tuple[Array, Array] | None:
    """Return a factor on each row's and column's variance, 0 if dead; or None if all are 1."""
    rows, columns = (_variance_factors(residual, axis) for axis in (0, 1))
    return (rows, columns) if np.any(rows != 1) or np.any(columns != 1) else None


def _variance_factors(residual: Residual, axis: int) -> Array:
    """Return the factor on the variance of each row (``axis`` 0) or column (1), or 0 if dead."""
    frame, sky = residual.frame, residual.sky
    count, length = residual.shape[axis], residual.shape[1 - axis]
    if length < 2 * _SAMPLES or frame.variance is not None:
        return np.ones(count)
    along, across = np.arange(_SAMPLES) * (length - 2) // _SAMPLES, np.arange(count)

    def turned(image: Array) -> Array:
        return image if axis == 0 else image.T

    def places(step: int) -> tuple[Array, Array]:
        return (across, along + step) if axis == 0 else (along + step, across)

    before, centre, after = (turned(frame.grid(*places(step))) for step in range(3))
    level, noise = (turned(mesh.grid(*places(1))) for mesh in (sky.level, sky.noise))
    light = np.fmax(np.fmin(before, after) - level, 0) / residual.scale
    variance = (noise / residual.scale) ** 2 + residual.poisson * light
    rough = abs((centre - before) + (centre - after)) / residual.scale / np.sqrt(6 * variance)
    # On sources the differences hold their shapes too.
    rough[light**2 > 100 * variance] = 0
    ratio = np.nan_to_num(quantile(rough, _QUANTILE) / special.ndtri(0.5 + _QUANTILE / 2))
    # Hits make a strip rough too, and so does fine structure in a part of it. Only noise scatters
    # it as far downwards, in both of its halves.
    heights = (np.dstack([before, centre, after]) - level[..., None]) / residual.scale
    halves = (heights / np.sqrt(variance)[..., None]).reshape(count, 2, -1)
    downwards = (quantile(halves, 0.5) - quantile(halves, _LOW_TAIL)) / -special.ndtri(_LOW_TAIL)
    ratio = np.fmin(ratio, (1 + 2 * _NOISE_ERROR) * np.fmin(*downwards.T))
    # What makes most strips rough is the light that they all cross, such as a spectrum's fibres.
    ratio /= max(np.median(ratio), 1)
    factors = np.where(ratio > 1 + 1.5 * SIGNIFICANT * _NOISE_ERROR, ratio, 1)
    # A strip of several can be told from chance at a lower level.
    usual = ndimage.uniform_filter1d(
        np.minimum(ratio, 2 * np.fmax(ndimage.median_filter(ratio, 9), 1)), 9
    )
    strip = usual > 1 + 1.5 * SIGNIFICANT * _NOISE_ERROR / 3
    wide = ndimage.maximum_filter1d(np.where(strip, usual, 1), 5)
    # A strip that holds one value throughout is dead, if the others show their noise.
    level = (centre == centre[:, :1]) & (centre == before) & (centre == after)
    dead = level.all(1) & (np.median(level.mean(1)) < 0.5)
    medians = quantile(centre, 0.5) / residual.scale
    dead |= _edge_of_unlit_margin(medians) | _edge_of_unlit_margin(medians[::-1])[::-1]
    return np.maximum(factors, wide) ** 2 * ~dead


def _edge_of_unlit_margin(levels: Array) -> Array:
    """Tell which strips of an unlit margin, if the frame starts with one, lie near its edge."""
    near, rises = (
        np.zeros(len(levels), bool),
        np.nan_to_num(np.diff(levels[: len(levels) // 8 + 2])),
    )
    edge = rises.argmax() + 1 if len(levels) > 2 * _SAMPLES else 0
    sheer = edge > 1 and rises[edge - 1] > max(_MIN_STEP, _STEP_SHARE * np.ptp(levels[: edge + 1]))
    # Beyond a bright line or a hot column, the level falls back.
    if sheer and quantile(levels[edge : edge + _SAMPLES], 0.1) > levels[edge - 1] + _MIN_STEP:
        # The edge cuts stars as the frame's own does, so no patch may see across it.
        near[max(edge - _EDGE_WIDTH, 0) : edge] = True
    return near


# Charge spills this far beyond the saturated pixels. [pixels]
_SPILL_RADIUS = 2
# At that distance, a saturated star still has this share of the light of its saturated pixels.
_WING_SHARE = 0.02
# It is also this far over the sky there, which a hit's surroundings are not. [sigma]
_WING_SIGMA = 5


def saturated_pixels(residual: Residual, level: float | None, workers: int) -> Array:
    """Return sorted flat indices on and around the stars that reach ``level``, in data units."""
    if level is None:
        return np.zeros(0, np.intp)
    frame, (height, width) = residual.frame, residual.shape
    # A margin keeps the neighbours of one row's last pixel apart from the next row's first.
    stride = width + 2 * _SPILL_RADIUS + 1

    def full_in(rows: slice) -> Array:
        y, x = np.divmod(np.flatnonzero(frame.data[rows] >= np.float64(level)), width)
        return (y + rows.start) * stride + x

    def light(index: Array) -> Array:
        y, x = np.divmod(index, stride)
        sky = residual.sky.level.at(y.clip(0, height - 1), x.clip(0, width - 1))
        return (frame.sample(y, x) - sky) / residual.scale

    def around(index: Array, reach: int) -> Array:
        steps = np.arange(-reach, reach + 1)[:, None]
        return distinct(distinct(index + steps) + steps * stride)

    full = np.concatenate(in_strips(full_in, residual.shape, workers))
    labels, cross = connect(full, stride, _SPILL_RADIUS), np.array([[1], [-1], [stride], [-stride]])
    # A hit can fill a pixel too. But a star is still bright on half of a ring around its edge.
    edge, circle = ~among(full + cross, full).all(0), ring(_SPILL_RADIUS) @ (stride, 1)
    outer, owners = np.broadcast_arrays(full[edge] + circle[:, None], labels[edge])
    lit = light(outer) > np.maximum(_WING_SHARE * light(full[edge]), _WING_SIGMA)
    lit &= ~among(outer, around(full[edge], 1)) & ~among(outer, full)
    once = np.unique(outer[lit], return_index=True)[1]
    is_star = np.bincount(owners[lit][once], minlength=len(full)) >= len(circle) // 2
    # Nor does a hit fill a patch five pixels across, as a star with no wings can.
    is_star[labels[among(full + _SPILL_RADIUS * cross, full).all(0)]] = True
    y, x = np.divmod(around(full[is_star[labels]], _SPILL_RADIUS), stride)
    return (y * width + x)[(y >= 0) & (y < height) & (x < width)]
