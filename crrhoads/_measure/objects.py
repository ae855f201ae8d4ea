"""A census of a frame's bright objects, stars and hits alike, each with a fitted shape."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array, Batch, in_parallel
from .._compile import f32, helper, intp, kernel
from .fitting import Cutout, cutout_room, gaussian, load, normal_equations, reweight, select, solve
from .mesh import Window
from .pixels import Pixels, Residual, tiles, variance_of

# The radius of the stamp that is kept of each object, in pixels.
RADIUS = 16
# Fainter peaks, in sigma, do not show their shape.
_FAINTEST = 8.0
# This many objects are fitted. More would not measure the PSF better than its own variation.
_MOST = 400
# How closely a two-part profile can be expected to follow a real star.
_TOLERANCE = 0.03
# The columns of a fit.
_SKY, _PEAK, _Y, _X, _YY, _XY, _XX, _MISFIT, _WINGS, _WINGS_ERROR = range(10)


@dataclass(frozen=True)
class Objects(Batch):
    """Shapes as the pixels record them. Widths are FWHM; ``wings`` is as in `profile`."""

    y: Array
    x: Array
    peak: Array
    minor: Array
    major: Array
    angle: Array
    wings: Array
    wings_error: Array
    # The mean square of the residuals over their variance, on the object.
    misfit: Array
    # The pixels around each, with the object's brightest pixel in the middle.
    value: Array
    variance: Array
    # Where the fitted centre lies from that pixel.
    dy: Array
    dx: Array

    @property
    def stretch(self) -> Array:
        """The logarithm of the elongation, as a complex number at twice the major axis's angle."""
        return np.log(self.major / self.minor) * np.exp(2j * self.angle)


