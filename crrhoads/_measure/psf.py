"""The size of a star's image, as the user describes it or as fits to the stars show it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage

from .._arrays import Array, Batch, quantile

if TYPE_CHECKING:
    from astropy.modeling import Model

# What averaging over a pixel adds to the square of a FWHM. [pixels²]
PIXEL = gaussian_sigma_to_fwhm**2 / 12
# Least FWHM of any PSF. [pixels]
NARROWEST = 0.5
# Stars under this FWHM change their shape with their place in a pixel, and the paper's filter
# cannot keep its guarantee.
UNDERSAMPLED = 2.0
# The radius out to which a profile is read. [pixels]
_RADIUS = 22
# The number of samples per pixel along a profile.
_FINE = 8
# A profile's width is measured along this many lines through its peak.
_CHORDS = 12
# A gridded model is read at this many places along each axis.
_GRID_POSITIONS = 3

# A function of the offsets (y, x) from a star, which returns the values of pixels there.
Profile = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Psf:
    """A star's size along its minor axis, where the frame is sharpest."""

    # The FWHM in pixels, before the pixels blur it.
    fwhm: float
    # "measured", "given", "camera" or "fallback".
    source: str
    # A star's flux over its peak, in pixels, if its wings were described.
    area: float | None = None

    @classmethod
    def from_recorded(cls, recorded: float, source: str, area: float | None = None) -> "Psf":
        """Return the PSF whose FWHM, once the pixels have blurred it, is ``recorded``."""
        return cls(float(np.sqrt(max(recorded**2 - PIXEL, NARROWEST**2))), source, area)

    @property
    def recorded(self) -> float:
        """The FWHM as the pixels record it."""
        return float(np.sqrt(self.fwhm**2 + PIXEL))

    def with_wings(self, beta: float) -> "Psf":
        """Return a Moffat profile of the same width."""
        squares = np.arange(-_RADIUS, _RADIUS + 1) ** 2 * 4 / self.recorded**2
        star = (1 + (2 ** (1 / beta) - 1) * (squares + squares[:, None])) ** -beta
        return Psf(self.fwhm, self.source, float(star.sum()))


@dataclass(frozen=True, eq=False)
class GivenPsf:
    """An image of a star, or a photutils PSF model."""

    star: "Array | Model"

    def sharpest(self, shape: tuple[int, ...]) -> Psf:
        """Return its size where it is narrowest in a frame of some shape."""
        if isinstance(self.star, np.ndarray):
            return _size_of(_image_profile(self.star))
        count = _GRID_POSITIONS if hasattr(self.star, "grid_xypos") else 1
        ys, xs = (np.linspace(0, length - 1, count) for length in shape)
        sizes = (_size_of(_model_profile(self.star, y, x)) for y in ys for x in xs)
        return min(sizes, key=lambda psf: psf.fwhm)


def _image_profile(image: Array) -> Profile:
    # The square root of a sharp star interpolates with far less ringing than the star itself.
    root = np.sqrt(np.maximum(image / image.max(), 0))
    y0, x0 = divmod(int(image.argmax()), image.shape[1])

    def profile(y: Array, x: Array) -> Array:
        places = np.array(np.broadcast_arrays(y + y0, x + x0))
        return ndimage.map_coordinates(root, places, mode="grid-constant").clip(0) ** 2

    return profile


def position_names(model: "Model") -> tuple[str, str]:
    """Return the names of the parameters that hold a photutils model's x and y."""
    return getattr(model, "x_name", "x_0"), getattr(model, "y_name", "y_0")


def _model_profile(model: "Model", y0: float, x0: float) -> Profile:
    model = model.copy()
    for name, place in zip(position_names(model), (x0, y0), strict=True):
        setattr(model, name, place)

    def profile(y: Array, x: Array) -> Array:
        return np.nan_to_num(np.asarray(model(*np.broadcast_arrays(x + x0, y + y0)), float))

    return profile


