"""What was found in a frame, in the frame's own pixels and units."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._groups import connect
from .._measure.frame import Frame
from .._measure.mesh import Window
from .hits import Caution, Doubts
from .search import Search


def planes(count: int) -> list[Window]:
    """Return the pixels of each plane: all of them, or each of the four colours of a mosaic."""
    step = 1 if count == 1 else 2
    return [np.s_[j::step, i::step] for j in range(step) for i in range(step)]


@dataclass(frozen=True)
class Outcome:
    """The hits and how they were found. Arrays have an entry per flagged pixel, row by row."""

    y: Array
    x: Array
    values: Array
    fill: Array
    error: Array
    significance: Array
    # The events that were left in, since they may as well be faint stars.
    doubtful: Doubts
    frame: Frame
    # One for each of the `planes`.
    searches: tuple[Search, ...]
    sigclip: float
    iterations: int
    expected_false_alarms: float
    # What the search itself has to warn of.
    cautions: tuple[Caution, ...] = ()
    # From joint cleaning: how many other exposures helped, and which flagged pixels are hot.
    references: int = 0
    hot: Array | None = None
    # And the 2 x 3 matrix that takes (x, y, 1) to (x, y) in the group's first exposure.
    placement: Array | None = None

    @property
    def search(self) -> Search:
        """The search that stands for the frame; in a mosaic, that of a green plane."""
        return self.searches[min(1, len(self.searches) - 1)]

    @property
    def step(self) -> int:
        """The distance between the pixels of one plane."""
        return 1 if len(self.searches) == 1 else 2

    @property
    def fwhm(self) -> float:
        """The minor-axis FWHM that was used, in the frame's pixels."""
        return self.step * self.search.model.psf.fwhm

    def labels(self) -> Array:
        """Return the number of each flagged pixel's hit; pixels that touch share one."""
        stride = self.frame.data.shape[1] + 2
        return connect(self.y * stride + self.x, stride)

    @property
    def count(self) -> int:
        """The number of hits."""
        return int(self.labels().max(initial=-1)) + 1

    def mask(self) -> Array:
        """Return the flagged pixels as an image."""
        mask = np.zeros(self.frame.data.shape, bool)
        mask[self.y, self.x] = True
        return mask

    def split(self, y: Array, x: Array) -> Iterator[tuple[Search, Array, Array, Array]]:
        """Yield each plane's search, which of some pixels lie in it, and where they lie in it."""
        step = self.step
        for number, search in enumerate(self.searches):
            rows = np.flatnonzero(y % step * step + x % step == number)
            yield search, rows, y[rows] // step, x[rows] // step

    def sky_at(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the background and its noise at some pixels."""
        level, noise = np.empty((2, len(y)))
        for search, rows, j, i in self.split(y, x):
            residual = search.exposure.residual
            level[rows], noise[rows] = residual.background(j, i), residual.sky.noise.at(j, i)
        return level, noise

    def image(self, make: Callable[[Search, Window], Array]) -> Array:
        """Return a map of the frame, from a function of each plane's search and pixels."""
        parts = [make(*pair) for pair in zip(self.searches, planes(self.step), strict=True)]
        if len(parts) == 1:
            return parts[0]
        image = np.empty(self.frame.data.shape, parts[0].dtype)
        for window, part in zip(planes(self.step), parts, strict=True):
            image[window] = part
        return image
