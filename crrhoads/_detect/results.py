"""The hits that were found, in one plane (a frame, or one colour of it) and in a whole frame."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from .._arrays import Array, Batch, connect
from .._measure.frame import Frame
from .._measure.mesh import Window
from .learned.rounds import PixelOdds
from .model import FrameModel


@dataclass(frozen=True)
class HitPixels(Batch):
    """Flagged pixels. Fills are in sky sigmas over the sky, until `gather` converts them."""

    y: Array
    x: Array
    fill: Array
    error: Array
    significance: Array

    @classmethod
    def none(cls) -> "HitPixels":
        """Return no hits."""
        return cls(*np.zeros((2, 0), np.intp), *np.zeros((3, 0), np.float32))

    def in_order(self) -> "HitPixels":
        """Return the pixels row by row."""
        return self[np.lexsort((self.x, self.y))]


@dataclass(frozen=True)
class DoubtfulEvents(Batch):
    """Events that may be misjudged: each one's peak pixel, its charge, and a probability."""

    y: Array
    x: Array
    charge: Array
    chance: Array

    @classmethod
    def none(cls) -> "DoubtfulEvents":
        """Return no events."""
        return cls(*np.zeros((2, 0), np.intp), *np.zeros((2, 0), np.float32))


@dataclass(frozen=True)
class Caution:
    """Something that a user should be told about a result."""

    text: str
    # If real light may have been removed, the (row, column) of the likeliest places.
    losses: tuple[tuple[int, int], ...] = ()

    def __str__(self) -> str:
        places = ", ".join(f"({x}, {y})" for y, x in self.losses)
        return f"{self.text} Look at (x, y) = {places}, counted from 0." if places else self.text


@dataclass(frozen=True)
class PlaneResult:
    """The result for one plane, with the model that it rests on."""

    model: FrameModel
    hits: HitPixels
    doubtful: DoubtfulEvents
    iterations: int
    # The events that were removed, each with the chance that real light went with it.
    risks: DoubtfulEvents = field(default_factory=DoubtfulEvents.none)
    # The network's odds, from which the hits were chosen.
    judged: PixelOdds = field(default_factory=PixelOdds.none)


def planes(count: int) -> list[Window]:
    """Return the pixels of each plane: all of them, or each of the four colours of a mosaic."""
    step = 1 if count == 1 else 2
    return [np.s_[j::step, i::step] for j in range(step) for i in range(step)]


@dataclass(frozen=True)
class FrameResult:
    """The hits and how they were found. Arrays have an entry per flagged pixel, row by row."""

    y: Array
    x: Array
    values: Array
    fill: Array
    error: Array
    significance: Array
    # The events that were left in, since they may as well be faint stars.
    doubtful: DoubtfulEvents
    # Those that were removed, each with the chance that real light went with it.
    risks: DoubtfulEvents
    frame: Frame
    # One for each of the `planes`.
    models: tuple[FrameModel, ...]
    sigclip: float
    iterations: int
    expected_false_alarms: float
    # The fills of the frame's known defects, which are not hits.
    defects: HitPixels = field(default_factory=HitPixels.none)
    # What joint cleaning has to warn of.
    cautions: tuple[Caution, ...] = ()
    # From joint cleaning: how many other exposures helped, and which flagged pixels are hot.
    references: int = 0
    hot: Array | None = None
    # And the 2 x 3 matrix that takes (x, y, 1) to (x, y) in the group's first exposure.
    placement: Array | None = None

    @property
    def model(self) -> FrameModel:
        """The model that stands for the frame; in a mosaic, that of the second colour."""
        return self.models[min(1, len(self.models) - 1)]

    @property
    def step(self) -> int:
        """The distance between the pixels of one plane."""
        return 1 if len(self.models) == 1 else 2

    @property
    def fwhm(self) -> float:
        """The minor-axis FWHM that was used, in the frame's pixels."""
        return self.step * self.model.sources.psf.fwhm

    def labels(self) -> Array:
        """Return the number of each flagged pixel's hit; pixels that touch share one."""
        stride = self.frame.data.shape[1] + 2
        # Extracted spectra in neighbouring rows have nothing to do with each other.
        rows = self.y * (2 if self.model.sources.kind == "extracted" else 1)
        return connect(rows * stride + self.x, stride)

    @property
    def count(self) -> int:
        """The number of hits, leaving out those that joint cleaning has found to be hot pixels."""
        labels = self.labels()
        return int(np.count_nonzero(np.bincount(labels if self.hot is None else labels[~self.hot])))

    def flat_index(self) -> Array:
        """Return the sorted flat indices of the flagged pixels."""
        return self.y * self.frame.data.shape[1] + self.x

    def mask(self) -> Array:
        """Return the flagged pixels as an image."""
        mask = np.zeros(self.frame.data.shape, bool)
        mask[self.y, self.x] = True
        return mask

    def split(self, y: Array, x: Array) -> Iterator[tuple[FrameModel, Array, Array, Array]]:
        """Yield each plane's model, the indices of the given pixels in it, and their y, x there."""
        step = self.step
        for number, model in enumerate(self.models):
            rows = np.flatnonzero(y % step * step + x % step == number)
            yield model, rows, y[rows] // step, x[rows] // step

    def sky_at(self, y: Array, x: Array) -> tuple[Array, Array]:
        """Return the background and its noise at some pixels."""
        level, noise = np.empty((2, len(y)))
        for model, rows, j, i in self.split(y, x):
            residual = model.exposure.residual
            level[rows], noise[rows] = residual.background(j, i), residual.sky.noise.at(j, i)
        return level, noise

    def image(self, make: Callable[[FrameModel, Window], Array]) -> Array:
        """Return a map of the frame, from a function of each plane's model and pixels."""
        parts = [make(*pair) for pair in zip(self.models, planes(len(self.models)), strict=True)]
        if len(parts) == 1:
            return parts[0]
        image = np.empty(self.frame.data.shape, parts[0].dtype)
        for window, part in zip(planes(len(self.models)), parts, strict=True):
            image[window] = part
        return image
