"""Read windows of a frame in the methods' units: sky-subtracted, and divided by the sky noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .background import Sky
from .frame import Frame
from .mesh import Boxes, Mesh, Window

# Values are clipped here: no measurement is so large, and its fourth power fits float32. [sigma]
_ABSURD = 1e8
# The rows and columns of a tile, which with its working arrays fits in a core's own cache.
TILE = (256, 512)


class Pixels(NamedTuple):
    """A window of the frame, in units of the typical sky noise."""

    # The data less the background. It is NaN where a pixel holds no measurement.
    value: Array
    # The variance where there is no other light.
    variance: Array


class _Rows(NamedTuple):
    """A mesh in float32, interpolated to every column, so that a window of it is quick to make."""

    values: Array
    # For each row of pixels, the rows of boxes on either side of it and the weight of the second.
    below: Array
    above: Array
    share: Array

    @classmethod
    def of(cls, mesh: Mesh, values: Array) -> "_Rows":
        """Take the ``values`` of each row of boxes at each column."""
        return cls(values.astype("f4"), *mesh.place(0, np.arange(mesh.shape[0])))

    def within(self, window: tuple[slice, ...], out: Array) -> Array:
        """Put the map of a window in ``out``, and return that."""
        rows, columns = window
        below, above, share = (part[rows, None] for part in self[1:])
        boxes = np.arange(below.min(initial=len(self.values)), above.max(initial=-1) + 1)
        weights = (1 - share) * (boxes == below) + share * (boxes == above)
        return np.matmul(weights.astype("f4"), self.values[boxes, columns], out=out)


def tiles(shape: tuple[int, ...], size: tuple[int, int] = TILE) -> list[Window]:
    """Cut a frame into equal tiles of about some size. A thin frame gets longer ones."""
    height = min(shape[0], max(size[0], size[0] * size[1] // (shape[1] + size[0])))
    sizes = height, max(size[1], size[0] * size[1] // (height + size[0]))

    def cuts(axis: int) -> list[slice]:
        length = shape[axis]
        count = max(round(length / sizes[axis]), 1)
        return [slice(n * length // count, (n + 1) * length // count) for n in range(count)]

    return [(rows, columns) for rows in cuts(0) for columns in cuts(1)]


def within(y: Array, x: Array, window: Window, halo: int) -> tuple[Array, tuple[Array, Array]]:
    """
    Find which of the pixels (``y``, ``x``), sorted by ``y``, lie in a window or its halo.

    Return their indices, and their (y, x) counted from the corner of the halo.
    """
    top, left = (part.start - halo for part in window)
    rows = np.arange(*np.searchsorted(y, [top, window[0].stop + halo]))
    rows = rows[(x[rows] >= left) & (x[rows] < window[1].stop + halo)]
    return rows, (y[rows] - top, x[rows] - left)


@dataclass(frozen=True)
class Residual:
    """A frame with its sky and noise, from which any window can be read."""

    frame: Frame
    sky: Sky
    # The variance that a unit of light adds, which is one over the sky noise in electrons.
    poisson: float = 0.1
    # Factors on the variance of each row and of each column, where some are noisier; 0 if dead.
    strips: tuple[Array, Array] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The frame's rows and columns."""
        return self.sky.level.shape

    @property
    def scale(self) -> float:
        """The typical noise of the sky, in the units of the data."""
        return self.sky.typical_noise

    def background(self, y: Array, x: Array) -> Array:
        """Return the background at some pixels, in the units of the data."""
        given = self.frame.background
        return self.sky.level.at(y, x) + (0 if given is None else given[y, x])

    @cached_property
    def _offset(self) -> float:
        return float(np.median(self.sky.level.values))

    @cached_property
    def _level(self) -> _Rows:
        level = self.sky.level
        return _Rows.of(level, (level.across(np.arange(self.shape[1])) - self._offset) / self.scale)

    @cached_property
    def _noise(self) -> _Rows:
        noise = self.sky.noise
        return _Rows.of(noise, noise.across(np.arange(self.shape[1])) / self.scale)

    def _scaled(self, inside: tuple[slice, ...], out: Array) -> None:
        """Put in ``out`` the data less any given background and the typical sky, over the noise."""
        data, given = self.frame.data[inside], self.frame.background
        if np.can_cast(data.dtype, np.float32) and given is None and 1e-30 < self.scale < 1e30:
            np.subtract(data, np.float32(self._offset), out=out, dtype=np.float32)
            out *= np.float32(1 / self.scale)
        else:
            # Float32 could not hold a large offset exactly, nor every scale.
            data = data.astype(float) - (0.0 if given is None else given[inside])
            out[:] = ((data - self._offset) / self.scale).clip(-_ABSURD, _ABSURD)
        if not -_ABSURD < out.min(initial=0) <= out.max(initial=0) < _ABSURD:
            out.clip(-_ABSURD, _ABSURD, out=out)
            out[np.isinf(data)] = np.nan

    def read(self, window: Window, halo: int = 0) -> Pixels:
        """Return a window with a margin of ``halo`` pixels. Values outside the frame are NaN."""
        frame = self.frame
        starts = [part.start - halo for part in window]
        size = [part.stop - part.start + 2 * halo for part in window]
        inside = tuple(
            slice(max(start, 0), max(min(start + length, end), 0))
            for start, length, end in zip(starts, size, self.shape, strict=True)
        )
        here = tuple(slice(p.start - s, p.stop - s) for p, s in zip(inside, starts, strict=True))
        value, variance = np.empty((2, *size), np.float32)
        # Work on whole arrays is the quickest, so any margin outside the frame is added last.
        padded = value[here].shape != value.shape
        light, sky = np.empty((2, *value[here].shape), np.float32) if padded else (value, variance)
        self._scaled(inside, light)
        light -= self._level.within(inside, sky)
        np.square(self._noise.within(inside, sky), out=sky)
        if padded:
            value[:], variance[:] = np.nan, 1
            value[here], variance[here] = light, sky
        if frame.mask is not None:
            value[here][frame.mask[inside]] = np.nan
        if self.sky.padding is not None:
            value[here][frame.data[inside] == self.sky.padding] = np.nan
        if self.strips:
            rows, columns = (self.strips[axis][inside[axis]].astype("f4") for axis in (0, 1))
            value[here][rows == 0] = value[here][:, columns == 0] = np.nan
            variance[here] *= np.maximum(rows, 1)[:, None] * np.maximum(columns, 1)
        if frame.variance is not None:
            # A variance made from the data includes the photons of sources and hits, which are
            # added again according to the model.
            given = frame.variance[inside] / self.scale / self.scale
            light = self.poisson * np.fmax(value[here], 0)
            variance[here] = np.fmax(variance[here], np.minimum(_despiked(given - light), _ABSURD))
        elif frame.background is not None:
            variance[here] += self.poisson * self._given_light(inside)
        return Pixels(value, variance)

    def deviation(self, rows: slice, data: Array) -> Array:
        """Return the noise, in the units of the data, of some rows that hold ``data``."""
        y, x = np.arange(rows.start, rows.stop), np.arange(self.shape[1])
        light = data - self.sky.level.grid(y, x)
        if self.frame.background is not None:
            light -= self._usual_background
        sky = (self.sky.noise.grid(y, x) / self.scale) ** 2
        if self.strips:
            sky *= np.maximum(self.strips[0][rows, None], 1) * np.maximum(self.strips[1], 1)
        return self.scale * np.sqrt(sky + self.poisson * np.fmax(light / self.scale, 0))

    def normalised(self) -> tuple[Array, Array]:
        """Return the whole frame over its local noise, and that noise."""
        image, noise = np.empty((2, *self.shape), np.float32)
        for window in tiles(self.shape):
            pixels = self.read(window)
            noise[window] = np.sqrt(pixels.variance)
            image[window] = pixels.value / noise[window]
        return image, noise

    @cached_property
    def _usual_background(self) -> float:
        """The level of a given background where the noise was measured."""
        given, boxes = self.frame.background, Boxes(self.shape, (1, 1))
        assert given is not None
        sample = given[np.ix_(boxes.samples(0), boxes.samples(1))]
        # The noise is measured between sky lines, but over all the pixels of a mosaic's pattern.
        return float(min(np.nanmedian(sample), np.nanmean(sample)))

    def _given_light(self, inside: tuple[slice, ...]) -> Array:
        """Return how far a given background rises over its level where the noise was measured."""
        assert self.frame.background is not None
        return np.fmax(self.frame.background[inside] - self._usual_background, 0) / self.scale


def _despiked(image: Array) -> Array:
    """Return the median of five pixels along columns, then rows; it keeps sky lines, not hits."""
    for _ in range(2):
        padded = np.pad(image, ((2, 2), (0, 0)), mode="edge")
        a, b, c, d, e = (padded[start : start + len(image)] for start in range(5))
        low, high = np.fmax(np.fmin(a, b), np.fmin(d, e)), np.fmin(np.fmax(a, b), np.fmax(d, e))
        image = np.fmax(np.fmin(low, high), np.fmin(np.fmax(low, high), c)).T
    return image
