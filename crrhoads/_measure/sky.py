"""The sky and its noise, from a grid of samples."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._arrays import Array, quantile
from . import noise as noises
from .background import measure_background
from .frame import Frame
from .mesh import Boxes, Mesh

# A 2x2 mean has half the noise, and a box's lower quartile of them lies 0.34 sigma under the
# sky. So samples this many sigma above that quartile are 3.3 of their own sigma over the sky.
_LIT = 2.0


@dataclass(frozen=True)
class Sky:
    """The level of the darker pixels, less any background that was given, and their noise."""

    level: Mesh
    noise: Mesh
    skew: float = 0.0
    skew_error: float = np.inf
    # The value that fills areas with no data, if there are any.
    padding: float | None = None
    # Whether neighbouring pixels share their noise, as they do after resampling.
    correlated: bool = False
    # A constant or fully masked frame has no noise; it is given a unit one, and is not searched.
    blank: bool = False

    @cached_property
    def typical_noise(self) -> float:
        """The median of the noise."""
        return float(np.median(self.noise.values))


def measure_sky(frame: Frame, box_size: tuple[int, int] | None, *, as_published: bool) -> Sky:
    """
    Measure the sky and its noise.

    The paper takes the noise from the scatter about the sky. Otherwise it comes from differences
    within 2x2 blocks, which are blind to slopes and to lines along either axis.
    """
    shape = frame.data.shape
    # Large frames have large pixels counts per structure; this keeps the mesh near 32 boxes a side.
    boxes = Boxes.covering(shape, box_size or ((128, 128) if min(shape) >= 2000 else (64, 64)))
    y, x = (np.minimum(boxes.samples(axis), max(shape[axis] - 2, 0)) for axis in (0, 1))
    blocks = noises.blocks(frame, y, x, 1)
    padding = noises.padding_value(blocks)
    if padding is not None:
        blocks[blocks == padding] = np.nan
    level, difference = blocks.mean(0), noises.mixed_difference(blocks)
    if as_published or not np.isfinite(level).any():
        sky = measure_background(blocks[0], boxes)
        difference = blocks[0] - sky.grid(y, x)
        quiet = np.isfinite(difference)
    else:
        quiet = _unlit(level, difference, boxes, y, x)
        sky = measure_background(np.where(quiet, level, np.nan), boxes)
    if as_published and frame.background is not None:
        sky = Mesh(0 * sky.values, shape)
    least = noises.least_noise(blocks[0])
    difference[~quiet] = np.nan
    noise = noises.given_noise(frame, boxes, y, x)
    noise = noise or noises.measure_noise(difference, boxes, sky.values, least)
    noise = noise or noises.token_noise(frame, least)
    if noise is None:
        return Sky(sky, Mesh(np.ones((1, 1)), shape), blank=True)
    scale = np.where(quiet, noise.grid(y, x), np.nan)
    excess = 1.0 if as_published else noises.correlation(frame, y, x, scale)
    if frame.variance is None:
        noise = Mesh(noise.values * excess, shape)
    return Sky(sky, noise, *noises.measure_skew(blocks, scale), padding, excess > 1)


def _unlit(level: Array, difference: Array, boxes: Boxes, y: Array, x: Array) -> Array:
    """Tell which samples hold no star, line or hit."""
    darker = quantile(boxes.split(level), 0.25)
    floor = Mesh(np.nan_to_num(darker, nan=np.nanmedian(darker)), boxes.shape, extrapolate=True)
    # The second pass takes the quartile about the gradient that the first has found.
    above = level - floor.grid(y, x)
    rough = quantile(boxes.split(abs(difference)), 0.5) / noises.MEDIAN_DEVIATION
    limit = quantile(boxes.split(above), 0.25) + _LIT * np.fmax(rough, noises.least_noise(level))
    return above <= boxes.spread(limit, level.shape)
