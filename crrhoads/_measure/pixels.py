"""Windows of a frame in the units that the kernels work in: less the sky, over the noise."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._arrays import Array
from .._compile import f32, helper, kernel
from .frame import Frame
from .mesh import Window
from .sky import Sky

# Why a pixel holds no measurement. Its value is then NaN, so that filters pass over it.
OUTSIDE, MASKED, NOT_FINITE, PADDING, DEAD, SATURATED = (1 << bit for bit in range(6))
# No measurement is this many sigma, and its fourth power must not overflow float32.
_ABSURD = 1e8
# A tile and its working arrays fit in a core's own cache.
TILE = (256, 512)


class Pixels(NamedTuple):
    """A window of the frame. All is in units of the typical sky noise."""

    # The data less the background, and its variance where there is no other light.
    value: Array
    variance: Array
    flags: Array


@helper
def variance_of(sky: float, light: float, poisson: float, tolerance: float) -> float:
    """Return a pixel's variance about a model of its light: method.rst, equation 2."""
    light = max(light, f32(0))
    return sky + light * (poisson + tolerance * tolerance * light)


def tiles(shape: tuple[int, ...], cells: tuple[int, int] = (1, 1)) -> list[Window]:
    """Cut a frame into equal tiles, none across two ``cells``. A thin frame gets longer ones."""
    height = min(shape[0], max(TILE[0], TILE[0] * TILE[1] // (shape[1] + TILE[0])))
    sizes = height, max(TILE[1], TILE[0] * TILE[1] // (height + TILE[0]))

    def cuts(axis: int) -> list[slice]:
        length = shape[axis]
        count = max(round(length / sizes[axis] / cells[axis]), 1) * cells[axis]
        return [slice(n * length // count, (n + 1) * length // count) for n in range(count)]

    return [(rows, columns) for rows in cuts(0) for columns in cuts(1)]


@dataclass(frozen=True)
class Residual:
    """A frame with its sky and noise, from which any window can be read."""

    frame: Frame
    sky: Sky
    # The variance that a unit of light adds, which is one over the sky noise in electrons.
    poisson: float = 0.1
    # Factors on the variance of each row and of each column, where some are noisier; 0 if dead.
    strips: tuple[Array, Array] | None = None
    # The rows and columns of the pixels that saturated stars have spoilt, sorted by row.
    saturated: Array = field(default_factory=lambda: np.zeros((2, 0), np.intp))

    @property
    def shape(self) -> tuple[int, int]:
        """The frame's rows and columns."""
        return self.sky.level.shape

    @property
    def scale(self) -> float:
        """The kernels' unit, in the units of the data."""
        return self.sky.typical_noise

    def background(self, y: Array, x: Array) -> Array:
        """Return the background at some pixels, in the units of the data."""
        given = self.frame.background
        return self.sky.level.at(y, x) + (0 if given is None else given[y, x])

    @cached_property
    def _offset(self) -> float:
        return float(np.median(self.sky.level.values))

    @cached_property
    def _maps(self) -> tuple[Array, ...]:
        """Return the meshes at every column, and how to blend their rows."""
        y, x = map(np.arange, self.shape)
        level, noise = self.sky.level, self.sky.noise
        rows, columns = (np.maximum(factors, 1) for factors in self.strips or (1, 1))
        maps = (
            (level.across(x) - self._offset) / self.scale,
            noise.across(x) / self.scale * np.sqrt(columns),
            np.transpose([*level.place(0, y), *noise.place(0, y), rows * np.ones(len(y))]),
        )
        return tuple(np.ascontiguousarray(m, np.float32) for m in maps)

    def read(self, window: Window, halo: int = 0) -> Pixels:
        """Return a window with a margin, which may reach outside the frame."""
        frame = self.frame
        starts = [part.start - halo for part in window]
        size = [part.stop - part.start + 2 * halo for part in window]
        inside = tuple(
            slice(max(start, 0), max(min(start + length, end), 0))
            for start, length, end in zip(starts, size, self.shape, strict=True)
        )
        here = tuple(slice(p.start - s, p.stop - s) for p, s in zip(inside, starts, strict=True))
        value, variance = np.empty((2, *size), np.float32)
        flags = np.full(size, OUTSIDE, np.uint8)
        data = frame.data[inside]
        flags[here] = 0 if frame.mask is None else frame.mask[inside] * np.uint8(MASKED)
        if self.sky.padding is not None:
            flags[here] |= (data == self.sky.padding) * np.uint8(PADDING)
        if self.strips:
            flags[here][self.strips[0][inside[0]] == 0] |= DEAD
            flags[here][:, self.strips[1][inside[1]] == 0] |= DEAD
        first, last = np.searchsorted(self.saturated[0], [inside[0].start, inside[0].stop])
        if last > first:
            y, x = self.saturated[:, first:last]
            near = (x >= inside[1].start) & (x < inside[1].stop)
            flags[y[near] - starts[0], x[near] - starts[1]] |= SATURATED

        # Float32 could not hold a large offset exactly, nor the square of every scale.
        scale = self.scale
        with np.errstate(all="ignore"):
            if data.dtype.itemsize <= 4 and frame.background is None and 1e-30 < scale < 1e30:
                value[here] = data
                zero, factor = self._offset, 1 / scale
            else:
                given = 0.0 if frame.background is None else frame.background[inside]
                scaled = (data.astype(float) - given - self._offset) / scale
                value[here] = np.where(np.isinf(scaled), np.nan, scaled.clip(-_ABSURD, _ABSURD))
                zero, factor = 0.0, 1.0
        pixels = Pixels(value, variance, flags)
        level, noise, rows = self._maps
        _flatten(pixels, level, noise, rows, starts[0], starts[1], f32(zero), f32(factor))
        if frame.variance is not None:
            # A variance made from the data includes the photons of sources and hits, which
            # `variance_of` adds according to the model.
            given = frame.variance[inside] / scale / scale
            light = self.poisson * np.fmax(value[here], 0)
            variance[here] = np.fmax(variance[here], np.minimum(_despiked(given - light), _ABSURD))
        elif frame.background is not None:
            variance[here] += self.poisson * self._given_light(inside)
        return pixels

    def deviation(self, rows: slice, data: Array) -> Array:
        """Return the noise, in the units of the data, of some rows that hold ``data``."""
        y, x = np.arange(rows.start, rows.stop), np.arange(self.shape[1])
        light = data - self.sky.level.grid(y, x)
        if self.frame.background is not None:
            light -= self._darkest_given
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
    def _darkest_given(self) -> float:
        given = self.frame.background
        assert given is not None
        sample = given[:: len(given) // 200 + 1, :: given.shape[1] // 200 + 1]
        return float(np.nanmedian(sample))

    def _given_light(self, inside: tuple[slice, ...]) -> Array:
        """Return how far a given background rises over its level where the noise was measured."""
        assert self.frame.background is not None
        return np.fmax(self.frame.background[inside] - self._darkest_given, 0) / self.scale


def _despiked(image: Array) -> Array:
    """Return the median of five pixels along columns, then rows; it keeps sky lines, not hits."""
    for _ in range(2):
        padded = np.pad(image, ((2, 2), (0, 0)), mode="edge")
        a, b, c, d, e = (padded[start : start + len(image)] for start in range(5))
        low, high = np.fmax(np.fmin(a, b), np.fmin(d, e)), np.fmin(np.fmax(a, b), np.fmax(d, e))
        image = np.fmax(np.fmin(low, high), np.fmin(np.fmax(low, high), c)).T
    return image


@kernel
def _flatten(
    pixels: Pixels,
    level: Array,
    noise: Array,
    rows: Array,
    top: int,
    left: int,
    zero: float,
    factor: float,
) -> None:
    """Turn the data in ``pixels`` into the residual, in place, and fill in the variance."""
    height, width = pixels.value.shape
    first, last = max(-left, 0), max(min(width, level.shape[1] - left), 0)
    for j in range(height):
        value, variance, flags = pixels.value[j], pixels.variance[j], pixels.flags[j]
        inside = 0 <= top + j < len(rows)
        for i in range(min(first, width) if inside else width):
            value[i], variance[i] = np.nan, 1
        if not inside:
            continue
        for i in range(last, width):
            value[i], variance[i] = np.nan, 1
        row = rows[top + j]
        sky0, sky1 = level[int(row[0]), left + first :], level[int(row[1]), left + first :]
        rms0, rms1 = noise[int(row[3]), left + first :], noise[int(row[4]), left + first :]
        up, rise, strip = row[2], row[5], row[6]
        value, variance, flags = value[first:], variance[first:], flags[first:]
        for i in range(last - first):
            raw = value[i]
            excess = (raw - zero) * factor - (sky0[i] + (sky1[i] - sky0[i]) * up)
            flag = flags[i] | (np.uint8(0) if abs(raw) < f32(np.inf) else np.uint8(NOT_FINITE))
            flags[i] = flag
            excess = min(max(excess, f32(-_ABSURD)), f32(_ABSURD))
            value[i] = excess if flag == 0 else f32(np.nan)
        for i in range(last - first):
            rms = rms0[i] + (rms1[i] - rms0[i]) * rise
            variance[i] = rms * rms * strip
