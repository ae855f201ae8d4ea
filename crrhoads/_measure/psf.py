"""The shape of a star as the pixels record it: an oversampled table, however it was made."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage

from .._arrays import Array
from .mesh import Window

# What averaging over a pixel adds to the square of a FWHM.
PIXEL = gaussian_sigma_to_fwhm**2 / 12
# Linear interpolation between this many samples of a FWHM is good to 0.5% of the peak.
_SAMPLES_PER_FWHM = 12
# Moffat's beta for wings that nothing has measured; seeing and diffraction both give about this.
USUAL_BETA = 2.5
# Parts of a large star stack with their edges blurred. The true edges are this much narrower.
BLURRED = 0.6
# A measured table fades to zero over this outer share of its radius.
TAPER = 0.3
# At this FWHM light is as easily told from hits as at any greater one.
WELL_SAMPLED = 4.0
# Noise can put a star's brightest pixel wherever its light is this share of the peak.
_CREST = 0.9
# The steps (rows, columns) along which a profile's fall is measured.
DIRECTIONS = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])


def table_grid(fwhm: float, radius: int) -> tuple[Array, int]:
    """Return the offsets at which a PSF is tabulated, and how many there are to a pixel."""
    oversampling = int(np.clip(np.ceil(_SAMPLES_PER_FWHM / fwhm), 1, 8))
    return np.arange(-radius * oversampling, radius * oversampling + 1) / oversampling, oversampling


@dataclass(frozen=True, eq=False)
class Psf:
    """The value of a pixel at each offset from a star, for a peak of 1 in the table's middle."""

    table: Array = field(repr=False)
    oversampling: int
    # The scatter of stars about it, as a share of their light, and that of their log widths.
    misfit: float = 0.05
    speckle: float = 0.02
    spread: float = 0.05
    # How many stars gave it.
    stars: int = 0
    # The FWHM that it stands for, if that was not read from the table.
    stated: float | None = None
    # Whether the stars are too large for the table, which then holds only a part of one.
    partial: bool = False

    @classmethod
    def of(cls, profile: Callable[[Array, Array], Array], fwhm: float, radius: int) -> "Psf":
        """Tabulate a function of (y, x) whose width is about ``fwhm``."""
        steps, oversampling = table_grid(fwhm, radius)
        return cls(finished(profile(steps[:, None], steps)), oversampling)

    @classmethod
    def moffat(cls, fwhm: float, beta: float, stretch: float = 1.0) -> "Psf":
        """Return a Moffat profile summed over pixels; it is ``stretch`` times wider along y."""

        def profile(y: Array, x: Array) -> Array:
            # Three-point Gauss-Legendre quadrature over the pixel.
            nodes, weights = np.polynomial.legendre.leggauss(3)
            total = np.zeros(np.broadcast(y, x).shape)
            for (j, a), (i, b) in product(zip(nodes, weights, strict=True), repeat=2):
                total += (
                    a * b * (1 + steep * (((y + j / 2) / stretch) ** 2 + (x + i / 2) ** 2)) ** -beta
                )
            return total

        steep = 4 * (2 ** (1 / beta) - 1) / fwhm**2
        minor, major = sorted((fwhm, fwhm * stretch))
        return replace(cls.of(profile, minor, int(4 * major) + 3), stated=minor)

    @property
    def radius(self) -> int:
        """How far the table reaches, in pixels."""
        return len(self.table) // 2 // self.oversampling

    def at(self, y: Array, x: Array) -> Array:
        """Return the profile at offsets from the centre."""
        places = np.array(np.broadcast_arrays(y, x)) * self.oversampling + len(self.table) // 2
        return ndimage.map_coordinates(self.table, places, order=1)

    def _above(self, level: float) -> Array:
        """Return the offsets, as a row of y and a row of x, at which the table reaches a level."""
        return (
            np.array(np.nonzero(self.table >= level)) - len(self.table) // 2
        ) / self.oversampling

    @cached_property
    def extent(self) -> float:
        """How far from the centre the light is still half of its peak."""
        return float(np.hypot(*self._above(0.5)).max())

    @cached_property
    def cutoff(self) -> float:
        """The light where the table starts to fade."""
        angles, radius = np.arange(8) * np.pi / 4, (1 - TAPER) * self.radius
        return float(np.median(self.at(radius * np.sin(angles), radius * np.cos(angles))))

    @cached_property
    def _chords(self) -> Array:
        """Return the width at half maximum, through the peak, in each of many directions."""
        y, x = self._above(1.0)[:, 0]
        radii, angles = np.arange(0, 2 * self.radius + 1, 0.125), np.arange(24) * np.pi / 12
        rays = self.at(y + np.outer(np.sin(angles), radii), x + np.outer(np.cos(angles), radii))
        first = np.argmax(rays < 0.5, axis=1)
        above, below = (rays[np.arange(len(rays)), first - step] for step in (1, 0))
        return (radii[first] - 0.125 * (0.5 - below) / (above - below)).reshape(2, -1).sum(0)

    @property
    def major(self) -> float:
        """The recorded FWHM along the major axis."""
        return float(self._chords.max())

    @property
    def minor(self) -> float:
        """The recorded FWHM along the minor axis."""
        return float(self._chords.min())

    @property
    def area(self) -> float:
        """A star's flux over its peak, in pixels."""
        return float(self.table.sum()) / self.oversampling**2

    def with_fwhm(self, fwhm: float) -> "Psf":
        """Return the same shape at another width."""
        factor = np.sqrt((fwhm**2 + PIXEL) / (self.fwhm**2 + PIXEL))
        scaled = Psf.of(
            lambda y, x: self.at(y / factor, x / factor),
            self.minor * factor,
            round(self.radius * factor),
        )
        return replace(self, table=scaled.table, oversampling=scaled.oversampling, stated=fwhm)

    @property
    def fwhm(self) -> float:
        """The minor-axis FWHM before the pixels blur it, which is the cautious figure."""
        return self.stated or float(np.sqrt(max(self._chords.min() ** 2 - PIXEL, 0.25)))

    @cached_property
    def finest(self) -> float:
        """
        The recorded FWHM of the finest structure, such as a ring or a doughnut's rim.

        The logarithm of a sum of Gaussians never curves down faster than that of one of them
        (method.rst, equation 4). So this is the widest Gaussian that the PSF can be a sum of.
        """
        reach = max(round(self.oversampling * max(self._chords.min() / 4, 1)), 1)
        # Light at a few percent of the peak lies on other light, and is noisy in the table.
        level, curvature = np.log(self.table + 0.02), 1e-4
        inside = np.s_[len(level) // 5 : -len(level) // 5]
        for step in DIRECTIONS * reach:
            ends = np.roll(level, step, (0, 1)) + np.roll(level, -step, (0, 1))
            curvature = max(curvature, (2 * level - ends)[inside, inside].max() / (step @ step))
        width = gaussian_sigma_to_fwhm / np.sqrt(curvature) / self.oversampling
        return float(min(width, self._chords.min())) * (BLURRED if self.partial else 1)

    @cached_property
    def sides(self) -> Array:
        """
        The mean of two opposite pixels over a star's brightest, at each place within that pixel.

        The columns are the four `DIRECTIONS` at 1, 2 and 4 steps.
        """
        phases = np.linspace(-0.5, 0.5, 5)
        around = np.reshape(np.meshgrid(phases, phases), (2, -1)) + self._above(1.0)[:, :1]
        # A ring or a trail may be brightest anywhere along its crest.
        y, x = np.hstack([around, self._above(_CREST)])[..., None]
        dy, dx = np.vstack([DIRECTIONS, 2 * DIRECTIONS, 4 * DIRECTIONS]).T
        sides = (self.at(y + dy, x + dx) + self.at(y - dy, x - dx)) / 2
        return np.maximum(sides / np.maximum(self.at(y, x), 1e-3), 1e-5)


def finished(table: Array) -> Array:
    """Return a table that is nowhere negative, is zero at its border, and peaks at 1."""
    table = np.pad(np.maximum(table[1:-1, 1:-1], 0), 1)
    return (table / table.max()).astype(np.float32)


@dataclass(frozen=True, eq=False)
class PsfGrid:
    """The PSF in each of some equal cells of a frame."""

    cells: tuple[tuple[Psf, ...], ...]
    # "measured", "given", "camera" or "fallback".
    source: str

    @classmethod
    def uniform(cls, psf: Psf, source: str) -> "PsfGrid":
        """Return one PSF for the whole frame."""
        return cls(((psf,),), source)

    @property
    def counts(self) -> tuple[int, int]:
        """The number of cells along each axis."""
        return len(self.cells), len(self.cells[0])

    @cached_property
    def sharpest(self) -> Psf:
        """The narrowest of them."""
        return min((psf for row in self.cells for psf in row), key=lambda psf: psf.fwhm)

    def local(self, window: Window, shape: tuple[int, int]) -> Psf:
        """Return the PSF in the middle of a window of a frame."""
        row, column = (
            (part.start + part.stop) * count // (2 * length)
            for part, count, length in zip(window, self.counts, shape, strict=True)
        )
        return self.cells[row][column]

    def map(self, change: Callable[[Psf], Psf]) -> "PsfGrid":
        """Return the grid with each PSF changed."""
        changed = {psf: change(psf) for row in self.cells for psf in row}
        return PsfGrid(tuple(tuple(changed[p] for p in row) for row in self.cells), self.source)
