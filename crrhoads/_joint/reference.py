"""Predict one exposure's light from another's, with the error of the prediction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from .._arrays import Array
from .._measure.noise import mixed_difference
from .cleaned import LightMaps
from .register import Registration, inside
from .smoothing import blur, blur_along, difference, grain, widen

# The radius of the squares on which the match is measured. [pixels]
_RADIUS = 6
# Most squares that are used, each about one peak.
_MAX_SQUARES = 60
# The filters reach this many pixels further.
_MARGIN = 6
# The side of a square with its margin. [pixels]
_SIDE = 2 * (_RADIUS + _MARGIN) + 1
# With fewer sources in agreement, a variable one could set the throughput.
_MIN_SOURCES = 3
# The other exposure shows a source if its peak is over this many sigma.
_SHOWN_SIGMA = 9
# The number of iterations of the reweighted fit.
_ITERATIONS = 4
# The number of terms in the prediction, which `_parts` returns.
_PARTS = 8
# The prior sigma of each weight is the throughput divided by this. It matters with few stars.
_STIFFNESS = 3
# The weights of equation 2 until they are fitted: 30% of the light, and all its fine structure.
_DEFAULT_ERRORS = np.array([0.3, 1, 1, 1]) ** 2
# A square is left out of the errors' fit if its misfit is over this many times the median.
_MAX_MISFIT_RATIO = 4
# Squared errors are clipped at this many variances, which is 3 sigma.
_CLIP_VARIANCES = 9
# The share of a Gaussian's variance that this keeps.
_VARIANCE_KEPT = 0.995
# The samples along each side of the grid on which the noise of two exposures is compared.
_GRID_SIDE = 100
# Least correlation at which it counts as shared, which is five times the error on a full grid.
_MIN_CORRELATION = 0.15
# The mean of the smaller half of the absolute values of a unit Gaussian.
_LOWER_HALF_MEAN = 0.3246
# A fixed pattern is taken to be at most this share of the variance.
MOST_SHARED = 0.9


class Pattern(NamedTuple):
    """The noise that two exposures share: a detector's fixed pattern, or all of it in a copy."""

    correlation: float = 0
    # The share of the sky's variance that the other exposure's noise explains.
    explained: float = 0


class Sampled(NamedTuple):
    """Another exposure's maps at our pixels, in its own units. See `LightMaps`."""

    light: Array
    removed: Array
    variance: Array
    noise: Array


def nearest_pixels(places: Array, maps: LightMaps) -> Array:
    """Return the flat indices of the pixels nearest to some places."""
    (height, width), rounded = maps.shape, (np.rint(part) for part in (places.imag, places.real))
    rows, columns = (part.astype(np.intp) for part in rounded)
    return rows.clip(0, height - 1) * width + columns.clip(0, width - 1)


def sample(maps: LightMaps, places: Array, pattern: Pattern) -> Sampled:
    """Read an exposure's maps at some places x + iy. Outside it the variance is infinite."""
    y, x, nearest = places.imag, places.real, nearest_pixels(places, maps)
    variance = np.where(inside(places, maps.shape, -1), maps.variance.take(nearest), np.inf)
    # Interpolation is slow, and blank sky has no need of it.
    light, removed = maps.spline.take(nearest), maps.removed.take(nearest)
    lit, struck = widen(abs(light) > 1, 1), widen(removed > 0, 1)
    light[lit] = ndimage.map_coordinates(
        maps.spline, [y[lit], x[lit]], prefilter=False, mode="mirror"
    )
    removed[struck] = ndimage.map_coordinates(maps.removed, [y[struck], x[struck]], order=1)
    noise = variance * maps.noise_left.take(nearest)
    if pattern.correlation:
        # What both have in common is predicted too, which leaves less noise than ours alone has.
        light += pattern.correlation * (maps.light.take(nearest) - light)
        noise = (
            variance * np.where(removed > 0, 1, maps.noise_left.take(nearest)) - pattern.explained
        )
    return Sampled(light, removed, variance, noise)


def _parts(light: Array) -> list[Array]:
    """Return the images whose weighted sum is the prediction: joint.rst, equation 1."""
    parts, rest = [light], light
    for step in (1, 2):
        down = blur_along(rest, 0, step)
        both = blur_along(down, 1, step)
        parts += [rest - down, down - both]
        rest = both
    slope = difference(light, 0)
    # The mixed difference draws a star out along a diagonal.
    return [*parts, slope, difference(light, 1), difference(slope, 1) / 4]


def _error_terms(parts: list[Array]) -> list[Array]:
    """Return the images whose weighted sum is the prediction's variance: joint.rst, equation 2."""
    fine, coarse = (parts[n] ** 2 + parts[n + 1] ** 2 for n in (1, 3))
    return [parts[0] ** 2, blur(fine), blur(coarse), blur(grain(parts[0]) ** 2)]


