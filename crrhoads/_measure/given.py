"""A PSF that the user gives, as an image or a photutils model. It is tabulated, never refitted."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from .._arrays import Array
from .objects import RADIUS
from .psf import Psf, PsfGrid

# A gridded model is tabulated in this many cells along each axis.
_CELLS = 4


@dataclass(frozen=True, eq=False)
class GivenPsf:
    """An image of a star, or a model with the parameters ``x_0`` and ``y_0``."""

    star: Any

    def grid(self, shape: tuple[int, int]) -> PsfGrid:
        """Return the PSF across a frame."""
        if isinstance(self.star, np.ndarray):
            return PsfGrid.uniform(_tabulate(_image_profile(self.star)), "given")
        count = _CELLS if hasattr(self.star, "grid_xypos") else 1
        ys, xs = ((np.arange(count) + 0.5) * length / count for length in shape)
        cells = (tuple(_tabulate(_model_profile(self.star, y, x)) for x in xs) for y in ys)
        return PsfGrid(tuple(cells), "given")


Profile = Callable[[Array, Array], Array]


def _image_profile(image: Array) -> Profile:
    # The square root of a sharp star interpolates with far less ringing than the star itself.
    root = np.sqrt(np.maximum(image / image.max(), 0))
    y0, x0 = divmod(int(image.argmax()), image.shape[1])
    # A line-shaped kernel has many equal peaks, of which the middle one is meant.
    if image[len(image) // 2, image.shape[1] // 2] == image.max():
        y0, x0 = len(image) // 2, image.shape[1] // 2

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


def _tabulate(profile: Profile) -> Psf:
    rough = Psf.of(profile, 3.0, 2 * RADIUS)
    return Psf.of(profile, rough.minor, int(min(3 * rough.major + 3, 2 * RADIUS)))