def _size_of(profile: Profile) -> Psf:
    """Measure the shortest chord through a profile's peak at half its height, and its flux."""
    pixels = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
    star = profile(*pixels)
    near = pixels[:, [star.argmax()]] + pixels[:, abs(pixels).max(0) <= _FINE // 2] / _FINE
    y, x = near[:, profile(*near).argmax()]
    radii, angles = np.arange(_RADIUS * _FINE) / _FINE, np.arange(2 * _CHORDS) * np.pi / _CHORDS
    rays = profile(y + np.outer(np.sin(angles), radii), x + np.outer(np.cos(angles), radii))
    peak = rays[0, 0]
    # Each ray is made to fall steadily, so that rings beyond the core do not count.
    reach = [np.interp(-peak / 2, -np.minimum.accumulate(ray), radii) for ray in rays]
    chord = np.reshape(reach, (2, -1)).sum(0).min()
    return Psf.from_recorded(chord, "given", float(star.sum() / peak))


# Real stars follow the profile to about this share of their peak.
_PROFILE_TOLERANCE = 0.02
# A pixel has half its weight at this many sigma from the fit, which discounts hits and neighbours.
_HALF_WEIGHT = 3
# The number of Gauss-Newton steps in a fit.
_FIT_ITERATIONS = 12
# One over Moffat's beta at the start of a fit.
_INVERSE_BETA = 0.25
# Its least value, which is nearly a Gaussian.
_MIN_INVERSE_BETA = 0.01
# Its greatest value, which is a Lorentzian.
_MAX_INVERSE_BETA = 1.0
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


def _moffat(parameters: Array, y: Array, x: Array) -> tuple[Array, Array]:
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
    fit = np.tile([0, 0, 0, 0, 2 / fwhm, 0, 2 / fwhm, _INVERSE_BETA], (count, 1))
    fit[:, 0], fit[:, 1] = level, np.fmax(values[:, side**2 // 2] - level, 1)
    values, identity = np.nan_to_num(values), np.eye(fit.shape[1])
    for number in range(_FIT_ITERATIONS):
        model, slopes = _moffat(fit, y, x)
        # The tolerance starts wide, so that a poor guess does not make outliers of the star.
        spread = variance + (max(_PROFILE_TOLERANCE, 2.0 ** -(number + 2)) * fit[:, [1]]) ** 2
        weighted = slopes * (known / (spread + ((values - model) / _HALF_WEIGHT) ** 2))[:, None]
        normal = weighted @ slopes.swapaxes(1, 2)
        normal += identity * (_DAMPING * normal + np.finfo("f4").tiny)
        # The wings of a faint star are not measured, and stay near where they started.
        normal[:, -1, -1] += _INVERSE_BETA**-2
        step = np.linalg.solve(normal, weighted @ (values - model)[..., None])[..., 0]
        # No step changes the peak or a width by over a third, or moves the star by over a pixel.
        size = abs(np.column_stack([3 * step[:, [1, 4, 6]] / fit[:, [1, 4, 6]], step[:, 2:4]]))
        fit += step / np.maximum(size.max(1, keepdims=True), 1)
        fit[:, -1] = fit[:, -1].clip(_MIN_INVERSE_BETA, _MAX_INVERSE_BETA)
    model, slopes = _moffat(fit, y, x)
    _, peak, dy, dx, yy, xy, xx, _ = fit.T
    on_source = known * np.sqrt(slopes[:, 1])
    excess = (on_source * ((values - model) ** 2 - variance)).sum(1) / on_source.sum(1)
    mean, gap = (yy**2 + xy**2 + xx**2) / 2, np.hypot((yy**2 - xy**2 - xx**2) / 2, yy * xy)
    minor, major = 2 / np.sqrt(mean + gap), 2 / np.sqrt(mean - gap)
    return StarFits(peak, dy, dx, minor, major, np.sqrt(np.maximum(excess, 0)) / peak)
