"""
The light at some pixels as a Gaussian process: method.rst, equations 7 and 8.

It predicts each pixel from those that it has been told are sound, and knows nothing of thresholds.
"""

from typing import Any

import numpy as np

from .._compile import f32, helper, record
from .._measure.fitting import TERMS, Cutout, gaussian
from .._measure.pixels import variance_of
from .._measure.sources import LOG_WIDTH, PLANE, X, Y
from .settings import Settings

# The most pixels in one prediction.
MOST = 320
Prediction = Any


def new_prediction() -> Prediction:
    """Return room for a prediction."""
    return record(
        # Each pixel's place in the cutout. Those from `context` on may be hit.
        index=("i4", MOST),
        **dict.fromkeys(("value", "expected", "y", "x", "texture"), ("f4", MOST)),
        # The variance of the light, and that of the pixel about it.
        **dict.fromkeys(("variance", "noise"), ("f4", MOST)),
        # The covariance of the fit's parameters as `terms` rows, and then the Cholesky factor.
        factor=("f4", (TERMS + MOST, MOST)),
        **dict.fromkeys(("count", "context", "terms", "rows"), "i8"),
        # The inverse squares of the half widths over which the texture is correlated.
        **dict.fromkeys(("fall", "broad"), "f4"),
    )


@helper
def _roughness(cut: Cutout, y: float, x: float) -> tuple[float, float]:
    """Return the mean squares about a place of the residual and of its second difference."""
    plain = fine = plains = fines = f32(1e-6)
    for i in range(cut.count):
        weight = gaussian(((cut.y[i] - y) ** 2 + (cut.x[i] - x) ** 2) * f32(0.16))
        plain += weight * cut.weight[i] * abs(cut.scratch[i])
        plains += weight * cut.weight[i]
        fine += weight * cut.before[i]
        fines += weight * cut.after[i]
    return f32(np.pi / 2) * (plain / plains) ** 2, f32(np.pi / 2) * ((fine + f32(0.02) * plain) / (fines + f32(0.02) * plains)) ** 2


@helper
def _second_differences(cut: Cutout, lag: int) -> None:
    """Sum, along both axes, the absolute second differences of the sound residuals."""
    for i in range(cut.count):
        cut.before[i] = cut.after[i] = 0
    for step in (lag, lag * cut.width):
        edge = f32(lag if step == lag else 0)
        for i in range(step, cut.count - step):
            inside = (cut.x[i] >= edge) & (cut.x[i] < f32(cut.width) - edge)
            weight = cut.weight[i - step] * cut.weight[i] * cut.weight[i + step] * f32(inside)
            ends = (cut.near[i - step] + cut.near[i + step]) / f32(2)
            cut.before[i] += weight * abs(cut.near[i] - ends) * cut.scale[i] * f32(1.5**-0.5)
            cut.after[i] += weight


