"""The sky level, from photutils, and the noise about it, from a grid of samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from astropy.utils import minversion
from photutils.background import Background2D
from scipy import ndimage

from .._arrays import Array, quantile
from .._locks import warning_filters
from . import noise as noises
from .frame import Frame
from .mesh import Boxes, Mesh

# Sky samples are clipped this far from their median, as is usual in photutils. [sigma]
_CLIP_SIGMA = 3.0
# The number of iterations of that clipping, also as in photutils.
_ITERATIONS = 5
# photutils 3 renamed this argument.
_RMS_ESTIMATOR = "bkg_rms_estimator" if minversion("photutils", "3") else "bkgrms_estimator"

# A 2x2 mean has half the noise, and a box's lower quartile of them lies 0.34 sigma under the
# sky. So samples this many sigma above that quartile are 3.3 of their own sigma over the sky.
_SOURCE_SIGMA = 2.0


def _clipped_mean(data: Array, axis: int) -> Array:
    """
    Return the clipped mean of the finite values along the last axis, or NaN if there are none.

    The filter is linear, so it is the mean of the sky that must come out as zero. Astropy's
    clipping and photutils' estimators would do, but they hide warnings from every thread.
    """
    ordered = np.sort(data, axis)
    kept = np.isfinite(ordered)
    with np.errstate(all="ignore"):
        for iteration in range(_ITERATIONS + 1):
            count = kept.sum(axis, keepdims=True)
            mean = np.where(kept, ordered, 0).sum(axis, keepdims=True) / count
            if iteration < _ITERATIONS:
                squares = np.where(kept, ordered - mean, 0) ** 2
                sigma = np.sqrt(squares.sum(axis, keepdims=True) / count)
                middle = kept.argmax(axis, keepdims=True) + np.maximum(count - (1, 0), 0) // 2
                median = np.take_along_axis(ordered, middle, axis).mean(axis, keepdims=True)
                kept &= abs(ordered - median) <= _CLIP_SIGMA * sigma
    return mean[..., 0]


def _measure_level(samples: Array, boxes: Boxes) -> Mesh:
    """Return the sky from a grid of ``samples`` of the boxes, in which bad pixels are NaN."""
    good = np.isfinite(samples)
    if not good.any():
        return Mesh(np.zeros((1, 1)), boxes.shape)
    # Background2D may work in float32, so it is given values of order one.
    some = samples[good][:: good.sum() // 4096 + 1]
    offset = np.median(some)
    scale = np.percentile(abs(some - offset), 75) or 1.0
    scaled = np.where(good, (samples - offset) / scale, 0).clip(-1e15, 1e15)
    with warning_filters():
        mesh = Background2D(
            scaled,
            (samples.shape[0] // boxes.counts[0], samples.shape[1] // boxes.counts[1]),
            mask=~good,
            exclude_percentile=100,
            filter_size=1,
            sigma_clip=None,
            bkg_estimator=_clipped_mean,
            # The noise is measured elsewhere.
            **{_RMS_ESTIMATOR: lambda data, axis: np.ones(data.shape[:axis])},
        ).background_mesh
    return Mesh(_without_stars(mesh.astype(float)) * scale + offset, boxes.shape, extrapolate=True)


def _without_stars(mesh: Array) -> Array:
    # Background2D's own median filter would flatten a gradient in the outermost boxes.
    """Median-filter a mesh over 3x3 boxes, which removes the boxes that a star has raised."""
    padded = np.pad(mesh, 1, mode="reflect", reflect_type="odd")
    return ndimage.median_filter(padded, 3)[1:-1, 1:-1]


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
    Measure the sky and its noise, in boxes of about ``box_size`` pixels.

    With ``as_published``, the noise is the scatter about the sky, as in the paper. Otherwise it
    comes from differences within 2x2 blocks, which are blind to slopes and to lines along an axis.
    """
    shape = frame.data.shape
    # Larger boxes on large frames keep the mesh small.
    boxes = Boxes.covering(shape, box_size or ((128, 128) if min(shape) >= 2000 else (64, 64)))
    y, x = (np.minimum(boxes.samples(axis), max(shape[axis] - 2, 0)) for axis in (0, 1))
    blocks = noises.blocks(frame, y, x, 1)
    raw = blocks
    if frame.background is not None:
        raw = noises.blocks(replace(frame, background=None), y, x, 1)
    if (padding := noises.padding_value(raw)) is not None:
        blocks[raw == padding] = np.nan
    level, difference = blocks.mean(0), noises.mixed_difference(blocks)
    if as_published or not np.isfinite(level).any():
        sky = _measure_level(blocks[0], boxes)
        difference = blocks[0] - sky.grid(y, x)
        quiet = np.isfinite(difference)
    else:
        quiet = _source_free(level, difference, boxes, y, x)
        sky = _measure_level(np.where(quiet, level, np.nan), boxes)
    if as_published and frame.background is not None:
        sky = Mesh(0 * sky.values, shape)
    least = noises.least_noise(blocks[0])
    difference[~quiet] = np.nan
    noise = noises.given_noise(frame, boxes, y, x)
    noise = noise or noises.measure_noise(difference, boxes, sky.values, least)
    noise = noise or noises.token_noise(frame, least)
    if noise is None:
        return Sky(sky, Mesh(np.ones((1, 1)), shape), blank=True)
    scale = np.where(np.isfinite(level), noise.grid(y, x), np.nan)
    excess = 1.0 if as_published else noises.correlation(frame, y, x, sky.grid(y, x), scale)
    scale = np.where(quiet, noise.grid(y, x), np.nan)
    if frame.variance is None:
        noise = Mesh(noise.values * excess, shape)
    return Sky(sky, noise, *noises.measure_skew(blocks, scale), padding, excess > 1)


def _source_free(level: Array, difference: Array, boxes: Boxes, y: Array, x: Array) -> Array:
    """Tell which samples hold no star, line or hit."""
    darker = quantile(boxes.split(level), 0.25)
    floor = Mesh(np.nan_to_num(darker, nan=np.nanmedian(darker)), boxes.shape, extrapolate=True)
    # The second pass takes the quartile about the gradient that the first has found.
    above = level - floor.grid(y, x)
    heights, sizes = boxes.split(above), boxes.split(abs(difference))
    rough = noises.rough_noise(heights, sizes)
    limit = quantile(heights, 0.25) + _SOURCE_SIGMA * np.fmax(rough, noises.least_noise(level))
    return above <= boxes.spread(limit, level.shape)
