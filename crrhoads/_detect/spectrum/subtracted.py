"""The noise of lines that have been subtracted from a frame, with no variance to tell of them."""

import numpy as np
from scipy import ndimage

from ..._arrays import Array

# A pixel this many sigma under the sky, with no dip around it, is no gap between two ridges.
_LOW = 5.0
# A window with this many such pixels has more than a few dead ones.
_MANY = 10
# The noise is measured over this many pixels along each axis, which gives it to 35%.
_RUN = 15
# It counts from this many times the known noise, and is then raised by as much again.
_MARGIN = 1.5


def is_subtracted(value: Array, variance: Array) -> bool:
    """Tell whether many lone pixels lie far under the sky, as only noise puts them."""
    inner, width = value[1:-1].ravel(), value.shape[1]
    low = np.flatnonzero(inner < -_LOW) + width
    centre, *around = value.ravel()[low + np.array([[0], [-width], [width], [-1], [1]])]
    lone = (around[0] + around[1] > 0) & (around[2] + around[3] > 0)
    deep = centre**2 > _LOW**2 * variance.ravel()[low]
    # Noise leaves a quarter of them lone, and the gaps between bright fibres hardly any.
    return bool(np.count_nonzero(lone & deep) >= max(_MANY, np.count_nonzero(deep) / 10))


def unknown_variance(rest: Array, variance: Array) -> Array:
    """Return the variance to add where the residual ``rest`` scatters widely both ways."""
    # Hits and emission lines raise only one side, and absorption lines the other.
    sides = np.fmax([rest, -rest], 0)
    means = [ndimage.uniform_filter1d(sides, _RUN, axis).min(0) for axis in (1, 2)]
    # Either side of a Gaussian has a mean of sigma / sqrt(2 pi).
    measured = 2 * np.pi * np.maximum(*means) ** 2
    return ndimage.maximum_filter(_MARGIN**2 * measured * (measured > _MARGIN**2 * variance), 3)
