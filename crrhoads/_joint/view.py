"""What one exposure, cleaned alone, has to tell the others."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array, in_parallel
from .._detect.candidates import flag_dead
from .._detect.guide import Expected, Guide
from .._detect.search import Search
from .._detect.spectrum.light import SpectrumGuide
from .._measure.mesh import Window
from .._measure.pixels import tiles
from .filters import blur, widen
from .stars import Stars, describes_stars, draw_stars, fit_stars

# The maps reach this many pixels beyond the frame, which is as far as any filter or star does.
MARGIN = 16
INSIDE = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
# The variance of a pixel that holds no measurement.
UNKNOWN = np.float32(1e20)
# The variance of white noise in the two finest of the `bands`, and in what they leave.
_FINE, _COARSE, _SMOOTH = 0.641, 0.072, 0.030
# A peak counts from this many sigma; noise gives about ten in a megapixel.
_PEAK = 4.0
# A band is noise where its local power, from about ten pixels, is under this many times the usual.
_NOISE_ALONE = 1.5
# What a fitted star leaves is a neighbour only if it is well over this share of the star's light.
_BLENDED = 0.3
# Sharpness counts from this many sigma, a little over half of the usual threshold.
_SHARP = 2.5
# The pixels sample a star fully from this recorded FWHM on.
_NYQUIST = 2.0


@dataclass(frozen=True)
class Plane:
    """A plane of pixels and the hits that it shows alone, in the units of its residual."""

    search: Search
    y: Array
    x: Array
    fill: Array
    error: Array
    hot: Array
    # Its pixels in the frame are this far apart, starting from this x + iy.
    step: int
    corner: complex

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns."""
        return self.search.exposure.residual.shape

    @property
    def undersampled(self) -> bool:
        """Whether a hit may look just like one of its stars."""
        return self.search.model.psf.sharpest.minor < _NYQUIST


@dataclass(frozen=True)
class View:
    """Maps with a `MARGIN`, in units of the sky noise."""

    plane: Plane
    # A spectrum's own model, with no margin. The other maps hold what it leaves.
    ridges: Expected | None
    # The cleaned pixels and their variance.
    light: Array
    variance: Array
    # The charge that was taken for hits, hot pixels aside.
    removed: Array
    # The places of all peaks as x + iy, the highest first, and the stars fitted to them.
    peaks: Array
    stars: Stars
    # The light less the stars and the noise, and the variance of that light.
    rest: Array
    noise: Array
    # 1 where the light is sharper than those stars and anything smooth can explain, and 2 where
    # that holds even if they are blends.
    sharp: Array


def padded(window: Window, halo: int = 0) -> Window:
    """Return where a window of the frame, with a halo, lies in the maps."""
    rows, columns = (slice(p.start + MARGIN - halo, p.stop + MARGIN + halo) for p in window)
    return rows, columns


def is_missing(variance: Array) -> Array:
    """Tell where a variance, even an interpolated one, draws on a pixel with no measurement."""
    return ~(variance < UNKNOWN / 1e6)


def bands(image: Array) -> tuple[Array, Array, Array]:
    """Split an image into structure of about 2 pixels, that of about 4, and the rest."""
    once = blur(image)
    twice = blur(once, 2)
    return image - once, once - twice, twice


def _ridges(plane: Plane) -> Expected | None:
    """Return a spectrum's model, made again without the hits."""
    guide: Guide | None = plane.search.model.guide
    if guide is None:
        return None
    if isinstance(guide, SpectrumGuide):
        residual, frame = guide.residual, guide.residual.frame
        data = frame.data.astype(np.float32)
        data[plane.y, plane.x] = plane.fill * residual.scale + residual.background(plane.y, plane.x)
        guide = replace(guide, residual=replace(residual, frame=replace(frame, data=data)))
    maps = np.empty((4, *plane.shape), np.float32)

    def fill(window: Window) -> None:
        for whole, part in zip(maps, guide(window, MARGIN), strict=True):
            whole[window] = part[INSIDE]

    in_parallel(fill, tiles(plane.shape), plane.search.options.workers)
    return Expected(*maps)


