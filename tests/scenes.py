"""Star fields for accuracy tests. They share no code with the package, and no profile with it."""

from dataclasses import dataclass

import numpy as np
from scipy import special

SKY, READNOISE = 300.0, 5.0
FINE, REACH, STEP = 5, 15, 32


def turned(minor, major, degrees):
    """Two Gaussians, a core and a halo, drawn out at an angle."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def profile(y, x, place=None):
        r2 = 4 * (((x * cos + y * sin) / major) ** 2 + ((y * cos - x * sin) / minor) ** 2)
        return 0.5**r2 + 0.08 * 0.5 ** (r2 / 4)

    return profile


def peaked(fwhm):
    """A hyperbolic secant, whose wings fall exponentially."""
    return lambda y, x, place=None: 1 / np.cosh(2.634 * np.hypot(y, x) / fwhm)


def lopsided(fwhm):
    """A core with a fainter, wider flare to one side."""
    core, flare = turned(fwhm, fwhm, 0), turned(1.5 * fwhm, 2 * fwhm, 60)
    return lambda y, x, place=None: core(y, x) + 0.25 * flare(y - 0.7 * fwhm, x - 0.4 * fwhm)


def varying(left, right):
    """Stars that widen and turn from one side of the frame to the other."""

    def profile(y, x, place):
        fwhm = left + (right - left) * place[1]
        return turned(fwhm, fwhm * (1 + 0.3 * place[0]), 120 * place[1])(y, x)

    return profile


def ringed(fwhm, obscured=0.3):
    """The diffraction pattern of a telescope with a secondary mirror."""

    def profile(y, x, place=None):
        r = 3.1 * np.hypot(y, x) / fwhm + 1e-9
        fade = 0.5 ** ((np.hypot(y, x) / 9) ** 4)
        return fade * ((special.j1(r) - obscured * special.j1(obscured * r)) / r) ** 2

    return profile


def doughnut(radius, blur):
    def profile(y, x, place=None):
        r, lumps = np.hypot(y, x), 1 + 0.3 * np.sin(4 * np.arctan2(y, x)) + 0.02 * x
        return special.ndtr((radius - r) / blur) * special.ndtr((r - radius / 2) / blur) * lumps

    return profile


def trail(fwhm, length, degrees):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def profile(y, x, place=None):
        along = np.maximum(abs(x * cos + y * sin) - length / 2, 0)
        return peaked(fwhm)(y * cos - x * sin, along)

    return profile


def star(profile, dy=0.0, dx=0.0, place=(0.5, 0.5)):
    """Return a star of unit flux, summed over pixels."""
    side = 2 * REACH + 1
    steps = (np.arange(side * FINE) + 0.5) / FINE - side / 2
    stamp = profile(steps[:, None] - dy, steps - dx, place).reshape(side, FINE, side, FINE)
    return stamp.sum((1, 3)) / stamp.sum()


def track(rng, longest=9.0, widest=0.5):
    """Return a straight track of 1,000 to 20,000 electrons, the size of `star`'s stamp."""
    length, angle = longest * rng.random() ** 2, rng.uniform(0, np.pi)
    along, spread = np.linspace(-0.5, 0.5, 40)[:, None] * length, rng.uniform(0.15, widest)
    edges = np.arange(-REACH, REACH + 2) - 0.5
    rows, columns = (
        np.diff(special.ndtr((edges - along * step - rng.uniform(-0.5, 0.5)) / spread))
        for step in (np.sin(angle), np.cos(angle))
    )
    return rows.T @ columns / 40 * 1000 * 20 ** rng.random()


@dataclass
class Field:
    light: np.ndarray
    hits: np.ndarray
    unhit: np.ndarray
    boxes: list
    struck: np.ndarray

    @property
    def frame(self):
        return self.unhit + self.hits

    @property
    def noise(self):
        return np.sqrt(self.light + SKY + READNOISE**2)

    def found(self, mask):
        return mask[self.hits > 5 * self.noise].mean()

    def flux_errors(self, cleaned):
        change = cleaned - self.unhit
        return np.array([abs(change[box].sum()) / self.light[box].sum() for box in self.boxes])


def field(profile, seed=0, count=10, fluxes=(1e4, 1e6), struck=0.5, on_sky=0.5, **tracks):
    """Return a grid of stars. A share is ``struck``, and ``on_sky`` hits a star lie between."""
    rng, side = np.random.default_rng(seed), (count + 1) * STEP
    light, hits = np.zeros((2, side, side))
    boxes, aimed = [], rng.random(count**2) < struck

    def around(centre, reach=REACH):
        return tuple(slice(at - reach, at + reach + 1) for at in centre)

    for cell, hit in zip(np.ndindex(count, count), aimed, strict=True):
        centre = STEP * (np.array(cell) + 1) + rng.integers(-3, 4, 2)
        stamp = star(profile, *rng.uniform(-0.5, 0.5, 2), centre / side)
        light[around(centre)] += stamp * np.exp(rng.uniform(*np.log(fluxes)))
        boxes.append(around(centre, 8))
        if hit:
            hits[around(centre + rng.integers(-2, 3, 2))] += track(rng, **tracks)
        if rng.random() < on_sky:
            hits[around(STEP * np.array(cell) + STEP // 2)] += track(rng, **tracks)
    unhit = rng.poisson(light + SKY) + rng.normal(0, READNOISE, light.shape)
    return Field(light, hits, unhit, boxes, aimed)
