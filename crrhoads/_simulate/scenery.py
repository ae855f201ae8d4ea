"""Drawing simulated stars, spectra and cosmic-ray tracks."""

from collections.abc import Callable

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage, special

from .._arrays import Array
from .._measure.psf import PIXEL

# Each pixel is drawn as this many finer ones along each side.
_FINE = 3
# One over Moffat's beta for a profile that is Gaussian for all practical purposes.
NO_WINGS = 0.01

# A spectrum is tabulated at this many wavelengths to a pixel.
_WAVELENGTHS_PER_PIXEL = 16
# The mean distances between sky lines, absorption lines, and stars on a long slit, in pixels.
_SKY_LINES, _ABSORPTION_LINES, _TRACES = 24, 40, 150
# At the frame's middle, traces climb and lines lean by these slopes.
_CLIMB, _LEAN = 0.01, 0.04


def add_stamp(image: Array, stamp: Array, y: int, x: int) -> None:
    """Add an odd-sided stamp centred on a pixel of the image; what falls outside is lost."""
    low = np.array([y, x]) - np.array(stamp.shape) // 2
    start, stop = np.maximum(low, 0), np.minimum(low + stamp.shape, image.shape)
    image[tuple(map(slice, start, stop))] += stamp[tuple(map(slice, start - low, stop - low))]


def _binned(fine: Array) -> Array:
    """Sum a finely drawn square stamp into whole pixels."""
    side = len(fine) // _FINE
    return fine.reshape(side, _FINE, side, _FINE).sum((1, 3))


def star(fwhm: float, wings: float, elongation: float, dy: float, dx: float, radius: int) -> Array:
    """
    Return a stamp of a Moffat star whose peak is 1 before the pixels blur it.

    ``wings`` is one over Moffat's beta. The star is ``dy`` and ``dx`` from the middle pixel, and
    longest along x. The stamp reaches ``radius`` pixels each way.
    """
    steps = (np.arange(_FINE * (2 * radius + 1)) - _FINE * radius - _FINE // 2) / _FINE
    r2 = ((steps[:, None] - dy) ** 2 + ((steps - dx) / elongation) ** 2) * 4 / fwhm**2
    return _binned((1 + (2**wings - 1) * r2) ** (-1 / wings)) / _FINE**2


def track(rng: np.random.Generator, length: float, diffusion: float, curl: float) -> Array:
    """
    Return a track of unit charge.

    ``diffusion`` is the sigma of the charge cloud in pixels, and ``curl`` is how many
    radians the path wanders over a pixel of its length.
    """
    points = int(2 * _FINE * length) + 1
    heading = rng.uniform(0, 2 * np.pi) + np.cumsum(
        rng.normal(0, curl / np.sqrt(2 * _FINE), points)
    )
    path = np.cumsum(np.exp(1j * heading)) * length / points
    path += complex(*rng.uniform(-0.5, 0.5, 2)) - path.mean()
    reach = int(abs(path).max() + 3 * diffusion) + 1.5
    edges = np.linspace(-reach, reach, round(2 * reach) * _FINE + 1)
    # Ionisation along a track comes in lumps.
    lumps = rng.lognormal(0, 0.7, points)
    fine = np.histogram2d(path.imag, path.real, [edges] * 2, weights=lumps)[0]
    stamp = _binned(ndimage.gaussian_filter(fine, diffusion * _FINE, mode="constant", truncate=3))
    return stamp / stamp.sum()


def random_hit(rng: np.random.Generator) -> Array:
    """Return a spot, a straight track or a worm in electrons, from a thin or a thick CCD."""
    length, curl = [(0.0, 0.0), (rng.gamma(2, 3), 0.0), (rng.gamma(2, 2.5), 0.6)][rng.integers(3)]
    diffusion = rng.uniform(0.1, 0.55)
    # A thicker sensor both spreads a hit wider and collects more of its charge.
    charge = 3000 * diffusion * rng.lognormal(0, 0.7) * (1 + length / 2)
    return charge * track(rng, length, diffusion, curl)


def overflow(image: Array, full_well: float) -> None:
    """Move charge above the full well along its column, half of it each way."""
    for x in np.flatnonzero((image > full_well).any(0)):
        column = image[:, x]
        spare = np.maximum(column - full_well, 0) / 2
        column -= 2 * spare
        for order in (slice(None), slice(None, None, -1)):
            # What is carried past each pixel is a running sum that cannot go below zero.
            total = np.cumsum(spare[order] - (full_well - column[order]))
            carried = total - np.minimum(np.minimum.accumulate(total), 0)
            column[order] += spare[order] - np.diff(carried, prepend=0)


def _lines(
    rng: np.random.Generator, span: tuple[float, float], gap: float, sigma: float
) -> Callable[[Array], Array]:
    """Return lines about ``gap`` apart, with a median peak of 1, as a function of wavelength."""
    grid = np.arange(*span, 1 / _WAVELENGTHS_PER_PIXEL)
    peaks = (rng.random(len(grid)) < 1 / (gap * _WAVELENGTHS_PER_PIXEL)) * rng.lognormal(
        0, 1, len(grid)
    )
    table = ndimage.gaussian_filter1d(peaks, sigma * _WAVELENGTHS_PER_PIXEL, truncate=6)
    return lambda wave: (
        np.interp(wave, grid, table) * np.sqrt(2 * np.pi) * sigma * _WAVELENGTHS_PER_PIXEL
    )


def spectrum(
    rng: np.random.Generator, sky: Array, fwhm: float, slit: float | None
) -> tuple[Array, Array]:
    """
    Return a spectrum that is dispersed along the rows, and how fully each pixel is lit (0 to 1).

    ``sky`` is the continuum, as an image. ``slit`` is as in `~crrhoads.simulate`.
    """
    (height, width), sigma = sky.shape, np.sqrt(fwhm**2 + PIXEL) * gaussian_fwhm_to_sigma
    y, x = np.indices(sky.shape) - np.array(sky.shape)[:, None, None] / 2
    place = y - _CLIMB * x * (1 + x / width)
    wave = x - _LEAN * y * (1 + y / height)
    span = wave.min() - 50, wave.max() + 50
    length = 0.9 * height if slit is None else max(slit, 0.1)
    pitch = np.inf if slit is None else length + 6 * sigma
    # The slits of a mask, or the orders of an echelle, each show their own range of wavelengths.
    stagger = 0.5 if length < fwhm else 30.0
    glow = _lines(rng, span, _SKY_LINES, sigma)
    light, lit = np.zeros((2, height, width))
    count = max(int(0.95 * height / pitch), 1)
    for middle in (np.arange(count) - (count - 1) / 2) * min(pitch, height):
        near = abs(place - middle) < length / 2 + 6 * sigma
        s, w = place[near] - middle, wave[near] + rng.uniform(-stagger, stagger)
        through = special.ndtr((length / 2 - abs(s)) / sigma)
        through -= special.ndtr((-length / 2 - abs(s)) / sigma)
        through /= special.erf(length / 2 / sigma / np.sqrt(2))
        lit[near] += through
        light[near] += sky[near] * through * (1 + 5 * glow(w))
        for offset in rng.uniform(-0.3, 0.3, int(length / _TRACES) + 1) * length:
            depth = 0.3 * _lines(rng, span, _ABSORPTION_LINES, sigma)(w)
            across = np.exp(-0.5 * ((s - offset) / sigma) ** 2)
            light[near] += 1000 * rng.lognormal(0, 0.7) * np.exp(-depth) * across
    return light, lit
