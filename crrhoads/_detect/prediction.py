"""
The light at some pixels as a Gaussian process: method.rst, equations 7 and 8.

It predicts each pixel from those that it has been told are sound, and knows nothing of thresholds.
"""

from typing import Any

import numpy as np

from .._compile import f32, helper, record
from .._measure.fitting import LANES, TERMS, Cutout, gaussian, scatter, whole_lanes
from .._measure.pixels import variance_of
from .._measure.sources import LOG_WIDTH, PLANE, X, Y
from .cutouts import blur, dilate, guarded
from .settings import Settings

# The most pixels in one prediction.
MOST = 320
Prediction = Any

# Noise alone gives a local mean square of up to this, from the 25 or so pixels that count.
_NOISE_ALONE = 1.3
# A second difference at the texture's half width keeps this share of it, against the noise.
_KEPT_BY_DIFFERENCE = 0.35
# A source's peak is known beforehand to this share, and its place to this many pixels.
_FIT_ERROR = 0.3
# A source up to this many times as wide as a star may be a blend, with all of a star's structure.
_COMPACT = 1.5
# Light departs from a plane by this share of the plane's rise over half a cutout.
_BEND = 0.35
# About this share of a hit's charge spreads to each pixel beside it.
_SPILL = 0.05
# Wide light that the fit has left is texture of this share of its height.
_SMOOTH = 0.5


def new_prediction() -> Prediction:
    """Return room for a prediction."""
    return record(
        **dict.fromkeys(("value", "expected", "y", "x", "texture"), ("f4", MOST + LANES)),
        # The variance of the light, and that of the pixel about it.
        **dict.fromkeys(("variance", "noise"), ("f4", MOST + LANES)),
        # The variance of the charge that may have spread to the pixel from a hit beside it.
        spill=("f4", MOST + LANES),
        # The covariance of the fit's parameters as `terms` rows, and then the Cholesky factor.
        factor=("f4", (TERMS + MOST + 4, MOST + LANES)),
        weights=("f4", TERMS + MOST + 4),
        # Each pixel's place in the cutout. Those from `context` on may be hit.
        index=("u4", MOST + LANES),
        **dict.fromkeys(("count", "context", "terms", "rows"), "i8"),
        # The variance of the broad texture, which falls as 2 ** (-fall * r ** 2).
        **dict.fromkeys(("broad", "fall"), "f4"),
    )


@helper
def is_flat(cut: Cutout, settings: Settings) -> bool:
    """Tell whether the pixels that have weight show nothing but noise about the fit."""
    rough = sound = textured = f32(0)
    for i in range(cut.count):
        noise = np.sqrt(scatter(cut, i, settings.poisson, f32(0)))
        rough += cut.weight[i] * abs(cut.value[i] - cut.model[i]) / noise
        sound += cut.weight[i]
        textured += f32(cut.texture[i] > noise / f32(3))
    # Noise alone has a mean absolute value of 0.8, give or take 0.6 for each pixel.
    return textured == 0 and rough <= 0.8 * sound + 1.5 * np.sqrt(sound)


@helper
def predict_flat(light: Prediction, cut: Cutout, settings: Settings) -> None:
    """Predict the pixels in ``light.index`` from the plane alone."""
    sound = f32(1)
    for i in range(cut.count):
        sound += cut.weight[i]
    light.terms = light.rows = 0
    # A slope is most often the wing of a star, which also bends.
    bend = f32(_BEND**2 * (cut.parameters[1] ** 2 + cut.parameters[2] ** 2))
    for n in range(light.count):
        at = light.index[n]
        light.value[n], light.expected[n] = cut.value[at], cut.model[at]
        light.y[n], light.x[n] = cut.y[at], cut.x[at]
        light.noise[n] = scatter(cut, at, settings.poisson, f32(0))
        light.variance[n] = f32(1.2) * light.noise[n] / sound + bend


@helper
def _measure_roughness(cut: Cutout, settings: Settings) -> float:
    """Set ``cut.near`` to the local variance of fine texture over the noise's; return the broad."""
    plain, plains, fine, fines = cut.corners[0], cut.corners[1], cut.corners[2], cut.corners[3]
    broad, sound = f32(0), f32(1e-3)
    for i in range(cut.count):
        # A pixel with no weight is NaN, and so is any difference that it enters.
        residual = cut.value[i] - cut.model[i]
        cut.near[i] = residual if cut.weight[i] else f32(np.nan)
        cut.scale[i] = f32(1) / np.sqrt(
            variance_of(cut.variance[i], cut.model[i], settings.poisson, f32(0))
        )
        plain[i], plains[i] = (
            cut.weight[i] * abs(residual) * cut.scale[i],
            cut.weight[i] + f32(1e-6),
        )
        # Where no difference can be taken, the residual stands in for it.
        fine[i], fines[i] = plain[i] / f32(50), plains[i] / f32(50)
        broad, sound = broad + cut.weight[i] * abs(residual), sound + cut.weight[i]
    for axis in range(2):
        before, middle, after = guarded(cut, cut.near, settings.lag * (cut.width if axis else 1))
        place, end = (cut.y, f32(cut.height)) if axis else (cut.x, f32(cut.width))
        lag = f32(settings.lag)
        for i in range(cut.count):
            difference = abs(middle[i] - (before[i] + after[i]) / f32(2)) * cut.scale[i]
            known = (place[i] >= lag) & (place[i] + lag < end) & (difference == difference)
            fine[i] += difference * f32(1.5**-0.5) if known else f32(0)
            fines[i] += f32(known)
    for row in range(4):
        blur(cut, cut.corners[row])
    for i in range(cut.count):
        # The mean square of a Gaussian is pi / 2 times the square of its mean absolute value.
        whole = f32(np.pi / 2) * (plain[i] / plains[i]) ** 2 - f32(_NOISE_ALONE)
        part = f32(np.pi / 2) * (fine[i] / fines[i]) ** 2 - f32(_NOISE_ALONE)
        cut.near[i] = settings.unrest**2 * max(min(whole, part / f32(_KEPT_BY_DIFFERENCE)), f32(0))
    return (settings.unrest * broad / sound) ** 2


