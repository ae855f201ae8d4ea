"""The sky level, from photutils."""

import numpy as np
from astropy.utils import minversion
from photutils.background import Background2D
from scipy import ndimage

from .._arrays import Array
from .._locks import warning_filters
from .mesh import Boxes, Mesh

# The usual clipping of photutils: at 3 sigma about the median, five times.
_CLIP, _ITERATIONS = 3.0, 5
# photutils 3 renamed this argument.
_RMS_ESTIMATOR = "bkg_rms_estimator" if minversion("photutils", "3") else "bkgrms_estimator"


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
                kept &= abs(ordered - median) <= _CLIP * sigma
    return mean[..., 0]


def measure_background(samples: Array, boxes: Boxes) -> Mesh:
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
    padded = np.pad(mesh, 1, mode="reflect", reflect_type="odd")
    return ndimage.median_filter(padded, 3)[1:-1, 1:-1]
