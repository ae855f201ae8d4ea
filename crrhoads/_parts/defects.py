"""Pixels that hold no valid measurement: dead ones, and those in saturated stars."""

import numpy as np

from .._arrays import CACHE_PIXELS, Array, among, in_pieces
from .canvas import MARGIN, Canvas
from .groups import connect
from .psf import Psf

LOW = 5.0


def low_pixels(canvas: Canvas) -> Array:
    """Return the pixels far below the sky, on a canvas of unit noise."""
    return canvas.select(lambda start, stop: canvas.flat[start:stop] < -LOW)


def dead_pixels(canvas: Canvas, workers: int = 1) -> Array:
    """Return the pixels in dips too narrow to be gaps between stars, or a darker sky."""
    flat, steps = canvas.flat, (1, canvas.stride)

    def dips(start: int, stop: int) -> Array:
        across, down = (
            np.fmin(flat[start - s : stop - s], flat[start + s : stop + s]) for s in steps
        )
        rim = np.fmax(across, down, out=across)
        return np.fmax(rim, 0, out=rim) - flat[start:stop] > LOW

    index = canvas.select(dips, workers)

    def is_dead(piece: slice) -> Array:
        at = index[piece]
        dead, grooves = np.zeros(len(at), bool), []
        for step, along in (steps, steps[::-1]):
            # Below the sky, a dip may be up to three pixels wide.
            for reach in (step, 3 * step):
                dead |= np.fmin(np.fmin(flat[at - reach], flat[at + reach]), 0) > flat[at] + LOW
            # On a star or a galaxy it is a single pixel, or a groove along a row or a column.
            grooves.append(_in_groove(flat, at, step))
            rows = np.flatnonzero(grooves[-1])
            dead[rows] |= (
                sum(_in_groove(flat, at[rows] + n * along, step) for n in (-2, -1, 1, 2)) >= 2
            )
        return dead | (grooves[0] & grooves[1])

    return index[np.concatenate(in_pieces(is_dead, len(index), CACHE_PIXELS, workers))]


def _in_groove(flat: Array, index: Array, step: int) -> Array:
    far_left, left, centre, right, far_right = (flat[index + n * step] for n in range(-2, 3))
    near, far = np.fmin(left, right) - centre, np.fmin(far_left, far_right) - centre
    # A smooth valley is four times as deep at twice the width. A gap in a hit has no far side.
    return (near > LOW) & (far > LOW / 2) & (far < 2 * near)


def plateau_pixels(canvas: Canvas, psf: Psf) -> Array:
    """Return pixels on the flat tops of the brightest stars, which betray saturation."""
    flat, bright = canvas.flat, canvas.above(50)
    if len(bright) > 3000:
        bright = np.sort(bright[np.argpartition(flat[bright], -3000)[-3000:]])
    # The median of nine pixels is high on a star and low on most hits.
    solid = np.sort(np.nan_to_num(canvas.patches(bright, 1)), axis=1)[:, 4]
    bright = bright[(solid >= 0.7 * solid.max(initial=0)) & (solid > 0.3 * flat[bright])]
    bright = bright[:: len(bright) // 200 + 1]
    around = canvas.patches(bright, min(int(1.5 * psf.major) + 1, MARGIN)) / flat[bright, None]
    # That is four times the area which a star has within 3% of its peak, and 4 pixels more.
    level = (abs(around - 1) < 0.03).sum(1) >= 4 + 0.14 * psf.minor * psf.major
    flanked = ((around > 0.1) & (around < 0.8)).sum(1) >= 4
    return bright[level & flanked & ((around > 1.1).sum(1) <= 2) & (around < 0.3).any(1)]


def in_stars(canvas: Canvas, full: Array) -> Array:
    """Return those of the sorted ``full`` pixels that belong to a star or to its bleed trail."""
    flat, labels = canvas.flat, connect(full, canvas.stride, reach=2)
    # A star that saturates is still bright two pixels further out. A hit is not.
    rim, lit, owners = canvas.around(full), [], []
    least = np.maximum(0.02 * flat[full], LOW)
    for offset in np.setdiff1d(canvas.offsets(2), canvas.offsets(1)):
        rows = np.flatnonzero(flat[full + offset] > least)
        rows = rows[~among(full[rows] + offset, rim)]
        lit.append(full[rows] + offset)
        owners.append(labels[rows])
    once = np.unique(np.concatenate(lit), return_index=True)[1]
    votes = np.bincount(np.concatenate(owners)[once], minlength=len(full))
    # Nor does a hit saturate a patch five pixels across, as a star with no wings can.
    cross = np.array([2, -2, 2 * canvas.stride, -2 * canvas.stride])[:, None]
    votes[labels[among(full + cross, full).all(0)]] = 8
    return full[votes[labels] >= 8]


def on_long_lines(canvas: Canvas, index: Array) -> Array:
    """
    Tell which pixels lie on a ridge that follows a row or a column for about 100 pixels or more.

    That is a hot column, a sky line or a bleed trail. No cosmic ray runs so true.
    """
    return np.concatenate(in_pieces(lambda s: _on_long_lines(canvas, index[s]), len(index), 4096))


def _on_long_lines(canvas: Canvas, index: Array) -> Array:
    flat, on_line = canvas.flat, np.zeros(len(index), bool)

    def height(at: Array, across: int) -> Array:
        return flat[at] - np.fmax(flat[at - 2 * across], flat[at + 2 * across])

    steps = (canvas.stride, 1)
    for axis, position in enumerate(canvas.position(index)):
        along, across = steps[axis], steps[1 - axis]
        rows, least = np.arange(len(index)), np.maximum(0.3 * height(index, across), 2.5)
        # The nearest samples dismiss nearly every pixel cheaply. Uneven spacing, and
        # counting only unbroken runs, keep a regular grid of spots from passing for a line.
        for distances in ([5], [17, 41, 67, 89, 113]):
            far = np.array([distances, np.negative(distances)])[..., None]
            inside = (position[rows] + far >= 0) & (position[rows] + far < canvas.shape[axis])
            high = height(index[rows] + along * far * inside, across) > least[rows]
            run = np.logical_and.accumulate(inside & high, axis=1).sum((0, 1))
            rows = rows[run >= np.minimum(inside.sum((0, 1)).clip(4), len(distances))]
        on_line[rows] = True
    return on_line