@helper
def predict(light: Prediction, cut: Cutout, terms: int, settings: Settings, white: float) -> None:
    """Set the prior for the pixels in ``light.index``; ``cut.weight`` is 0 where a hit may be."""
    poisson, count, rough, sound = settings.poisson, light.count, f32(0), f32(1e-3)
    smooth = broad = f32(0)
    for i in range(cut.count):
        variance = variance_of(cut.variance[i], cut.model[i], poisson, f32(0))
        cut.near[i], cut.scale[i] = cut.value[i] - cut.model[i], f32(1) / np.sqrt(variance)
        cut.scratch[i] = abs(cut.near[i]) * cut.scale[i]
        broad += cut.weight[i] * abs(cut.near[i])
        rough += cut.weight[i] * cut.scratch[i]
        sound += cut.weight[i]
        smooth = max(
            smooth, cut.smooth[i] + cut.texture[i] * f32(cut.texture[i] ** 2 > f32(0.1) * variance)
        )
    # Noise alone has a mean absolute value of 0.8, give or take 0.6 for each pixel.
    flat = settings.dark or (
        terms == PLANE and not smooth and rough < 0.8 * sound + 1.5 * np.sqrt(sound)
    )
    brightest = f32(0)
    for term in range(PLANE, terms, 4):
        brightest = max(brightest, f32(cut.parameters[term]))
    light.fall, light.broad = settings.texture_y / f32(8), (settings.u[0] * broad / sound) ** 2
    if not flat:
        _second_differences(cut, settings.lag)
    light.terms = light.rows = 0 if flat else terms
    for n in range(count):
        at = light.index[n]
        model, sky = cut.model[at], cut.variance[at]
        plane = f32(
            cut.parameters[0]
            + cut.parameters[1] * cut.jacobian[1, at]
            + cut.parameters[2] * cut.jacobian[2, at]
        )
        noise = variance_of(sky, model, poisson, f32(0))
        light.value[n], light.expected[n], light.y[n], light.x[n] = (
            cut.value[at],
            model,
            cut.y[at],
            cut.x[at],
        )
        light.noise[n] = noise + (white * (model - plane)) ** 2
        if flat:
            light.variance[n] = noise * f32(1.5) / (sound + f32(1))
            continue
        plain, fine = _roughness(cut, cut.y[at], cut.x[at])
        excess = max(min(plain - f32(1.3), settings.u[1] * (fine - f32(1.3))), f32(0))
        light.expected[n] += settings.t[14] * cut.smooth[at]
        light.variance[n] = (
            settings.t[0] ** 2 * excess * noise
            + (settings.t[1] * cut.tolerance * (model - plane)) ** 2
        )
        light.variance[n] += (settings.t[5] * cut.smooth[at]) ** 2 + cut.texture[at] ** 2
        light.variance[n] += settings.speckle * brightest * max(model - plane, f32(0))
        light.noise[n] += f32(1e-3) * light.variance[n]
        light.texture[n] = np.sqrt(light.variance[n])
        light.variance[n] += light.broad
        light.noise[n] += f32(1e-5) * light.broad
    for term in range(light.terms):
        source = cut.parameters[PLANE + (term - PLANE) // 4 * 4 :]
        part = (term - PLANE) % 4
        if term < PLANE:
            spread = 2 * np.sqrt(light.noise[0])
        elif part == LOG_WIDTH:
            spread = settings.spread + 0.3 * abs(source[LOG_WIDTH])
        else:
            spread = settings.t[3] if part in (Y, X) else 0.3 * source[0]
        row = light.factor[term]
        for n in range(count):
            row[n] = f32(spread) * cut.jacobian[term, light.index[n]]
            light.variance[n] += row[n] * row[n]


@helper
def admit(light: Prediction, pixel: int, first: int) -> None:
    """Take a pixel's value as sound, and update the prediction of those from ``first`` on."""
    if light.terms == 0:
        return
    count, factor = light.count - first, light.factor
    column, ys, xs, texture = (
        factor[light.rows, first:],
        light.y[first:],
        light.x[first:],
        light.texture[first:],
    )
    y, x, own, fall, broad = light.y[pixel], light.x[pixel], light.texture[pixel], light.fall, light.broad
    for n in range(count):
        wide = gaussian(fall * ((ys[n] - y) ** 2 + (xs[n] - x) ** 2))
        fine = max(wide, f32(0.05))
        column[n] = own * texture[n] * ((fine * fine) ** 2) ** 2 + broad * wide
    for row in range(light.rows):
        weight, other = (
            factor[row, pixel] * f32(1 if row < light.terms else -1),
            factor[row, first:],
        )
        for n in range(count):
            column[n] += weight * other[n]
    scale = f32(1) / np.sqrt(light.variance[pixel] + light.noise[pixel])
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
    return (light.value[pixel] - light.expected[pixel]) / np.sqrt(
        light.variance[pixel] + light.noise[pixel]
    )
