"""
The paper's filter in one dimension, for spectra that have been extracted, one to a row.

Light is a sum of lines of FWHM ``w`` or more, on a floor. Between pixels at the distances ``a`` and
``b`` on either side, it cannot exceed their weighted mean by more than a factor ``2**(4ab/w²)``.
A hit only raises its neighbours, so it never gets a line flagged: extracted.rst, equation 1.
"""

from dataclasses import replace

import numpy as np
from scipy import interpolate, ndimage

from .._arrays import Array, quantile
from .._measure.background import Sky
from .._measure.exposure import Exposure
from .._measure.frame import Camera, Frame
from .._measure.mesh import Mesh
from .._measure.noise import MEDIAN_DEVIATION
from .._measure.pixels import Residual
from .._measure.psf import Psf
from .model import FrameModel, SourceModel
from .options import Options
from .results import DoubtfulEvents, HitPixels, PlaneResult

# The distances (a, b) to the pixels that bound each one. They reach across a hit of three pixels.
_BRACKETS = ((1, 1), (1, 2), (2, 1), (2, 2), (1, 3), (3, 1))
# The floor is taken from this many pixels, which span a line and the continuum on both sides.
_FLOOR_WINDOW = 17
# The noise is measured in runs of this many pixels, to 15% in each.
_NOISE_RUN = 64
# With no gain, the continuum's noise is taken to be this, so lines count as noisy. [electrons]
_CAUTIOUS_NOISE = 10
# Least height at which a line shows its width, in sigma.
_LINE_SIGMA = 20
# Both its neighbours must have this share of its height, which those of a hit seldom do.
_MIN_NEIGHBOUR_SHARE = 0.1
# The lines' FWHM is this quantile of those widths, since blends and broad lines are wider.
_WIDTH_QUANTILE = 0.1
# Spectrographs put about two pixels across a line, which is assumed if none is seen.
_FALLBACK_FWHM = 2.0
# Lines that seem wider than this may be resolved, so that a sharper one could still be real.
_WIDEST_FWHM = 2.3
# Pipelines fill gaps with zeros. With more runs of them than this to a pixel, they are counts.
_MOST_GAPS = 0.02
# A pixel that is this far under the light on both sides may be dead. Noise seldom is. [sigma]
_PIT_SIGMA = 4
# It must also hold under this share of that light, which few dips between or within lines do.
_PIT_SHARE = 0.15


def _shifted(rows: Array, step: int) -> Array:
    """Return the pixel that is ``step`` further along each row, or NaN beyond its ends."""
    padded = np.pad(rows, ((0, 0), (abs(step),) * 2), constant_values=np.nan)
    return padded[:, abs(step) + step :][:, : rows.shape[1]]


def light_of(frame: Frame) -> Array:
    """Return the data less any given background, with NaN at the pixels that are missing."""
    rows = frame.grid(*map(np.arange, frame.data.shape))
    zeros = frame.data == 0
    gaps = np.sum(zeros[:, 1:] > zeros[:, :-1], 1, keepdims=True)
    rows[zeros & (gaps < _MOST_GAPS * rows.shape[1])] = np.nan
    return rows


def _lowest_and_median(rows: Array) -> tuple[Array, Array]:
    """Return the lowest and the median light around each pixel."""
    known = np.where(np.isnan(rows), np.nan_to_num(quantile(rows, 0.5))[:, None], rows)
    lowest = ndimage.minimum_filter1d(ndimage.uniform_filter1d(known, 3), _FLOOR_WINDOW)
    return lowest, ndimage.median_filter(known, (1, _FLOOR_WINDOW))


def _floor(rows: Array) -> Array:
    """Return a level under absorption lines: twice the local minimum less the median, clipped."""
    lowest, median = _lowest_and_median(rows)
    return np.clip(2 * lowest - median, np.where(lowest > 0, 0, -np.inf), lowest)


