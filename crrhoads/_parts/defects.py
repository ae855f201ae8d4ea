"""Pixels that hold no valid measurement: dead ones, and those in saturated stars."""

import numpy as np

from .arrays import Array, among
from .canvas import MARGIN, Canvas
from .groups import connect
from .psf import Psf

LOW = 5.0


def low_pixels(canvas: Canvas) -> Array:
    """Return the pixels far below the sky, on a canvas of unit noise."""
    return canvas.select(lambda start, stop: canvas.flat[start:stop] < -LOW)


def dead_pixels(canvas: Canvas) -> Array:
    """Return the low pixels that lie in a narrow dip, and so not merely on a darker sky."""
    flat, low = canvas.flat, low_pixels(canvas)
    dead, rim = np.zeros(len(low), bool), flat[low] + LOW
    for step in (1, canvas.stride):
        for distance in (1, 3):
            dead |= np.fmin(flat[low + step * distance], flat[low - step * distance]) > rim
    return low[dead]


def plateau_pixels(canvas: Canvas, psf: Psf) -> Array:
    """Return pixels on the flat tops of the brightest stars, which betray saturation."""
    flat, bright = canvas.flat, canvas.above(50)
    if len(bright) > 3000:
        bright = np.sort(bright[np.argpartition(flat[bright], -3000)[-3000:]])
    # The median of nine pixels is high on a star and low on most hits.
    solid = np.sort(np.nan_to_num(canvas.patches(bright, 1)), axis=1)[:, 4]
    bright = bright[solid >= 0.7 * solid.max(initial=0)]
    bright = bright[:: len(bright) // 200 + 1]
    around = canvas.patches(bright, min(int(1.5 * psf.major) + 1, MARGIN)) / flat[bright, None]
    # That is four times the area which a star has within 3% of its peak, and 4 pixels more.
    level = (abs(around - 1) < 0.03).sum(1) >= 4 + 0.14 * psf.minor * psf.major
    return bright[level & ((around > 1.1).sum(1) <= 2) & (around < 0.3).any(1)]


def in_stars(canvas: Canvas, full: Array) -> Array:
    """Return those of the sorted ``full`` pixels that belong to a star or to its bleed trail."""
    flat, labels = canvas.flat, connect(full, canvas.stride, reach=2)
    # A star that saturates is still bright two pixels further out. A hit is not.
    rim = canvas.around(full)
    votes = np.zeros(len(full))
    for offset in np.setdiff1d(canvas.offsets(2), canvas.offsets(1)):
        lit = np.flatnonzero(flat[full + offset] > 0.02 * flat[full])
        votes[lit[~among(full[lit] + offset, rim)]] += 1
    return full[(np.bincount(labels, votes) >= 8)[labels]]
