"""Several exposures of one field, whose hits are known. Places are complex numbers, x + iy."""

from dataclasses import dataclass, field

import numpy as np
from astropy.nddata import CCDData
from astropy.wcs import WCS, Sip
from scenes import REACH, READNOISE, SKY, peaked, star, track
from scipy import ndimage

import crrhoads

CAMERA = {"gain": 1, "readnoise": READNOISE}
SIDE = 280


@dataclass
class Shot:
    """How an exposure is taken."""

    profile: object = field(default_factory=lambda: peaked(2.6))
    shift: complex = 0
    degrees: float = 0
    mirrored: bool = False
    time: float = 1
    shape: tuple = (SIDE, SIDE)
    # The pixels by which distortion moves a place 100 pixels from the middle.
    distortion: float = 0

    def wcs(self, error=0):
        wcs, (height, width) = WCS(naxis=2), self.shape
        cos, sin = np.cos(np.radians(self.degrees)), np.sin(np.radians(self.degrees))
        middle = complex(width, height) / 2 + self.shift + error
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [30, 40]
        wcs.wcs.crpix = middle.real, middle.imag
        wcs.wcs.cd = 1e-4 * np.array([[cos, -sin], [sin, cos]]) * [1 if self.mirrored else -1, 1]
        if self.distortion:
            a, b = np.zeros((2, 4, 4))
            a[3, 0] = b[0, 3] = self.distortion / 100**3
            wcs.wcs.ctype = ["RA---TAN-SIP", "DEC--TAN-SIP"]
            wcs.sip = Sip(a, b, None, None, wcs.wcs.crpix)
        return wcs

    def place(self, places):
        """Return where some places of the plain `Shot` lie in this one."""
        sky = Shot().wcs().all_pix2world(places.real, places.imag, 0)
        x, y = self.wcs().all_world2pix(*sky, 0)
        return x + 1j * y


@dataclass
class Exposure:
    light: np.ndarray
    unhit: np.ndarray
    hits: np.ndarray
    # Where the stars are, or the lines of a spectrum.
    places: np.ndarray
    wcs: WCS | None = None

    @property
    def ccd(self):
        return CCDData(self.unhit + self.hits, unit="electron", wcs=self.wcs)

    @property
    def noise(self):
        return np.sqrt(self.light + READNOISE**2)

    def wrong(self, result):
        """Count the pixels that are left over 5 sigma from their value without hits."""
        return np.sum(abs(result.data - self.unhit) > 5 * self.noise)

    def found(self, result):
        return result.mask[self.hits > 5 * self.noise].mean()

    def false(self, result):
        return result.mask[~ndimage.maximum_filter(self.hits > self.noise / 2, 3)].sum()

    def loss(self, result, place):
        """Return the share of the light around a place that the result lacks."""
        y, x = round(place.imag), round(place.real)
        box = np.s_[y - 2 : y + 3, x - 2 : x + 3]
        light = self.light[box] - np.median(self.light)
        return (self.unhit - result.data)[box].sum() / light.sum()


def paste(image, stamp, place):
    top, left = round(place.imag) - REACH, round(place.real) - REACH
    y, x = np.indices(stamp.shape) + np.array([top, left])[:, None, None]
    inside = (y >= 0) & (y < image.shape[0]) & (x >= 0) & (x < image.shape[1])
    image[y[inside], x[inside]] += stamp[inside]


def expose(rng, light, places, aimed, scattered=60, wcs=None):
    hits = np.zeros(light.shape)
    y, x = rng.uniform(0, light.shape, (scattered, 2)).T
    for place in [*(aimed + rng.normal(0, 1.2, (len(aimed), 2)) @ [1, 1j]), *(x + 1j * y)]:
        paste(hits, track(rng) / 2, place)
    unhit = rng.poisson(light) + rng.normal(0, READNOISE, light.shape)
    return Exposure(light, unhit, hits, places, wcs)


def stack(shots, seed=0, stars=130, headers=True, guests=(), struck=0.3):
    """
    Return an exposure for each shot. Their headers point wrong by about two pixels.

    ``guests`` are further stars, as a place and a flux for each shot, at which no hit is aimed.
    """
    rng = np.random.default_rng(seed)
    steady = rng.uniform(-30, SIDE + 30, (stars, 2)) @ [1, 1j]
    fluxes, exposures = 3e3 * 100 ** (rng.random(stars) ** 2), []
    for number, shot in enumerate(shots):
        places = shot.place(np.array([*steady, *(guest[number][0] for guest in guests)]))
        light = np.full(shot.shape, SKY * rng.uniform(0.8, 1.2))
        own = [*fluxes, *(guest[number][1] for guest in guests)]
        for place, flux in zip(places, own, strict=True):
            offsets = place.imag - round(place.imag), place.real - round(place.real)
            paste(light, flux * star(shot.profile, *offsets), place)
        aimed = places[:stars][rng.random(stars) < struck]
        wcs = shot.wcs(rng.normal(0, 1.5, 2) @ [1, 1j])
        exposures.append(
            expose(rng, light * shot.time, places, aimed, wcs=wcs if headers else None)
        )
    return exposures


def long_slit(nods, seed=0, shape=(200, 420), slit=None, sky=6.3):
    """
    Return spectra of two stars and some emission knots, under sky lines that each change.

    ``slit`` is the rows at which those end, and ``sky`` the log of their usual height.
    """
    rng, (y, x) = np.random.default_rng(seed), np.indices(shape)
    lines, heights = rng.uniform(0, shape[1], 18), rng.lognormal(sky, 0.8, 18)
    knots = rng.uniform(20, shape[1] - 20, 30) + 1j * rng.uniform(20, shape[0] - 40, 30)
    peaks, exposures = rng.lognormal(6.8, 0.7, 30), []
    for nod, seeing in zip(nods, (3.0, 3.8, 3.4), strict=False):
        light = np.full(shape, 80.0)
        for line, height in zip(lines, heights * rng.uniform(0.5, 1.5, 18), strict=True):
            light += height * 0.5 ** ((x + 0.02 * y - line) / 1.5) ** 2
        if slit:
            light *= 0.1 + 0.9 * ndimage.gaussian_filter(1.0 * ((y > slit[0]) & (y < slit[1])), 1)
        for row in (55, 120):
            light += 1500 * 0.5 ** (2 * (y - 0.005 * x - row - nod) / seeing) ** 2
        places = knots + 1j * nod
        for place, peak in zip(places, peaks, strict=True):
            squared = ((x - place.real) / 1.5) ** 2 + (2 * (y - place.imag) / seeing) ** 2
            light += peak * 0.5 ** np.minimum(squared, 60)
        exposures.append(expose(rng, light, places, places[rng.random(30) < 0.4]))
    return exposures


def together(exposures, **options):
    return crrhoads.cosmicray_joint([one.ccd for one in exposures], **CAMERA | options)


def alone(exposures, **options):
    return [crrhoads.cosmicray_rhoads(one.ccd, **CAMERA | options) for one in exposures]


def total(figure, exposures, results):
    return sum(map(figure, exposures, results))