def _weighted(images: list[Array], weights: Array) -> Array:
    total = np.zeros_like(images[0])
    for image, weight in zip(images, weights.tolist(), strict=True):
        total += image * weight if weight else 0
    return total


class Prediction(NamedTuple):
    """Maps in the units of the exposure that is predicted. Variances are infinite off the other."""

    light: Array
    # The variance of its error, allowing for faint light that the other's noise may hide.
    variance: Array
    # The same with only the noise that smoothing has left, which is negative where a shared
    # pattern takes noise away; and with the photon noise alone.
    denoised_variance: Array
    photon_variance: Array
    # What its raw pixels hold beyond `light`: chiefly what it took for hits.
    removed: Array


@dataclass(frozen=True)
class Reference:
    """Another exposure, as seen from ours."""

    maps: LightMaps
    registration: Registration
    # The weights of `_parts`, of which the first is the ratio of throughputs.
    weights: Array
    # The weights of `_error_terms`, which give the variance of the mismatch.
    errors: Array
    pattern: Pattern

    def predict(self, places: Array) -> Prediction:
        """Return the prediction at a grid of our places."""
        seen, scale = sample(self.maps, places, self.pattern), float(self.weights[0])
        parts = _parts(seen.light)
        mismatch = _weighted(_error_terms(parts), self.errors)
        variances = scale**2 * seen.variance + mismatch, scale**2 * seen.noise + mismatch
        noise, removed = scale**2 * seen.variance, scale * seen.removed
        return Prediction(_weighted(parts, self.weights), *variances, noise, removed)


def _squares(peaks: Array, shape: tuple[int, int]) -> Array:
    """Return the places of the pixels in squares about some peaks, one square above another."""
    # Most are among the brightest, which show the errors, and a few are faint.
    ranks = np.linspace(0, 1, _MAX_SQUARES, endpoint=False) ** 2 * min(len(peaks), 4 * _MAX_SQUARES)
    centres = peaks[np.unique(ranks.astype(int))[: len(peaks)]].round()[:, None, None]
    steps = np.arange(_SIDE) - _SIDE // 2
    places = (centres + steps + 1j * steps[:, None]).reshape(-1, _SIDE)
    return places.real.clip(0, shape[1] - 1) + 1j * places.imag.clip(0, shape[0] - 1)


def _cores(*images: Array) -> Array:
    """Return the middle of each square, with the axes image, square and pixel."""
    squares = np.reshape(images, (len(images), -1, _SIDE, _SIDE))
    squares = squares[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].astype(float)
    return squares.reshape(len(images), -1, (2 * _RADIUS + 1) ** 2)