def find_objects(residual: Residual, workers: int) -> tuple[Objects, int]:
    """Return the objects most likely to show the PSF, and how many peaks there are in all."""
    windows = tiles(residual.shape)
    quota = -(-_MOST // len(windows))
    parts = in_parallel(lambda window: _in_tile(residual, window, quota), windows, workers)
    return Objects.join([objects for objects, _ in parts]), sum(count for _, count in parts)


def _in_tile(residual: Residual, window: Window, quota: int) -> tuple[Objects, int]:
    pixels, poisson = residual.read(window, RADIUS), f32(residual.poisson)
    peaks = np.empty((pixels.value.size // 25, 4), np.float32)
    peaks = peaks[: _find_peaks(pixels, poisson, peaks, np.empty(16, np.float32))]
    # Stars lead by the light around them, unless they are sharp and have no wings.
    by_wings, by_core = (np.argsort(-peaks[:, column], kind="stable") for column in (2, 3))
    rank = np.minimum(np.argsort(by_wings), 2 * np.argsort(by_core) + 1)
    places = peaks[np.argsort(rank, kind="stable")[:quota], :2].astype(np.intp)
    fits = np.zeros((len(places), 10))
    _fit_all(pixels, places, poisson, cutout_room(), fits, np.zeros(10))
    fitted = np.isfinite(fits).all(1)
    places, fits = places[fitted], fits[fitted]

    steps = np.arange(-RADIUS, RADIUS + 1)
    stamps = places[:, :1, None] + steps[:, None], places[:, 1:, None] + steps
    yy, xy, xx = fits[:, _YY] ** 2, fits[:, _YY] * fits[:, _XY], (fits[:, _XY:_MISFIT] ** 2).sum(1)
    mean, gap = (yy + xx) / 2, np.hypot((yy - xx) / 2, xy)
    objects = Objects(
        y=places[:, 0] + window[0].start - RADIUS + fits[:, _Y],
        x=places[:, 1] + window[1].start - RADIUS + fits[:, _X],
        peak=fits[:, _PEAK],
        minor=2 / np.sqrt(mean + gap),
        major=2 / np.sqrt(np.maximum(mean - gap, 1e-4)),
        angle=np.arctan2(-2 * xy, yy - xx) / 2,
        wings=fits[:, _WINGS],
        wings_error=fits[:, _WINGS_ERROR],
        misfit=fits[:, _MISFIT],
        value=pixels.value[stamps],
        variance=pixels.variance[stamps],
        dy=fits[:, _Y],
        dx=fits[:, _X],
    )
    # A satellite's trail or a bright column is no less bright at both ends of its stamp.
    dy, dx = (np.rint(RADIUS * f(objects.angle)).astype(np.intp) for f in (np.sin, np.cos))
    ends = (objects.value[np.arange(len(dy)), RADIUS + s * dy, RADIUS + s * dx] for s in (1, -1))
    endless = (objects.major > 3 * objects.minor) & (
        np.fmin(*ends) - fits[:, _SKY] > objects.peak / 4
    )
    return objects[(objects.peak > _FAINTEST / 2) & ~endless], len(peaks)


@helper
def _ring(value: Array, y: int, x: int, radius: int, rank: int, scratch: Array) -> float:
    """Return the pixel of some rank among eight around a place, or NaN if too few are usable."""
    count, diagonal = 0, (3 * radius + 1) // 4
    for dy in range(-1, 2):
        for dx in range(-1, 2):
            step = diagonal if dy and dx else radius
            scratch[count] = value[y + dy * step, x + dx * step]
            count += (dy != 0 or dx != 0) and scratch[count] == scratch[count]
    return select(scratch, count, rank * count // 8) if count > 4 else f32(np.nan)


@kernel
def _find_peaks(pixels: Pixels, poisson: float, peaks: Array, scratch: Array) -> int:
    """List the local maxima, with the light of their wings and of their cores, in sigma."""
    value, count = pixels.value, 0
    for y in range(RADIUS, value.shape[0] - RADIUS):
        row = value[y]
        for x in range(RADIUS, value.shape[1] - RADIUS):
            top = row[x]
            # A missing neighbour is no higher.
            if not top > _FAINTEST or row[x - 1] >= top or row[x + 1] > top:
                continue
            highest = not (value[y - 1, x] >= top or value[y + 1, x] > top)
            missing = 0
            for j in range(y - 2, y + 3):
                if highest:
                    for i in range(x - 2, x + 3):
                        highest &= not value[j, i] > top
                        missing += abs(j - y) < 2 and abs(i - x) < 2 and value[j, i] != value[j, i]
            # An object that an edge or a bad column cuts does not show its shape.
            if not highest or missing > 2 or count == len(peaks):
                continue
            floor = _ring(value, y, x, 7, 3, scratch)
            noise = np.sqrt(variance_of(pixels.variance[y, x], floor, poisson, _TOLERANCE))
            core = np.fmin(
                np.fmax(row[x - 1], row[x + 1]), np.fmax(value[y - 1, x], value[y + 1, x])
            )
            if top - floor > _FAINTEST * noise:
                peaks[count, 0], peaks[count, 1] = y, x
                peaks[count, 2] = (_ring(value, y, x, 2, 1, scratch) - floor) / noise
                peaks[count, 3] = (core - floor) / noise
                count += 1
    return count


@helper
def _evaluate(cut: Cutout, fit: Array) -> None:
    """Draw an elliptical Gaussian, whose squared radius is 1 at half maximum, on a level."""
    sky, peak, y0, x0 = f32(fit[_SKY]), f32(fit[_PEAK]), f32(fit[_Y]), f32(fit[_X])
    yy, xy, xx = f32(fit[_YY]), f32(fit[_XY]), f32(fit[_XX])
    size, slopes = cut.count, cut.jacobian
    for i in range(size):
        dy, dx = cut.y[i] - y0, cut.x[i] - x0
        u, v = yy * dy + xy * dx, xx * dx
        cut.scratch[i] = gaussian(u * u + v * v)
    for i in range(size):
        dy, dx = cut.y[i] - y0, cut.x[i] - x0
        shape = cut.scratch[i]
        fall = f32(-2 * np.log(2)) * peak * shape
        u, v = (yy * dy + xy * dx) * fall, xx * dx * fall
        cut.model[i], slopes[_SKY, i], slopes[_PEAK, i] = sky + peak * shape, 1, shape
        slopes[_Y, i], slopes[_X, i] = -u * yy, -u * xy - v * xx
        slopes[_YY, i], slopes[_XY, i], slopes[_XX, i] = u * dy, u * dx, v * dx


@helper
def _fit(cut: Cutout, fit: Array, poisson: float) -> None:
    """Fit one object's core from a first guess, and note the misfit."""
    size, floor = cut.count, f32((_TOLERANCE * fit[_PEAK]) ** 2)
    for term in range(7):
        cut.free[term] = term
    # With weights that are nearly even, bright and faint stars come out the same shape.
    for iteration in range(10):
        _evaluate(cut, fit)
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        reweight(cut, poisson, f32(0.5 * 0.7**iteration), floor)
        normal_equations(cut, intp(7))
        solve(cut, intp(7))
        step = cut.step
        shape = max(abs(step[_YY]), abs(step[_XY])) / fit[_YY]
        largest = max(shape, abs(step[_XX]) / fit[_XX], abs(step[_PEAK]) / fit[_PEAK])
        shrink = 1 / max(1.0, 2.5 * largest, abs(step[_Y]), abs(step[_X]))
        for term in range(7):
            fit[term] += shrink * step[term]
        if largest < 0.01 and iteration > 3:
            break
    _evaluate(cut, fit)
    total = count = 0.0
    for i in range(size):
        variance = variance_of(cut.variance[i] + floor, cut.model[i], poisson, f32(0))
        weight = cut.usable[i] * (cut.jacobian[_PEAK, i] > 0.01)
        total += weight * min((cut.value[i] - cut.model[i]) ** 2 / variance, 25.0)
        count += weight
    fit[_MISFIT] = total / max(count, 1.0)


@kernel
def _fit_all(
    pixels: Pixels, places: Array, poisson: float, cut: Cutout, fits: Array, trial: Array
) -> None:
    """Fit each object as it is, and again as if its brightest pixels were a hit upon it."""
    value = pixels.value
    for number in range(len(places)):
        y, x = places[number, 0], places[number, 1]
        floor = min(_ring(value, y, x, 7, 2, cut.scratch), _ring(value, y, x, 12, 3, cut.scratch))
        # The radius at which the light falls to half of that just beside the peak.
        shoulder, half = _ring(value, y, x, 1, 3, cut.scratch) - floor, 2
        while half < 6 and _ring(value, y, x, half, 3, cut.scratch) - floor > shoulder / 2 > 2:
            half += 1
        radius, peak = 2 * half, value[y, x] - floor
        for start in range(2):
            load(cut, pixels, y - radius, x - radius, 2 * radius + 1, 2 * radius + 1)
            for i in range((2 * radius + 1) ** 2):
                cut.y[i], cut.x[i], cut.suspect[i] = cut.y[i] - radius, cut.x[i] - radius, start
            fall = min(max(shoulder / peak, 0.03), 0.97)
            trial[_SKY], trial[_PEAK], trial[_Y], trial[_X], trial[_XY] = floor, peak, 0, 0, 0
            trial[_YY] = trial[_XX] = max(np.sqrt(-np.log2(fall) / 1.5), 1 / half)
            if start:
                # The star's centre is where the light all around is highest.
                trial[_PEAK], trial[_YY], trial[_XX] = 1, 1.3 / half, 1.3 / half
                for j in range(-3, 4):
                    for i in range(-3, 4):
                        level = _ring(value, y + j, x + i, 1, 1, cut.scratch) - floor
                        if 1.5 * level > trial[_PEAK]:
                            trial[_PEAK], trial[_Y], trial[_X] = 1.5 * level, j, i
            _fit(cut, trial, poisson)
            # A sharp star could pass for a hit on a wider one, but only for one at its centre.
            if not start or (trial[_Y] ** 2 + trial[_X] ** 2 > 1 and trial[_PEAK] > _FAINTEST):
                for term in range(len(trial)):
                    fits[number, term] = trial[term]
            if trial[_MISFIT] < 1.5 or _ring(value, y, x, 2, 4, cut.scratch) - floor < 3:
                break
        _measure_wings(pixels, y, x, fits[number], cut)


@helper
def _measure_wings(pixels: Pixels, y: int, x: int, fit: Array, cut: Cutout) -> None:
    """Note the light just outside the core, less that further out, as a share of the peak."""
    inner = outer = 0
    for j in range(-RADIUS, RADIUS + 1):
        for i in range(-RADIUS, RADIUS + 1):
            dy, dx, value = j - fit[_Y], i - fit[_X], pixels.value[y + j, x + i]
            r2 = (fit[_YY] * dy + fit[_XY] * dx) ** 2 + (fit[_XX] * dx) ** 2
            # No wings are counted within two pixels, where a hit's charge can still reach.
            reach = min(r2 / 5, (dy * dy + dx * dx) / 3.6)
            if 1 <= reach < 2.2 and value == value:
                cut.scratch[inner] = value - fit[_PEAK] * gaussian(f32(r2))
                inner += 1
            elif 4 <= reach < 8 and value == value:
                cut.weight[outer] = value
                outer += 1
    fit[_WINGS], fit[_WINGS_ERROR] = 0, 1
    if inner > 3:
        floor = select(cut.weight, outer, outer // 3) if outer > 8 else 0
        fit[_WINGS] = (select(cut.scratch, inner, inner // 3) - floor) / fit[_PEAK]
        fit[_WINGS_ERROR] = np.sqrt(pixels.variance[y, x] * 2.5 / inner) / fit[_PEAK]
