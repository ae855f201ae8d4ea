"""The seeing: which of the fitted objects are stars, and what shape they share."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .canvas import Canvas
from .psf import Psf
from .shapes import Shapes, find_peaks, fit_shapes

# Hits look like stars up to this FWHM, though they have no wings that can be measured.
_WIDEST_HIT = 1.65
# Under this FWHM, which includes the pixel's own width, no fit can tell wings from a rim.
_NARROWEST_WINGED = 1.27
# Anything narrower is a hot pixel or a hit.
_NARROWEST_STAR = 1.05


@dataclass(frozen=True)
class Seeing:
    """The stars' shape, and how many stars gave it."""

    psf: Psf
    stars: int


def measure_seeing(canvas: Canvas, photon: float) -> Seeing | None:
    """Measure the PSF on a canvas of unit noise, or return None if it shows no stars."""
    with np.errstate(all="ignore"):
        shapes = fit_shapes(canvas, find_peaks(canvas), photon)
    weight = _stars(shapes)
    if weight is None:
        return None
    stretch = _stretch(shapes)
    typical = _median(stretch.real, weight) + 1j * _median(stretch.imag, weight)
    minor = _median(shapes.minor, weight)
    # Only bright stars show their wings.
    wings = _median(shapes.wings, weight * np.minimum(shapes.peak, 300))
    psf = Psf(minor, minor * float(np.exp(abs(typical))), float(np.angle(typical)) / 2, wings)
    return Seeing(psf, int(np.sum(weight > 0.2 * weight.max())))


def _stretch(shapes: Shapes) -> Array:
    return np.log(shapes.major / shapes.minor) * np.exp(2j * shapes.angle)


def _median(values: Array, weight: Array) -> float:
    order = np.argsort(values)
    total = np.cumsum(weight[order])
    return float(values[order][np.searchsorted(total, total[-1] / 2)])


def _likeness(shapes: Shapes, tolerance: float) -> tuple[Array, Array]:
    """Return how alike each pair of objects is, and whether they are of a similar size."""
    size, stretch = np.log(shapes.minor), _stretch(shapes)
    gap, skew = size[:, None] - size, abs(stretch[:, None] - stretch)
    return np.exp(-0.5 * (gap**2 + (0.6 * skew) ** 2) / tolerance**2), abs(gap) < 0.25


def _stars(shapes: Shapes) -> Array | None:
    """Weigh each object by its membership of the narrowest believable group of like shapes."""
    quality = 1 / (1 + (shapes.misfit / 4) ** 2) / (1 + (12 / shapes.peak) ** 2)
    # Galaxies have heavier wings than the atmosphere gives a star.
    trust = quality * (shapes.minor > _NARROWEST_STAR) * np.where(shapes.wings > 0.45, 0.4, 1)
    likeness, similar = _likeness(shapes, 0.06)
    support = likeness @ trust
    # Stars share one shape. Galaxies and hits of one size come in many.
    strength = support * np.minimum(2 * support / (similar @ trust + 1e-9), 1) ** 2
    narrow = shapes.minor < 1.9
    winged = (shapes.wings > 0.17) & (shapes.peak > 80) & (shapes.minor > _NARROWEST_WINGED)
    hitlike = (shapes.minor < _WIDEST_HIT) & ~winged
    others = strength[~hitlike].max(initial=0)
    believed = (trust > 0.15) & (support > np.maximum(0.3 * others, 0.3))
    # A few narrow spots beside a clear group of wider stars are hits, whatever their wings.
    believed &= ~narrow | (support > 2) | (others < 2.5)
    # A narrow streak is a track.
    believed &= ~narrow | (shapes.major < 3 * shapes.minor)
    # Narrow Gaussian spots are stars only if the bright ones are all but identical.
    twins, weight = _likeness(shapes, 0.03)[0], quality * np.minimum(shapes.peak, 1000)
    uniform = (twins @ quality > np.where(shapes.minor > 1.45, 1.8, 2.8)) & (
        twins @ weight > 0.35 * (similar @ weight)
    )
    believed &= ~hitlike | (uniform & ((others < 2.5) | (strength > 8 * others)))
    if not believed.any():
        return None
    centre = np.argmin(np.where(believed, shapes.minor, np.inf))
    for _ in range(3):
        centre = np.argmax(np.where(believed & (likeness[centre] > 0.3), support, 0))
    return trust * np.sqrt(likeness[centre])
