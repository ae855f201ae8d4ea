"""Finding compact objects, and fitting the shape of each."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .canvas import Canvas
from .psf import NO_WINGS, moffat
from .squares import Squares, normal_equations, stiffened

# By the largest half width served: the radius of the square, and how many objects to fit.
_CLASSES = {1.3: (3, 300), 2.4: (5, 80), 4.0: (9, 30), 7.0: (14, 15), 12.0: (22, 5)}
# How far a real star may depart from a Moffat profile, as a share of its light.
_MISFIT = 0.03


@dataclass(frozen=True)
class Shapes:
    """Fitted profiles, one entry per object; ``misfit`` is near 1 for a star."""

    minor: Array
    major: Array
    angle: Array
    wings: Array
    peak: Array
    misfit: Array


def _sample(ranked: Array, most: int) -> Array:
    """Take the best, and since those may all be saturated, a spread of the next best."""
    rest = ranked[most // 2 : 3 * most]
    return np.concatenate([ranked[: most // 2], rest[:: 2 * len(rest) // (most + 1) + 1]])


def find_peaks(canvas: Canvas) -> Array:
    """Return a bounded number of peaks on a canvas of unit noise, likeliest stars first."""
    flat, cross = canvas.flat, np.array([1, -1, canvas.stride, -canvas.stride])
    peaks = canvas.above(6)
    if len(peaks) > 200_000:
        peaks = peaks[peaks // (64 * canvas.stride) % -(-len(peaks) // 200_000) == 0]
    for offset in (*cross, *np.delete(canvas.offsets(1), [1, 3, 4, 5, 7])):
        peaks = peaks[flat[peaks] >= flat[peaks + offset]]
    around = np.sort(flat[peaks + 8 * cross[:, None]], axis=0)[1]
    lines = np.array([1, canvas.stride - 1, canvas.stride, canvas.stride + 1])[:, None]
    # Light on every line through the peak: a track lacks it across, a hot pixel on all.
    light = (flat[peaks + lines] + flat[peaks - lines]).min(0) / 2 - around
    wide = np.flatnonzero(light > np.maximum(2, 0.02 * (flat[peaks] - around)))
    # Ranking by the light two pixels out puts stars before hits, however many hits there are.
    peaks, lines = peaks[wide], 2 * lines
    light = (flat[peaks + lines] + flat[peaks - lines]).min(0) / 2 - around[wide]
    return peaks[np.argsort(-light)[:2500]]


def fit_shapes(canvas: Canvas, peaks: Array, photon: float) -> Shapes:
    """Fit the objects at some peaks; ``photon`` is the variance that a unit of light adds."""
    cross = np.array([1, -1, canvas.stride, -canvas.stride])
    rays = np.sort(canvas.flat[peaks[:, None, None] + np.arange(21)[:, None] * cross], axis=2)
    profile = rays[..., 1]
    base = np.fmin.reduce(profile, axis=1)
    profile = profile - base[:, None]
    # A hit may sit on the star. The next two pixels bound what a Gaussian's peak could be.
    first, second = np.fmax(profile[:, 1:3].T, 1)
    top = np.fmin(profile[:, 0], 1.4 * first * np.cbrt(first / second)) + 1e-6
    height = np.minimum(profile / top[:, None], 1)
    outside = np.maximum(np.argmax(height < 0.5, axis=1), 1)
    above, below = np.take_along_axis(height, outside[:, None] + [-1, 0], 1).T
    half_width = np.nan_to_num(outside - (0.5 - below) / (above - below + 1e-6), nan=99)
    size = np.searchsorted(list(_CLASSES), half_width)
    fits = [np.zeros((0, 8))]
    for number, (radius, most) in enumerate(_CLASSES.values()):
        these = _sample(np.flatnonzero(size == number), most)
        if len(these):
            data = canvas.patches(peaks[these], radius) - base[these, None]
            fit = fit_moffat(data, Squares(radius), top[these], half_width[these].clip(0.5), photon)
            fit[:, :2] += np.transpose(canvas.position(peaks[these]))
            fits.append(fit[np.isfinite(fit).all(1)])
    table = np.concatenate(fits)
    # Noise gives a wide star several peaks, which all lead to one centre.
    apart = np.hypot(*(table[:, None, :2] - table[:, :2]).T)
    return Shapes(*table[~np.tril(apart < 1.5, -1).any(1), 2:].T)


def fit_moffat(
    data: Array, squares: Squares, top: Array, half_width: Array, photon: float
) -> Array:
    """Fit each square from a guessed size. A row of the result is y, x and a `Shapes`, or NaN."""
    good, data = np.isfinite(data), np.nan_to_num(data)
    scale = top[:, None].clip(1e-3)
    # Level, peak, y, x, the three entries of the Cholesky factor of `Psf.form`, wings.
    p = np.zeros((len(data), 8), np.float32)
    p[:, 1], p[:, 4], p[:, 6], p[:, 7] = 1, 1 / half_width, 1 / half_width, 0.2
    prior = np.array([0, 0, 0, 0, 0, 0, 0, 0.15**-2])
    for slack in (0.3, 0.2, 0.1, 0.05, *[_MISFIT] * 4):
        level, peak, y0, x0, a, b, c, wings = p.T[..., None]
        y, x = squares.y - y0, squares.x - x0
        u, v = a * x + b * y, c * y
        r2 = u * u + v * v
        shape, slope = moffat(r2, wings)
        slope *= 2 * peak
        light = scale * peak * shape
        residual = data - scale * level - light
        variance = 1 + photon * light + (slack * light) ** 2 + (0.1 * slack * scale) ** 2
        chi2 = residual**2 / variance
        by_wings = peak * (moffat(r2, wings + 0.02)[0] - shape) / 0.02
        su, sv = slope * u, slope * v
        terms = [np.ones_like(u), shape, su * b + sv * c, su * a, -su * x, -su * y, -sv * y]
        weights = good * scale**2 / variance / (1 + chi2 / 9) ** 2
        matrix, pull = normal_equations(np.stack([*terms, by_wings], 1), weights, residual / scale)
        pull -= prior * (p - 0.2)
        step = np.linalg.solve(stiffened(matrix, prior, 1e-3), pull[..., None])[..., 0]
        limit = np.hstack([peak / 2, peak / 2, 0.5 / c, 0.5 / a, a / 3, a / 3, c / 3, 0 * a + 0.1])
        p += step.clip(-limit, limit)
        p[:, 7] = p[:, 7].clip(NO_WINGS, 0.6)
    core = good & (r2 < np.maximum(4, 5 * a * c))
    misfit = (np.minimum(chi2, 100) * core).sum(1) / np.maximum(core.sum(1) - 6, 1)
    _, peak, y0, x0, a, b, c, wings = p.T.astype(float)
    xx, xy, yy = a * a, a * b, b * b + c * c
    mean, half_gap = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    minor, major = 2 / np.sqrt(mean + half_gap), 2 / np.sqrt((mean - half_gap).clip(1e-6))
    angle = np.arctan2(-2 * xy, yy - xx) / 2
    found = (np.hypot(y0, x0) < 1 + minor / 3) & (major < 3 * squares.radius) & (core.sum(1) > 9)
    table = np.transpose([y0, x0, minor, major, angle, wings, peak * scale[:, 0], misfit])
    return np.where(found[:, None], table, np.nan)
