"""Fitting an elliptical Moffat profile on a level to each of many cutouts at once."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Batch, quantile

# Real stars follow the profile to about this share of their peak.
_TOLERANCE = 0.02
# A pixel has half its weight at this many sigma from the fit, which discounts hits and neighbours.
_HALF_WEIGHT = 3
_STEPS = 12
# One over Moffat's beta: at the start, and its limits, from nearly a Gaussian to a Lorentzian.
_WINGS, _LEAST_WINGS, _MOST_WINGS = 0.25, 0.01, 1.0
# Each step is damped by this share, which keeps the equations from being singular.
_DAMPING = 1e-3


@dataclass(frozen=True)
class StarFits(Batch):
    """Each cutout's source, as the pixels record it. Lengths are in pixels."""

    # Its height over the level, in the cutout's units, and its offset from the middle pixel.
    peak: Array
    dy: Array
    dx: Array
    # The FWHM along its axes.
    minor: Array
    major: Array
    # The root mean square of what the fit leaves on the source beyond the noise, over the peak.
    misfit: Array


def _profile(parameters: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the model of each cutout, and its derivatives (cutout, parameter, pixel)."""
    level, peak, y0, x0, yy, xy, xx, wings = parameters.T[..., None]
    dy, dx = y - y0, x - x0
    # The squared radius u² + v² is 1 at half maximum.
    u, v = yy * dy + xy * dx, xx * dx
    squares, steepness = u * u + v * v, np.exp2(wings) - 1
    base = 1 + steepness * squares
    log_base = np.log(base)
    shape = np.exp(-log_base / wings)
    fall = -peak * shape / (wings * base)
    by_wings = fall * (np.log(2) * (steepness + 1) * squares - base * log_base / wings)
    u, v = 2 * steepness * fall * u, 2 * steepness * fall * v
    slopes = np.ones_like(shape), shape, -u * yy, -u * xy - v * xx, u * dy, u * dx, v * dx, by_wings
    return level + peak * shape, np.stack(slopes, 1)


def fit_stars(values: Array, variance: Array, fwhm: float) -> StarFits:
    """
    Fit square cutouts of odd side, starting from a round star of some FWHM in the middle of each.

    ``values`` has the axes (cutout, row, column), and is NaN at missing pixels. ``variance`` can
    be broadcast to it.
    """
    count, side = values.shape[:2]
    y, x = np.indices((side, side)).reshape(2, -1) - side // 2
    variance = np.broadcast_to(variance, values.shape).reshape(count, side**2)
    values = values.reshape(count, side**2).astype(float)
    level, known = quantile(values, 0.25), np.isfinite(values)
    fit = np.tile([0, 0, 0, 0, 2 / fwhm, 0, 2 / fwhm, _WINGS], (count, 1))
    fit[:, 0], fit[:, 1] = level, np.fmax(values[:, side**2 // 2] - level, 1)
    values, identity = np.nan_to_num(values), np.eye(fit.shape[1])
    for number in range(_STEPS):
        model, slopes = _profile(fit, y, x)
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        spread = variance + (max(_TOLERANCE, 2.0 ** -(number + 2)) * fit[:, [1]]) ** 2
        weighted = slopes * (known / (spread + ((values - model) / _HALF_WEIGHT) ** 2))[:, None]
        normal = weighted @ slopes.swapaxes(1, 2)
        normal += identity * (_DAMPING * normal + np.finfo("f4").tiny)
        # The wings of a faint star are not measured, and stay near where they started.
        normal[:, -1, -1] += _WINGS**-2
        step = np.linalg.solve(normal, weighted @ (values - model)[..., None])[..., 0]
        # No step changes the peak or a width by over a third, or moves the star by over a pixel.
        size = abs(np.column_stack([3 * step[:, [1, 4, 6]] / fit[:, [1, 4, 6]], step[:, 2:4]]))
        fit += step / np.maximum(size.max(1, keepdims=True), 1)
        fit[:, -1] = fit[:, -1].clip(_LEAST_WINGS, _MOST_WINGS)
    model, slopes = _profile(fit, y, x)
    _, peak, dy, dx, yy, xy, xx, _ = fit.T
    on_source = known * np.sqrt(slopes[:, 1])
    excess = (on_source * ((values - model) ** 2 - variance)).sum(1) / on_source.sum(1)
    mean, gap = (yy**2 + xy**2 + xx**2) / 2, np.hypot((yy**2 - xy**2 - xx**2) / 2, yy * xy)
    minor, major = 2 / np.sqrt(mean + gap), 2 / np.sqrt(mean - gap)
    return StarFits(peak, dy, dx, minor, major, np.sqrt(np.maximum(excess, 0)) / peak)