def without_pits(rows: Array, variance: Array) -> Array:
    """
    Return some spectra with NaN at each pixel that is far under both of its neighbours.

    Such a pixel may be dead, and on a line it would make the rest look sharper than light.
    """
    height = rows - _floor(rows)
    sides = np.minimum(_shifted(height, -1), _shifted(height, 1))
    pits = (height < _PIT_SHARE * sides) & (height < sides - _PIT_SIGMA * np.sqrt(variance))
    return np.where(pits, np.nan, rows)


def _continuum_noise(rows: Array) -> Array:
    """Return each pixel's noise, from pixels two apart, since rebinning correlates neighbours."""
    rough = abs(2 * rows - _shifted(rows, -2) - _shifted(rows, 2)) / np.sqrt(6) / MEDIAN_DEVIATION
    runs = np.array_split(rough, max(rows.shape[1] // _NOISE_RUN, 1), axis=1)
    noise = np.column_stack([quantile(run, 0.5) for run in runs])
    noise = np.where(noise > 0, noise, np.nanmax(noise, axis=1, initial=0, keepdims=True))
    noise = ndimage.median_filter(noise, (1, 5), mode="mirror")
    return np.repeat(noise, [run.shape[1] for run in runs], axis=1)


def _between(rows: Array, a: int, b: int) -> Array:
    """Interpolate linearly to each pixel, from the pixels ``a`` before it and ``b`` after it."""
    return (b * _shifted(rows, -a) + a * _shifted(rows, b)) / (a + b)


def _line_width(height: Array, variance: Array) -> float | None:
    """
    Return the FWHM of the Gaussian that is as sharp as the sharper lines.

    That is less than their own FWHM if they have steep sides, as the image of a fibre has.
    """
    before, after = _shifted(height, -1), _shifted(height, 1)
    lines = (height > np.maximum(before, after)) & (height**2 > _LINE_SIGMA**2 * variance)
    lines &= np.minimum(before, after) > _MIN_NEIGHBOUR_SHARE * height
    if not lines.any():
        return None
    peaks, noise = height[lines], np.sqrt(variance[lines])
    curvature = np.nanmax(
        [
            np.log2(peaks / (_between(height, a, b)[lines] + noise)) / (4 * a * b)
            for a, b in _BRACKETS
        ],
        0,
    )
    return float(np.quantile(np.maximum(curvature, _FLOOR_WINDOW**-2) ** -0.5, _WIDTH_QUANTILE))


def prepare(frame: Frame, camera: Camera, options: Options) -> FrameModel:
    """Measure the noise of some spectra, and the width of their lines."""
    rows, gain = light_of(frame), camera.gain or camera.header_gain
    noise, height = _continuum_noise(rows), np.fmax(rows - _lowest_and_median(rows)[0], 0)
    typical = float(np.median(noise[noise > 0])) if noise.any() else 1.0
    if (variance := frame.variance) is None:
        photons = height * (1 / gain if gain else noise / _CAUTIOUS_NOISE)
        variance = np.where(noise > 0, noise**2 + photons, np.nan)
        if (stated := frame.stated_variance) is not None:
            # Only this shows the noise of sky lines that were subtracted. Its scale is measured.
            stated = np.where(stated > 0, stated, np.nan)
            variance = np.fmax(variance, stated * quantile(noise**2 / stated, 0.5)[:, None])
    level = np.nan_to_num(quantile(rows, 0.5))[:, None]
    sky = Sky(
        Mesh(level, rows.shape), Mesh(np.full((1, 1), typical), rows.shape), blank=not noise.any()
    )
    electrons = gain * typical if gain else _CAUTIOUS_NOISE
    residual = Residual(replace(frame, variance=variance), sky, 1 / electrons)
    exposure = Exposure(residual, electrons / typical, bool(gain), 0, np.zeros(0, np.intp), 1)
    width = _line_width(height, variance)
    measured = Psf.from_recorded(width, "measured") if width else None
    psf = measured or Psf(_FALLBACK_FWHM, "fallback")
    psf = Psf(options.psffwhm, "given") if options.psffwhm else psf
    psf = options.psf.sharpest(rows.shape) if options.psf else psf
    return FrameModel(exposure, SourceModel("extracted", psf, measured), options)


def variance_of(model: FrameModel) -> Array:
    """Return the variance of each pixel, in the units of the data."""
    residual = model.exposure.residual
    given = residual.frame.variance
    return np.full(residual.shape, residual.scale**2) if given is None else given


def sharpness(model: FrameModel, rows: Array, variance: Array) -> Array:
    """Return how many sigma each pixel is over the most that light could be, or else NaN."""
    floor, best = _floor(rows), np.full(rows.shape, np.nan)
    psf = model.sources.psf
    width = psf.recorded if psf.source == "given" else min(psf.recorded, _WIDEST_FWHM)
    width *= model.options.kernel_scale
    for a, b in _BRACKETS:
        factor = 2 ** (4 * a * b / width**2)
        # The pixel's own noise is taken from its neighbours, since a hit adds to its variance.
        spread = _between(variance, a, b) * (1 + factor**2 * (a**2 + b**2) / (a + b) ** 2)
        excess = rows - floor - factor * np.maximum(_between(rows, a, b) - floor, 0)
        np.fmax(best, excess / np.sqrt(spread), out=best)
    return best


def significance(model: FrameModel, rows: Array) -> Array:
    """Return the `sharpness` of one exposure's own ``rows``, in which dead pixels bound nothing."""
    variance = variance_of(model)
    return sharpness(model, without_pits(rows, variance), variance)


def flagged(model: FrameModel, rows: Array, sigma: Array, k: float) -> Array:
    """Return a mask of the peaks over ``k`` sigma, and their neighbours over ``rim`` times it."""
    # The steep side of a very bright line may pass, but its peak does not.
    peaks = ~(np.fmax(_shifted(rows, -1), _shifted(rows, 1)) > rows)
    along = np.array([[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    return ndimage.binary_propagation(peaks & (sigma > k), along, sigma > model.options.rim * k)


def interpolated(rows: Array, variance: Array, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the light and its error at some pixels, from a spline through the rest of the row."""
    known, (light, error) = np.isfinite(rows + variance), np.zeros((2, len(y)))
    known[y, x] = False
    for row in np.unique(y[known.sum(1)[y] > 1]):
        own, good = y == row, np.flatnonzero(known[row])
        at, values = x[own].clip(good[0], good[-1]), rows[row, good]
        straight = np.interp(at, good, values)
        curve = interpolate.CubicSpline(good, values)(at) - straight
        # Across a wide gap a spline swings with the noise, and is no guide to a line.
        after = np.searchsorted(good, at).clip(1, len(good) - 1)
        gap, noise = good[after] - good[after - 1], np.interp(at, good, variance[row, good])
        light[own] = straight + curve * (gap <= _BRACKETS[-1][0] + 1) * (curve**2 > gap * noise)
        error[own] = np.sqrt(noise / 2 + curve**2 * (gap - 1) / 4)
    return light, error


def fill(model: FrameModel, y: Array, x: Array) -> tuple[Array, Array]:
    """Return the light over the sky and its error at some pixels, in units of the sky's noise."""
    residual = model.exposure.residual
    light, error = interpolated(light_of(residual.frame), variance_of(model), y, x)
    return (light - residual.sky.level.at(y, x)) / residual.scale, error / residual.scale


def find(model: FrameModel, k: float) -> PlaneResult:
    """Return the hits at the threshold ``k``."""
    sigma = significance(model, rows := light_of(model.exposure.residual.frame))
    y, x = np.nonzero(flagged(model, rows, sigma, k))
    hits = HitPixels(y, x, *fill(model, y, x), sigma[y, x])
    return PlaneResult(model, hits, DoubtfulEvents.none(), 1)


def false_alarm_rate(model: FrameModel, k: float) -> float:
    """Return a bound on the share of a smooth continuum that is flagged."""
    return model.tail(k)
