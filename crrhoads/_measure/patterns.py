"""Patterns that repeat every few pixels, such as the colour filters of a raw camera frame."""

from dataclasses import replace

import numpy as np

from .._arrays import Array, quantile
from .frame import Frame
from .mesh import Boxes, Mesh
from .noise import SIGNIFICANT

# The longest period that is sought, in pixels. Fujifilm's X-Trans mosaic has 6.
_LONGEST = 8
# The side of the squares in which patterns are sought. [pixels]
_SIDE = 36
# Most squares along each axis.
_MOST_SQUARES = 6
# A pattern counts if the share of 2x2 blocks with its sign exceeds the share with the opposite
# sign by this much. That is a median of 0.4 sigma, under which the pattern is lost in the noise.
_MIN_SIGN_MAJORITY = 0.3
# A period ties with the best one if it has this share of the best score.
_TIE_SHARE = 0.8
# Each pixel of a pattern is measured over this many repeats along each axis, so to 0.12 sigma.
_REPEATS = 10
# A pattern is removed only if that leaves under this share of the apparent noise.
_MAX_NOISE_LEFT = 0.9
# About this many 2x2 blocks are sampled, in whole rows, so that some fall on stars.
_SAMPLED_BLOCKS = 1 << 16


def is_mosaic(frame: Frame) -> bool:
    """Tell whether the pixels have a 2x2 pattern, on the sky or on the sources."""
    period = _period(_roughness(frame))
    return period == 2 or (period is None and _sources_have_a_mosaic(frame))


def without_pattern(frame: Frame) -> Frame:
    """Return the frame with any periodic pattern added to its background, or else the frame."""
    before = _roughness(frame)
    if (period := _period(before)) is None:
        return frame
    pattern = _pattern(frame, period)
    if frame.background is not None:
        pattern += frame.background
    flattened = replace(frame, background=pattern)
    # A lattice of spots repeats too, but not so exactly that subtracting it lowers the noise.
    old, new = (quantile(abs(rough).ravel(), 0.25) for rough in (before, _roughness(flattened)))
    return flattened if new < _MAX_NOISE_LEFT * old else frame


def _roughness(frame: Frame) -> Array:
    """
    Return the mixed differences of adjacent pixels, with the axes (square, row, column).

    They are blind to slopes, and to rows and columns that differ, as they often do in a plain CCD.
    """
    counts = [min(length // _SIDE, _MOST_SQUARES) for length in frame.data.shape]
    y, x = (
        (np.linspace(0, length - _SIDE, count).astype(np.intp)[:, None] + np.arange(_SIDE)).ravel()
        for length, count in zip(frame.data.shape, counts, strict=True)
    )
    squares = frame.grid(y, x).reshape(counts[0], _SIDE, counts[1], _SIDE).swapaxes(1, 2)
    return np.diff(np.diff(squares.reshape(-1, _SIDE, _SIDE), axis=1), axis=2)


def _period(roughness: Array) -> int | None:
    """Return the distance in pixels after which the signs of the roughness repeat, if they do."""
    if not len(roughness):
        return None
    signs = np.sign(np.nan_to_num(roughness)).astype(np.float32)
    # Adjacent differences share pixels, so the lags start from 2.
    periods, scores = np.arange(2, _LONGEST + 1), []
    for turned in signs, signs.swapaxes(1, 2):
        agreement = np.array(
            [(turned[:, lag:] * turned[:, :-lag]).mean((1, 2)) for lag in range(2, _LONGEST + 2)]
        )
        # Smooth light agrees with itself at every lag. A pattern averages to zero over a period.
        scores.append([agreement[p - 2] - agreement[:p].mean(0) for p in periods])
    # A coloured subject may show the pattern in only a part of the frame.
    clearest = np.sort(np.min(scores, 0))[:, -(len(signs) // 2 + 1) :]
    score, error = clearest.mean(1), 1 / np.sqrt(clearest.shape[1] * signs[0].size)
    if score.max() < _MIN_SIGN_MAJORITY**2 + SIGNIFICANT * error:
        return None
    # A multiple of the true period is as good, and a divisor may only seem to be.
    good = periods[score >= _TIE_SHARE * score.max()]
    return 2 if good[0] == 2 else int(good[-1])


def _pattern(frame: Frame, period: int) -> Array:
    """Return an image of how far each pixel of a repeating cell lies from the cell's mean."""
    height, width = frame.data.shape
    boxes = Boxes.covering((height // period, width // period), (_REPEATS, _REPEATS))
    y, x = (period * boxes.samples(axis) for axis in (0, 1))
    phases = list(np.ndindex(period, period))
    levels = np.array([quantile(boxes.split(frame.grid(y + j, x + i)), 0.5) for j, i in phases])
    offsets = np.nan_to_num(levels - levels.mean(0))
    pattern = np.empty((height, width))
    for (j, i), offset in zip(phases, offsets, strict=True):
        plane = pattern[j::period, i::period]
        plane[:] = Mesh(offset, boxes.shape, extrapolate=True).grid(*map(np.arange, plane.shape))
    return pattern


def _sources_have_a_mosaic(frame: Frame) -> bool:
    """Tell whether the brightest 1% of the frame has a 2x2 pattern, as it has under a dark sky."""
    height, width = (length // 2 * 2 for length in frame.data.shape)
    if min(height, width) < 16:
        return False
    step = 2 * (height * width // (4 * _SAMPLED_BLOCKS) + 1)
    # The rows of each block are (a, b) and (c, d), and (e, f) lies below them.
    a, b, c, d, e, f = (
        frame.data[j : height - 2 + j : step, i:width:2].astype(float).ravel()
        for j in (0, 1, 2)
        for i in (0, 1)
    )
    dimmest = np.nan_to_num(np.minimum(np.minimum(a, b), np.minimum(c, d)), nan=-np.inf)
    lit = np.argpartition(dimmest[:-1], -len(a) // 100)[-len(a) // 100 :]
    pattern = np.sign(np.nan_to_num((a[lit] - b[lit]) - (c[lit] - d[lit])))
    # A mosaic's pattern changes sign one column on, and one row on. A line's keeps it along one.
    across = np.sign(np.nan_to_num((b[lit] - a[lit + 1]) - (d[lit] - c[lit + 1])))
    down = np.sign(np.nan_to_num((c[lit] - d[lit]) - (e[lit] - f[lit])))
    least = _MIN_SIGN_MAJORITY + SIGNIFICANT / np.sqrt(len(lit))
    return all(abs(np.mean(pattern - shifted)) / 2 > least for shifted in (across, down))