def _read(plane: Plane, ridges: Expected | None) -> tuple[Array, Array, Array]:
    """Return the cleaned light, its variance, and the charge that was removed."""
    residual, size = plane.search.exposure.residual, np.add(plane.shape, 2 * MARGIN)
    light, variance, removed = np.zeros(size, "f4"), np.full(size, UNKNOWN), np.zeros(size, "f4")

    def read(window: Window) -> None:
        pixels, (rows, columns), here = residual.read(window, MARGIN), window, padded(window)
        flag_dead(pixels, np.zeros(pixels.value.shape, np.uint8))
        own = np.arange(*np.searchsorted(plane.y, [rows.start, rows.stop]))
        own = own[(plane.x[own] >= columns.start) & (plane.x[own] < columns.stop)]
        value, hits = (
            pixels.value[INSIDE],
            (plane.y[own] - rows.start, plane.x[own] - columns.start),
        )
        removed[here][hits] = np.fmax(value[hits] - plane.fill[own], 0) * ~plane.hot[own]
        value[hits] = plane.fill[own]
        spread = pixels.variance[INSIDE] + np.float32(residual.poisson) * np.maximum(value, 0)
        spread[hits] += np.square(plane.error[own])
        if ridges:
            value -= ridges.light[window]
            spread += ridges.variance[window]
        missing = np.isnan(value)
        value[missing], spread[missing] = 0, UNKNOWN
        light[here], variance[here] = value, spread

    in_parallel(read, tiles(plane.shape), plane.search.options.workers)
    return light, variance, removed


def _peaks(plane: Plane, light: Array, variance: Array) -> Array:
    """Return the rows and columns of the peaks, the highest first."""
    sharp = plane.undersampled

    def find(window: Window) -> Array:
        around = padded(window, MARGIN)
        fine, height, _ = bands(light[around])
        if sharp:
            # This share of the finest band about matches the filter to an undersampled star.
            height += fine / 3
        least = _PEAK**2 * _COARSE * (3 if sharp else 1) * variance[around]
        top = (height == widen(height, 1)) & (height * abs(height) > least)
        y, x = np.nonzero(top[INSIDE])
        return np.array([y + window[0].start, x + window[1].start, height[INSIDE][y, x]])

    peaks = np.hstack(in_parallel(find, tiles(plane.shape), plane.search.options.workers))
    return peaks[:2, np.argsort(-peaks[2], kind="stable")].astype(np.intp)


def _denoised(light: Array, variance: Array, stars: Array, misfit: float) -> tuple[Array, ...]:
    """Return a window less its stars and its noise, the variance of that, and what is sharp."""
    fine, coarse, rest = bands(light - stars)
    missing, share = is_missing(variance), np.full_like(variance, _SMOOTH)
    known = np.where(missing, 0, variance)
    for step, band, white in ((1, fine, _FINE), (2, coarse, _COARSE)):
        # Wiener's factor, from the local power.
        kept = np.maximum(1 - _NOISE_ALONE * white * known / (blur(band * band, step) + 1e-9), 0)
        rest += kept * band
        share += kept * white
    # No hit makes a dip, so one shows how badly the stars nearby were fitted.
    dip = widen(np.maximum(stars - light - _SHARP * np.sqrt(variance), 0), 2)
    fine -= _SHARP * np.sqrt(_FINE * variance + np.square(misfit * stars))
    sharp = np.add(fine > 0, fine > dip, dtype=np.uint8)
    return rest, np.where(missing, UNKNOWN, share * variance), sharp


def make_view(plane: Plane) -> View:
    """Read a plane, and split its light into stars and the rest."""
    model, ridges = plane.search.model, _ridges(plane)
    light, variance, removed = _read(plane, ridges)
    y, x = _peaks(plane, light, variance)
    count = len(y) if ridges is None and describes_stars(model.psf) else 0
    stars = fit_stars(light, variance, y[:count], x[:count], model.psf, MARGIN)
    drawn = draw_stars(stars, model.psf, plane.shape, MARGIN)
    if count:
        # A star that is blended here may stand apart in better seeing, so it too is fitted.
        left, spread = light - drawn, variance + np.square(_BLENDED * drawn)
        j, i = _peaks(plane, left, spread)
        more = fit_stars(left, spread, j, i, model.psf, MARGIN)
        drawn += draw_stars(more, model.psf, plane.shape, MARGIN)
        stars = Stars.join([stars, more])
    rest, noise = np.zeros_like(light), np.full_like(light, UNKNOWN)
    sharp = np.zeros(light.shape, np.uint8)

    def denoise(window: Window) -> None:
        around, here = padded(window, MARGIN), padded(window)
        maps = _denoised(light[around], variance[around], drawn[around], model.psf.sharpest.misfit)
        rest[here], noise[here], sharp[here] = (image[INSIDE] for image in maps)

    in_parallel(denoise, tiles(plane.shape), plane.search.options.workers)
    return View(plane, ridges, light, variance, removed, x + 1j * y, stars, rest, noise, sharp)