def shared_noise(ours: LightMaps, theirs: LightMaps, registration: Registration) -> Pattern:
    """Measure the noise that two exposures share, from 2x2 differences, which cancel lines."""
    y, x = (
        np.linspace(0, size - 2, min(size - 1, _GRID_SIDE)).astype(np.intp) for size in ours.shape
    )
    corners = list(np.ndindex(2, 2))
    places = np.column_stack([(x + i + 1j * (y[:, None] + j)).ravel() for j, i in corners])
    there = np.column_stack([registration.grid(y + j, x + i).ravel() for j, i in corners]).round()
    both = inside(there, theirs.shape).all(1)
    pairs = (ours, places[both]), (theirs, there[both])
    at = [(maps, nearest_pixels(some, maps)) for maps, some in pairs]
    known = np.isfinite(sum(maps.variance.take(index) for maps, index in at)).all(1)
    own, other = (mixed_difference(maps.light.take(index[known]).T) for maps, index in at)
    if len(own) < _GRID_SIDE:
        return Pattern()

    def variance(steps: Array) -> float:
        # The smaller half of the steps are those of the sky, though light fills much of the frame.
        return (np.sort(abs(steps))[: len(steps) // 2].mean() / _LOWER_HALF_MEAN) ** 2

    added, subtracted = variance(own + other), variance(own - other)
    correlation = (added - subtracted) / (added + subtracted)
    if not correlation > _MIN_CORRELATION * _GRID_SIDE / np.sqrt(len(own)):
        return Pattern()
    explained = np.clip(1 - variance(own - correlation * other), 0, MOST_SHARED)
    return Pattern(correlation, float(explained))


def make_reference(
    ours: LightMaps, theirs: LightMaps, registration: Registration, pattern: Pattern
) -> Reference:
    """Match another exposure's throughput and PSF to ours, around our brightest peaks."""
    own, other = (maps.single.model.exposure for maps in (ours, theirs))
    # Where the sky sets the noise, the light in sigma goes as the noise in electrons.
    scale = own.electrons / other.electrons if own.gain_known and other.gain_known else 1.0
    fitted, peaks = None, ours.peaks[inside(registration(ours.peaks), theirs.shape, -_RADIUS)]
    if len(peaks) >= _MIN_SOURCES:
        places = _squares(peaks, ours.shape)
        at = places.imag.astype(np.intp), places.real.astype(np.intp)
        light, seen = ours.light[at], sample(theirs, registration(places), Pattern())
        spoilt = widen((seen.removed > 0) | (ours.removed[at] > 0), 1)
        variance = np.where(spoilt | np.isinf(seen.variance), np.inf, ours.variance[at])
        fitted = _fit(light, variance, np.nan_to_num(seen.noise, posinf=0), seen.light)
        # If too few sources agree for a fit, whatever is lit in both still gives the throughput.
        if (lit := np.minimum(light, seen.light) > _SHOWN_SIGMA).sum() > _MIN_SOURCES * _SIDE:
            scale = float(np.median(light[lit] / seen.light[lit]))
    weights, errors = fitted or (np.eye(_PARTS)[0] * scale, _DEFAULT_ERRORS * scale**2)
    return Reference(theirs, registration, weights, errors, pattern)


def _levelled(images: Array, weight: Array) -> Array:
    """Subtract each square's weighted mean, since the two skies were not measured alike."""
    total = np.maximum(weight.sum(1, keepdims=True), np.finfo(float).tiny)
    return images - (images * weight).sum(-1, keepdims=True) / total


def _fit(ours: Array, variance: Array, noise: Array, theirs: Array) -> tuple[Array, Array] | None:
    """Return the weights and the errors of a `Reference`, or None if too few sources agree."""
    images = _parts(theirs)
    (light, variance, noise), parts = _cores(ours, variance, noise), _cores(*images)
    rough, known = _cores(*_error_terms(images)), np.isfinite(variance)
    own, other = (_levelled(image, known) * known for image in (light, parts[0]))
    soft = np.sqrt(other.clip(0))
    ratios = (own * soft).sum(1) / (other * soft).sum(1)
    # A peak that the other lacks is a hit or a transient, and says nothing of the match.
    shown = np.isfinite(ratios) & (other.max(1) ** 2 > _SHOWN_SIGMA**2 * noise.max(1))
    scale = np.median(ratios[shown]) if shown.any() else 0
    agree = shown & (abs(ratios - scale) < scale / 2)
    if agree.sum() < max(_MIN_SOURCES, shown.sum() / 2):
        return None
    weights = start = np.eye(len(parts))[0] * scale
    errors = cautious = _DEFAULT_ERRORS * scale**2
    stiffness, square = np.eye(len(parts)) * (_STIFFNESS / scale) ** 2, np.zeros(light.shape)
    base, least = variance + noise * scale**2, cautious / agree.sum() ** 2
    for _ in range(_ITERATIONS):
        # A source that has changed is an outlier as a whole, and a hit is one by the pixel.
        whole = np.nan_to_num((square * rough.sum(0)).sum(1) / rough.sum((0, 2)))
        weight = (agree / np.maximum(whole / 2, 1))[:, None] / (1 + square / 4)
        weight /= base + np.tensordot(errors, rough, 1)
        design, target = _levelled(parts, weight), _levelled(light, weight)
        flat = design.reshape(len(parts), -1)
        pull = flat * weight.ravel()
        normal = pull @ flat.T + stiffness
        weights = np.linalg.solve(normal, pull @ target.ravel() + stiffness @ start)
        model = np.tensordot(weights, design, 1)
        square = (target - model) ** 2 / (base + np.tensordot(errors, rough, 1))
        # Each source may have a brightness of its own, which `predict` allows for.
        own_weight = 1 / (base + np.tensordot(errors, rough, 1)) / (1 + square / 4)
        factor = (own_weight * target * model).sum(1) / (own_weight * model**2).sum(1)
        left = target - np.nan_to_num(factor)[:, None] * model
        # A square that fits far worse than most holds a hit that one exposure alone has missed.
        misfit = (left**2 / (base + np.tensordot(cautious, rough, 1))).mean(1)
        sound = shown & (misfit < _MAX_MISFIT_RATIO * np.median(misfit[shown]))
        errors = _fit_errors(left[sound], base[sound], rough[:, sound], errors, cautious)
        errors = np.minimum(errors + least, cautious)
    return weights, errors


def _fit_errors(left: Array, base: Array, rough: Array, errors: Array, cautious: Array) -> Array:
    """Improve the weights of the images ``rough``, whose sum is the variance beyond ``base``."""
    spread = base + np.tensordot(errors, rough, 1)
    telling = np.tensordot(cautious, rough, 1) > base
    if not telling.any():
        return errors
    wanted = (np.minimum(left**2, _CLIP_VARIANCES * spread) / _VARIANCE_KEPT - base) / spread
    return optimize.nnls((rough[:, telling] / spread[telling]).T, wanted[telling])[0]
