"""Drawing the light of a two-dimensional spectrum, dispersed along the rows."""

from collections.abc import Callable

import numpy as np
from astropy.stats import gaussian_fwhm_to_sigma
from scipy import ndimage, special

from .._arrays import Array
from .._measure.psf import PIXEL

# A spectrum is tabulated at this many wavelengths to a pixel.
_FINE = 16
# The mean distances between sky lines, absorption lines, and stars on a long slit, in pixels.
_SKY_LINES, _ABSORPTION_LINES, _TRACES = 24, 40, 150
# At the frame's middle, traces climb and lines lean by these slopes.
_CLIMB, _LEAN = 0.01, 0.04


def _lines(
    rng: np.random.Generator, span: tuple[float, float], gap: float, sigma: float
) -> Callable[[Array], Array]:
    """Return lines about ``gap`` apart, with a median peak of 1, as a function of wavelength."""
    grid = np.arange(*span, 1 / _FINE)
    peaks = (rng.random(len(grid)) < 1 / (gap * _FINE)) * rng.lognormal(0, 1, len(grid))
    table = ndimage.gaussian_filter1d(peaks, sigma * _FINE, truncate=6)
    return lambda wave: np.interp(wave, grid, table) * np.sqrt(2 * np.pi) * sigma * _FINE


def spectrum(
    rng: np.random.Generator, sky: Array, fwhm: float, slit: float | None
) -> tuple[Array, Array]:
    """Return the sky and the stars seen through the slits, and how well each pixel is lit."""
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
