"""The first step of both methods: take the sky out of the frame, and scale its noise to 1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, in_strips
from .._parts.background import measure_sky
from .._parts.canvas import Canvas
from .._parts.mesh import Boxes, Mesh
from .._parts.noise import despike, measure_noise, measure_skew, quantile, roughness, rounding_step
from .options import Frame, Options

# No measurement is this many sigma, and its square must not overflow float32.
_ABSURD = 1e9


@dataclass(frozen=True)
class Sky:
    """The frame's sky and noise. Where a background was given, ``level`` is its smooth part."""

    frame: Frame
    level: Mesh
    noise: Mesh
    skew: float
    skew_error: float
    # A constant or fully masked frame has no noise; it is given a unit one, and is not searched.
    blank: bool = False

    @cached_property
    def typical_noise(self) -> float:
        """The median of the noise."""
        return float(np.median(self.noise.values))

    def at(self, y: Array, x: Array) -> Array:
        """Return the background at some pixels."""
        given = self.frame.background
        return self.level.at(y, x) if given is None else given[y, x].astype(float)

    def rows(self, rows: slice, dtype: np.dtype) -> Array:
        """Return whole rows of the background."""
        given = self.frame.background
        return self.level.rows(rows, dtype) if given is None else given[rows]

    def residual(self, workers: int) -> Canvas:
        """Return (data - sky) / noise, with NaN for each pixel that is not to be used."""
        data, mask = self.frame.data, self.frame.mask
        canvas, dtype = Canvas(self.level.shape), np.result_type(data.dtype, np.float32)

        def run(rows: slice) -> None:
            strip = canvas.frame[rows]
            excess = data[rows] - self.rows(rows, dtype)
            np.divide(excess, self.noise.rows(rows, dtype), out=strip, casting="same_kind")
            if not -_ABSURD < strip.min() <= strip.max() < _ABSURD:
                strip[...] = np.where(np.isfinite(excess), strip.clip(-_ABSURD, _ABSURD), np.nan)
            if mask is not None:
                strip[mask[rows]] = np.nan

        in_strips(run, data.shape, workers)
        return canvas

    def relative_variance(self, gain: float, workers: int) -> Canvas | None:
        """Return the variance over that of `noise`, where a given map adds detail to it."""
        variance, background = self.frame.variance, self.frame.background
        if variance is None and background is None:
            return None
        canvas = Canvas(self.level.shape, blank=1)

        def run(rows: slice) -> None:
            start = max(rows.start - 2, 0)
            wider = slice(start, rows.stop + 2)
            square = self.noise.rows(wider) ** 2
            if variance is not None:
                # A variance made from the data includes the hits' own Poisson noise.
                ratio = despike(variance[wider] / square)
            else:
                ratio = (
                    1 + (self.rows(wider, square.dtype) - self.level.rows(wider)) / gain / square
                )
            canvas.frame[rows] = np.fmax(ratio, 1).clip(max=_ABSURD)[
                rows.start - start : rows.stop - start
            ]

        in_strips(run, canvas.shape, workers)
        return canvas


def _sample(frame: Frame, image: Array, y: Array, x: Array) -> Array:
    values = image[np.ix_(y, x)].astype(float)
    bad = ~np.isfinite(values)
    values[bad if frame.mask is None else bad | frame.mask[np.ix_(y, x)]] = np.nan
    return values


def _mirrored(positions: Array, length: int) -> Array:
    return np.maximum(length - 1 - abs(length - 1 - abs(positions)), 0)


def find_sky(frame: Frame, options: Options, *, from_differences: bool) -> Sky:
    """
    Measure the sky and its noise.

    The paper takes the noise from the scatter about the sky. Taking it ``from_differences``
    between neighbouring pixels keeps nebulae and crowding out of it.
    """
    height, width = shape = frame.data.shape
    size = 128 if min(shape) >= 2000 else 64
    boxes = Boxes.covering(shape, options.box_size or (size, size))
    known = frame.data if frame.background is None else frame.background
    level = measure_sky(_sample(frame, known, boxes.samples(0), boxes.samples(1)), boxes)

    def excess(y: Array, x: Array) -> Array:
        y, x = _mirrored(y, height), _mirrored(x, width)
        values = _sample(frame, frame.data, y, x)
        return values if frame.background is None else values - frame.background[np.ix_(y, x)]

    y, x = boxes.samples(0, 24), boxes.samples(1, 24)
    centre = excess(y, x)
    neighbours = np.array([excess(y + i, x + j) for i, j in ((0, 1), (0, -1), (1, 0), (-1, 0))])
    rough = roughness(centre, neighbours, boxes)
    if frame.background is None:
        centre = centre - level.at(y[:, None], x)
    step = rounding_step(_sample(frame, frame.data, y[:: len(y) // 64 + 1], x[:: len(x) // 64 + 1]))
    trials: list[Callable[[], Mesh | None]] = [
        lambda: _given_noise(frame, boxes, y, x),
        lambda: measure_noise(rough, boxes, level.values, step) if from_differences else None,
        lambda: measure_noise(centre, boxes, level.values, step),
        lambda: _rounding_noise(frame),
    ]
    noise = next(filter(None, (trial() for trial in trials)), None)
    if noise is None:
        return Sky(frame, level, Mesh(np.ones((1, 1)), shape), 0.0, np.inf, blank=True)
    return Sky(frame, level, noise, *measure_skew(rough / noise.at(y[:, None], x)))


def _given_noise(frame: Frame, boxes: Boxes, y: Array, x: Array) -> Mesh | None:
    if frame.variance is None:
        return None
    samples = boxes.split(_sample(frame, frame.variance, y, x))
    variance = quantile(np.where(samples > 0, samples, np.nan), 0.5)
    if np.isnan(variance).all():
        return None
    return Mesh(np.sqrt(np.nan_to_num(variance, nan=np.nanmedian(variance))), boxes.shape)


def _rounding_noise(frame: Frame) -> Mesh | None:
    """Return a token noise for a frame that has none, unless it is constant."""
    good = np.isfinite(frame.data)
    values = frame.data[good if frame.mask is None else good & ~frame.mask]
    if not values.size or (span := float(values.max()) - float(values.min())) == 0:
        return None
    # Whole counts with no visible noise may still differ by one, either way.
    middle = np.median(values)
    below, above = values[values < middle], values[values > middle]
    rounding = 0.5 if np.array_equal(values, np.round(values)) else 0.0
    if below.size and above.size:
        rounding = min(float(middle) - float(below.max()), float(above.min()) - float(middle))
    return Mesh(np.full((1, 1), max(1e-4 * span, rounding)), frame.data.shape)
