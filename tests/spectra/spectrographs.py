"""Spectra and hits for tests, drawn with none of the package's code. All is in electrons."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage, special

import crrhoads

READNOISE = 4.0
CAMERA = {"gain": 1.0, "readnoise": READNOISE}
SHAPE = (260, 520)
Y, X = np.indices(SHAPE, float)


def gauss(offset, fwhm):
    """A Gaussian that peaks at 1 before the pixel averages it."""
    scale = fwhm / np.sqrt(4 * np.log(2))
    edges = special.erf((offset + 0.5) / scale) - special.erf((offset - 0.5) / scale)
    return edges * scale * np.sqrt(np.pi) / 2


def window(offset, length, blur=1.0):
    return special.ndtr((length / 2 - abs(offset)) / blur)


def comb(wave, fwhm, brightest, gap=29, seed=0):
    """Lines about ``gap`` apart, whose peaks span a factor of 40."""
    rng, grid = np.random.default_rng(seed), np.arange(-200, 800, 0.05)
    places = np.arange(-190, 790, gap) + rng.uniform(0, 0.7 * gap, len(range(-190, 790, gap)))
    peaks = brightest / 40 ** rng.random(len(places))
    return np.interp(wave, grid, peaks @ gauss(grid - places[:, None], fwhm))


def coordinates(lean=0.05, climb=0.015):
    """Return each pixel's wavelength and its place along the slit, which both curve."""
    y, x = Y - SHAPE[0] / 2, X - SHAPE[1] / 2
    return X - lean * y - 2e-4 * y**2, Y - climb * x - 1.5e-5 * x**2


WAVE, PLACE = coordinates()
TRACE = 170.0


def arc(fwhm=2.6, **tilts):
    wave, place = coordinates(**tilts)
    return 10 + (30 + comb(wave, fwhm, 20_000, gap=17)) * window(place - 130, 220)


def long_slit(fwhm=3.0, **tilts):
    wave, place = coordinates(**tilts)
    star = 2500 * np.exp(-comb(wave, fwhm, 2, gap=41, seed=1)) * gauss(place - TRACE, fwhm + 0.6)
    return 10 + (80 + comb(wave, fwhm, 6000) + star) * window(place - 130, 220)


def slit_mask():
    """Each slit has its own wavelengths and its own tilt."""
    light = np.full(SHAPE, 10.0)
    for number, middle in enumerate(range(35, 240, 48)):
        s = PLACE - middle
        sky = 80 + comb(WAVE + 37 * number + 0.04 * (number - 2) * s, 3, 4000)
        light += (sky + 150 * number * gauss(s - 5, 3.5)) * window(s, 42)
    return light


def echelle(flat=False):
    wave, place = coordinates(lean=0.12, climb=0.09)
    light = np.full(SHAPE, 10.0)
    for number, middle in enumerate(range(-20, 290, 24)):
        s, blaze = place - middle, np.cos((X - 260) / 250) ** 2
        star = 3000 * np.exp(-comb(wave, 2.8, 2, gap=23, seed=number)) * gauss(s, 3.8)
        sky = 40 + comb(wave, 2.8, 2000, gap=130, seed=50 + number)
        light += blaze * (15_000 if flat else sky + star) * window(s, 16)
    return light


def fibres(flat=False):
    rng, light = np.random.default_rng(2), np.full(SHAPE, 10.0)
    for middle in np.arange(8, 255, 7.5):
        sky = 150 + rng.uniform(0, 300) + comb(WAVE + rng.normal(0, 0.8), 2.7, 5000, gap=37)
        light += (20_000 if flat else sky) * rng.uniform(0.7, 1) * gauss(PLACE - middle, 2.7)
    return light


def slit_flat():
    """A lamp through a long slit that has specks of dust on it."""
    dust = 1 - comb(PLACE, 3, 0.2, gap=31)
    return 10 + 20_000 * np.exp(-(((X - 300) / 300) ** 2)) * dust * window(PLACE - 130, 220)


LIGHTS = {
    "long slit": long_slit,
    "arc": arc,
    "slit mask": slit_mask,
    "echelle": echelle,
    "fibres": fibres,
    "steep": lambda: long_slit(lean=0.3, climb=-0.2),
    "lone trace": lambda: 30 + 3000 * gauss(PLACE - TRACE, 3.2),
    "echelle flat": lambda: echelle(flat=True),
    "fibre flat": lambda: fibres(flat=True),
    "slit flat": slit_flat,
}


def track(y, x, angle, length, charge, seed=0, spread=0.35):
    """A straight track from a point, with ``charge`` for each pixel of its length, in lumps."""
    rng, steps = np.random.default_rng(seed), np.arange(0, length, 0.5)
    lumps = charge / 2 * rng.gamma(4, 0.25, len(steps))
    down, across = (
        np.diff(special.ndtr((np.arange(size + 1) - 0.5 - path[:, None]) / spread))
        for size, path in zip(
            SHAPE, (y + steps * np.sin(angle), x + steps * np.cos(angle)), strict=True
        )
    )
    return (down.T * lumps) @ across


@cache
def shower(seed=0, count=150):
    rng = np.random.default_rng(seed)
    low, high = (0, 0, 0, 1, 600), (*SHAPE, 2 * np.pi, 9, 3000)
    return sum(track(*row, seed=n) for n, row in enumerate(rng.uniform(low, high, (count, 5))))


@dataclass(frozen=True)
class Scene:
    light: np.ndarray
    hits: np.ndarray
    unhit: np.ndarray

    @classmethod
    def of(cls, light, hits=0.0, seed=0):
        rng = np.random.default_rng(seed)
        unhit = rng.poisson(light) + rng.normal(0, READNOISE, light.shape)
        return cls(light, hits + np.zeros(light.shape), unhit)

    @property
    def frame(self):
        return self.unhit + self.hits

    @property
    def noise(self):
        return np.sqrt(self.light + READNOISE**2)

    def turned(self):
        return Scene(self.light.T, self.hits.T, self.unhit.T)

    def clean(self, **options):
        return crrhoads.cosmicray_rhoads(self.frame, **CAMERA, **options)

    def found(self, mask):
        """The share flagged of the pixels with over 5 sigma of charge."""
        return mask[self.hits > 5 * self.noise].mean()

    def false(self, mask):
        """The number flagged of the pixels that are not in or beside a hit."""
        return mask[~ndimage.maximum_filter(self.hits > 0.5 * self.noise, 3)].sum()

    def wrong(self, cleaned):
        """The number of pixels left over 5 sigma from their value without the hits."""
        return np.sum(abs(cleaned - self.unhit) > 5 * self.noise)


@cache
def scene(name):
    return Scene.of(LIGHTS[name](), shower())