@helper
def predict(
    light: Prediction, cut: Cutout, terms: int, settings: Settings, white: float, faint: float
) -> None:
    """Set the prior for the pixels in ``light.index``; ``cut.weight`` is 0 where a hit may be."""
    light.broad, light.fall = _measure_roughness(cut, settings), settings.texture / f32(8)
    light.terms = light.rows = terms
    brightest, count = f32(0), whole_lanes(light.count)
    compact = cut.scale
    for i in range(cut.count):
        compact[i] = 0
    for term in range(PLANE, terms, 4):
        # The misfit of a source that is much wider than a star is mostly as broad as the source.
        peak, shape = f32(cut.parameters[term]), cut.jacobian[term]
        share = f32(min(_COMPACT * np.exp(-cut.parameters[term + LOG_WIDTH]), 1.0) ** 2)
        light.broad += (cut.tolerance * peak * (f32(1) - share)) ** 2
        brightest = max(brightest, share * peak)
        for i in range(cut.count):
            compact[i] += share * peak * shape[i]
    beside = cut.scratch
    for i in range(cut.count):
        beside[i] = cut.suspect[i] * cut.usable[i] * max(cut.value[i] - cut.model[i], f32(0))
    dilate(cut, beside, beside)
    for n in range(light.count, count):
        light.index[n] = light.index[0]
    for n in range(count):
        at = light.index[n]
        sources = max(compact[at], f32(0))
        noise = variance_of(cut.variance[at], cut.model[at], settings.poisson, f32(0))
        fine = (
            max(cut.near[at], faint) * noise
            + (f32(_SMOOTH) * cut.smooth[at]) ** 2
            + cut.texture[at] ** 2
        )
        fine += sources * (settings.speckle * brightest + cut.tolerance**2 * sources)
        light.value[n], light.expected[n] = cut.value[at], cut.model[at]
        light.y[n], light.x[n] = cut.y[at], cut.x[at]
        light.texture[n], light.variance[n] = np.sqrt(fine), fine + light.broad
        light.spill[n] = min((f32(_SPILL) * beside[at]) ** 2, f32(2) * (noise + fine))
        # A little of the texture is white, or float32 could not factor its covariance.
        noise += (settings.cutoff * brightest) ** 2
        light.noise[n] = noise + (white * sources) ** 2 + f32(1e-3) * fine + f32(1e-5) * light.broad
    for term in range(terms):
        source, part = cut.parameters[PLANE + (term - PLANE) // 4 * 4 :], (term - PLANE) % 4
        if term < PLANE:
            spread = 2 * np.sqrt(light.noise[0])
        elif part == LOG_WIDTH:
            spread = settings.spread + _FIT_ERROR * abs(source[LOG_WIDTH])
        else:
            spread = _FIT_ERROR * (1 if part in (Y, X) else source[0])
        row, slope = light.factor[term], cut.jacobian[term]
        for n in range(count):
            row[n] = f32(spread) * slope[light.index[n]]
        for n in range(count):
            light.variance[n] += row[n] * row[n]


@helper
def admit(light: Prediction, pixel: int, first: int, spill: float) -> None:
    """Take a pixel's value as sound, and update the prediction of those from ``first`` on."""
    if light.terms == 0:
        return
    first, factor, rows = first // LANES * LANES, light.factor, light.rows
    count = whole_lanes(light.count) - first
    column, texture = factor[rows, first:], light.texture[first:]
    ys, xs, y, x = light.y[first:], light.x[first:], light.y[pixel], light.x[pixel]
    own, fall, broad = light.texture[pixel], light.fall, light.broad
    for n in range(count):
        wide = gaussian(fall * ((ys[n] - y) ** 2 + (xs[n] - x) ** 2))
        # The fine texture falls eight times as fast. The floor keeps clear of slow, tiny numbers.
        fine = max(wide, f32(0.05)) ** 2
        column[n] = own * texture[n] * (fine * fine) ** 2 + broad * wide
    for row in range(rows + 3):
        sign = f32(1 if row < light.terms else -1)
        light.weights[row] = sign * factor[row, pixel] if row < rows else f32(0)
    for row in range(0, rows, 4):
        # Four rows at a time; those past the end repeat the first, with no weight.
        a, b = factor[row, first:], factor[row + 1 if row + 1 < rows else 0, first:]
        c = factor[row + 2 if row + 2 < rows else 0, first:]
        d = factor[row + 3 if row + 3 < rows else 0, first:]
        weights = light.weights[row:]
        p, q, r, s = weights[0], weights[1], weights[2], weights[3]
        for n in range(count):
            column[n] += p * a[n] + q * b[n] + r * c[n] + s * d[n]
    scale = f32(1) / np.sqrt(light.variance[pixel] + light.noise[pixel] + spill)
    surprise = (light.value[pixel] - light.expected[pixel]) * scale
    mean, variance = light.expected[first:], light.variance[first:]
    for n in range(count):
        column[n] *= scale
        mean[n] += surprise * column[n]
        variance[n] = max(variance[n] - column[n] * column[n], f32(0))
    light.rows += 1


@helper
def significance(light: Prediction, pixel: int) -> float:
    """Return how far a pixel lies above its prediction, in sigma."""
    variance = light.variance[pixel] + light.noise[pixel]
    return (light.value[pixel] - light.expected[pixel]) / np.sqrt(variance)
