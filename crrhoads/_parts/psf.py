"""The shape of a star: an elliptical Moffat profile, which includes the Gaussian."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .kernel import FWHM_PER_SIGMA

# What averaging over a pixel adds to the square of a FWHM.
_PIXEL = FWHM_PER_SIGMA**2 / 12

# The ``wings`` of a profile that is Gaussian for all practical purposes.
NO_WINGS = 0.01


def moffat(r2: Array, wings: Array | float) -> tuple[Array, Array]:
    """
    Return a Moffat profile of unit peak, and minus its derivative by ``r2``.

    ``r2`` is the squared radius in units of the half width at half maximum, and ``wings``
    is one over Moffat's beta.
    """
    steepness = 2**wings - 1
    base = r2 * steepness
    base += 1
    profile = np.log(base)
    profile *= -1 / wings
    # Values too small for float32 are slow to compute with, and of no use.
    np.exp(np.maximum(profile, -25, out=profile), out=profile)
    slope = np.divide(profile, base, out=base)
    slope *= steepness / wings
    return profile, slope


@dataclass(frozen=True)
class Psf:
    """A star as the pixels record it: FWHM on both axes, the major's angle, and wings."""

    minor: float
    major: float
    angle: float = 0.0
    wings: float = NO_WINGS

    @classmethod
    def circular(cls, fwhm: float, wings: float = NO_WINGS) -> "Psf":
        """Return the round PSF whose `fwhm` is given."""
        width = float(np.sqrt(fwhm**2 + _PIXEL))
        return cls(width, width, 0.0, wings)

    @property
    def fwhm(self) -> float:
        """The minor-axis FWHM before the pixels blur it, which is the cautious figure."""
        return float(np.sqrt(max(self.minor**2 - _PIXEL, 0.25)))

    @property
    def form(self) -> tuple[float, float, float]:
        """The factors of x*x, 2*x*y and y*y in the squared radius that `moffat` takes."""
        along, across = 4 / self.major**2, 4 / self.minor**2
        cos, sin = float(np.cos(self.angle)), float(np.sin(self.angle))
        return (
            along * cos**2 + across * sin**2,
            (along - across) * cos * sin,
            along * sin**2 + across * cos**2,
        )

    def at(self, y: Array, x: Array) -> Array:
        """Return the profile at offsets from the centre."""
        xx, xy, yy = self.form
        return moffat(xx * x * x + 2 * xy * x * y + yy * y * y, self.wings)[0]
