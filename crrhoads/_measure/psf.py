"""The size of a star's image, as the user describes it or as the frame's stars show it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.stats import gaussian_sigma_to_fwhm
from scipy import ndimage

from .._arrays import Array

# What averaging over a pixel adds to the square of a FWHM.
PIXEL = gaussian_sigma_to_fwhm**2 / 12
# No PSF is narrower than this, in pixels.
NARROWEST = 0.5
# A profile is read out to this radius in pixels, at this many points to a pixel.
_RADIUS, _FINE = 22, 8
# Its width is taken along this many lines through its peak.
_CHORDS = 12
# A gridded model is read at this many places along each axis.
_PLACES = 3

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
        """Take the pixels' blur out of a FWHM."""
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
    """An image of a star, or a model with the parameters ``x_0`` and ``y_0``."""

    star: Any

    def sharpest(self, shape: tuple[int, ...]) -> Psf:
        """Return its size where it is narrowest in a frame of some shape."""
        if isinstance(self.star, np.ndarray):
            return _size_of(_image_profile(self.star))
        count = _PLACES if hasattr(self.star, "grid_xypos") else 1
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


def _model_profile(model: Any, y0: float, x0: float) -> Profile:
    model = model.copy()
    model.y_0, model.x_0 = y0, x0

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
